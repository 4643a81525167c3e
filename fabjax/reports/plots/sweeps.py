"""This module draws power curves from the table of a sweep."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

MOST_PANELS = 12
ACROSS = 4
STYLES = {
    "f": ("F", "#555555", "s"),
    "cone": ("Cone", "#E69F00", "^"),
    "afab": ("AFAB", "#009E73", "x"),
    "fab": ("FAB", "#0072B2", "o"),
}
OTHER_STYLES = (("#CC79A7", "D"), ("#D55E00", "v"), ("#56B4E9", "P"), ("#000000", "*"))


class Measure(NamedTuple):
    """This names a quantity to plot: its column, the column of its error, and its label."""

    column: str
    error_column: str
    label: str


SINGLE = (Measure("rejection_rate", "standard_error", "Rejection rate"),)
MULTIGROUP = (
    Measure("power", "power_error", "Power"),
    Measure("level", "level_error", "Level"),
    Measure("fdr", "fdr_error", "False discovery rate"),
)

Table = Mapping[str, np.ndarray]


def _plain(value: Any) -> str:
    """Give a value as text that matplotlib will not read as mathematics."""
    return f"{value:g}" if isinstance(value, float) else str(value).replace("$", r"\$")


def _horizontal(table: Table, varying: list[str]) -> str | None:
    """Choose the column for the horizontal axis.

    It is the effect if that varies. Otherwise it is the one with the most values, and numbers are
    preferred to words.
    """
    if "effect" in varying:
        return "effect"
    return max(
        varying,
        key=lambda name: (table[name].dtype.kind in "if", len(set(table[name]))),
        default=None,
    )


def _draw(axes: Axes, table: Table, x: str | None, measure: Measure, alpha: np.ndarray) -> None:
    values = table[x] if x else np.full(len(alpha), "")
    numeric = values.dtype.kind in "if"
    if not numeric:
        labels = list(dict.fromkeys(values))
        values = np.array([labels.index(value) for value in values])
        axes.set_xticks(range(len(labels)), [_plain(label) for label in labels])
        axes.set_xlim(-0.5, len(labels) - 0.5)
    tests, others = list(dict.fromkeys(table["test"])), itertools.cycle(OTHER_STYLES)
    for place, test in enumerate(tests):
        label, colour, marker = STYLES.get(test) or (_plain(test), *next(others))
        rows = np.flatnonzero(table["test"] == test)
        rows = rows[np.argsort(values[rows])]
        offset = 0 if numeric else 0.4 * (place + 0.5) / len(tests) - 0.2
        axes.errorbar(
            values[rows] + offset, table[measure.column][rows],
            2 * table[measure.error_column][rows],
            label=label, color=colour, marker=marker if len(rows) <= 30 else "",
            markersize=7 if marker == "x" else 4, linewidth=1.2, linestyle="-" if numeric else "",
        )  # fmt: skip
    if len(set(alpha)) == 1:
        axes.axhline(alpha[0], color="#999999", linestyle=":", linewidth=1, zorder=0)
    else:
        axes.plot(np.sort(alpha), np.sort(alpha), color="#999999", linestyle=":", linewidth=1)
    axes.spines[["top", "right"]].set_visible(False)


def plot_sweep(table: Table, grid: Sequence[str], alpha: np.ndarray) -> Figure:
    """Draw a curve for each test, and a panel for each combination of the grid's other axes.

    `grid` names the columns that are axes, and `alpha` holds the level of each row.
    """
    varying = [name for name in grid if len(set(table[name])) > 1]
    x = _horizontal(table, varying)
    others = [name for name in varying if name != x]
    measures = MULTIGROUP if "fdr" in table else SINGLE
    settings = list(itertools.product(*(dict.fromkeys(table[name]) for name in others)))
    count = min(len(settings), MOST_PANELS if len(measures) == 1 else ACROSS + 2)
    shown = [
        settings[index] for index in np.linspace(0, len(settings) - 1, count).round().astype(int)
    ]
    rows = len(measures) if len(measures) > 1 else math.ceil(count / ACROSS)
    columns = count if len(measures) > 1 else math.ceil(count / rows)

    figure = Figure(figsize=(max(3 * columns + 0.6, 6), 2.4 * rows + 1.4), layout="constrained")
    panels = figure.subplots(
        rows, columns, squeeze=False, sharey="row" if len(measures) > 1 else True
    )
    for axes, (measure, setting) in zip(
        panels.flat, itertools.product(measures, shown), strict=False
    ):
        chosen = np.ones(len(alpha), bool)
        for name, value in zip(others, setting, strict=True):
            chosen &= table[name] == value
        _draw(axes, {name: each[chosen] for name, each in table.items()}, x, measure, alpha[chosen])
        if measure is measures[0]:
            title = " ".join(
                f"{_plain(name)}={_plain(value)}"
                for name, value in zip(others, setting, strict=True)
            )
            axes.set_title(textwrap.fill(title, 36), fontsize=9)
        if measure is measures[-1] and x:
            axes.set_xlabel(_plain(x))
    for axes in panels.flat[count * len(measures) :]:
        axes.set_visible(False)
    for axes, measure in zip(panels[:, 0], itertools.cycle(measures), strict=False):
        axes.set_ylabel(measure.label)
        axes.set_ylim(0, min(axes.get_ylim()[1], 1.02))

    fixed = " ".join(
        f"{_plain(name)}={_plain(table[name][0])}" for name in grid if name not in varying
    )
    note = "Bars are two standard errors; the dotted line is alpha."
    if count < len(settings):
        note += f" {count} of {len(settings):,} settings are shown."
    width = int(12 * figure.get_figwidth())
    figure.suptitle("\n".join(textwrap.wrap(fixed, width) + textwrap.wrap(note, width)), fontsize=9)
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=min(len(labels), 6), frameon=False
    )
    return figure
