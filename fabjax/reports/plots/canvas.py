"""What every plot shares: the figure, the colours, safe text and the limits of the axes."""

import io
from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

# These come from Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN, GREY, INK = "#0072B2", "#D55E00", "#009E73", "#A6A6A6", "#222222"


class NotebookFigure(Figure):
    """Shows in a notebook although pyplot has never seen it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float = 6.4, height: float = 4.8) -> Figure:
    return NotebookFigure(figsize=(width, height), layout="constrained")


def plain(label: object, longest: int = 32) -> str:
    """Turn a user's label into short literal text. A character that no font has is escaped."""
    fonts = [
        font_manager.get_font(font_manager.findfont(font_manager.FontProperties(family=[family])))
        for family in matplotlib.rcParams["font.family"]
    ]
    text = "".join(
        c if c.isprintable() and any(f.get_char_index(ord(c)) for f in fonts) else ascii(c)[1:-1]
        for c in str(label)[: longest + 1]
    )
    if len(text) > longest:
        text = text[: longest - 3] + "..."
    return text.replace("$", r"\$")


def dress(axes: Axes, title: str, xlabel: str = "", ylabel: str = "") -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_xlabel(xlabel)
    axes.set_ylabel(ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)


def legend(axes: Axes, place: Any, remark: str | None = None) -> None:
    """Add a legend at a fixed place, since finding the best one is slow with many points."""
    box = axes.legend(loc=place, fontsize=8, title=remark, title_fontsize=8, edgecolor="none")
    box.set_in_layout(False)
    for handle in box.legend_handles:
        if handle is not None and hasattr(handle, "set_markersize"):
            handle.set(markersize=5, alpha=1)


def blank(axes: Axes, reason: str) -> None:
    axes.text(0.5, 0.5, reason, ha="center", va="center", transform=axes.transAxes, color="0.4")
    axes.set(xticks=[], yticks=[])


def dots(
    axes: Axes, x: np.ndarray, y: np.ndarray, colour: str, label: str = "", crowd: int = 0
) -> None:
    """Draw points, smaller and fainter when the panel has a large `crowd` of them.

    They are drawn as pixels once a vector file would be huge.
    """
    crowd = max(crowd, len(x))
    size, opacity = (4.0, 0.8) if crowd <= 1000 else (2.5, 0.6)
    axes.plot(
        x, y, "o", color=colour, label=label, markersize=size, alpha=opacity, markeredgewidth=0,
        rasterized=crowd > 2000,
    )  # fmt: skip


def view(values: np.ndarray, *keep: ArrayLike) -> tuple[float, float]:
    """Find limits that hold all of `keep`, and all the values that are not far from the rest."""
    values = values[np.abs(values) < 1e150]
    if len(values) > 10:
        low, high = np.quantile(values, [0.25, 0.75])
        if high > low:
            values = values[np.abs(values - (low + high) / 2) <= 5 * (high - low)]
    elif len(values) > 3:  # The quartiles of so few are rough, and one wild value can move them.
        distances = np.abs(values - np.median(values))
        values = values[distances <= (25 * np.median(distances) or np.inf)]
    values = np.concatenate([values, *map(np.ravel, keep)])
    values = values[np.abs(values) < 1e150]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    margin = 0.05 * (high - low) if high - low > 1e-11 * size else 0.05 * size or 1.0
    return float(low - margin), float(high + margin)


def view_with_near(
    values: np.ndarray, others: Iterable[ArrayLike], *keep: ArrayLike
) -> tuple[float, float]:
    """Widen the `view` to those of the `others` that are near enough not to flatten the values.

    One wild group can drag a fitted model, and so every interval, far from the rest.
    """
    low, high = view(values, *keep)
    others = np.concatenate([[], *map(np.ravel, others)])
    near = np.abs(others - (low + high) / 2) < 2 * (high - low)
    return view(values, *keep, others[near | (not np.isfinite(values).any())])


def beyond(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return (values < limits[0]) | (values > limits[1])


def off_scale(count: int | np.integer) -> str | None:
    """Give the legend's remark on how many values lie outside the axes, or None if none do."""
    return f"{count:,} beyond the axes" if count else None
