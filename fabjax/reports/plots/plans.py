"""This module draws the table of a study's plan."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fabjax.reports.plots.sweeps import ACROSS, Table, add_legend, styles_of


def plot_plan(table: Table, power: float | None) -> Figure:
    """Draw power against rows, in a panel for each number of groups.

    If the plan was for a stated `power`, draw the rows that it needs against the groups instead.
    """
    x, y = ("rows", "power") if power is None else ("groups", "rows")
    counts = list(dict.fromkeys(table["groups"])) if power is None else [None]
    lines, across = -(-len(counts) // ACROSS), min(len(counts), ACROSS)
    figure = Figure(figsize=(max(3 * across + 0.6, 5.5), 2.6 * lines + 1.2), layout="constrained")
    panels = figure.subplots(lines, across, squeeze=False, sharey=True)
    for axes, count in zip(panels.flat, counts, strict=False):
        for test, (_, colour, marker) in styles_of(table).items():
            rows = np.flatnonzero(
                (table["test"] == test) & (count is None or table["groups"] == count)
            )
            rows = rows[np.argsort(table[x][rows])]
            errors = 2 * table["power_error"][rows] if power is None else None
            axes.errorbar(
                table[x][rows], table[y][rows], errors,
                color=colour, marker=marker, markersize=4, linewidth=1.2,
            )  # fmt: skip
        axes.set_title(f"{count:,} groups" if count else f"For a power of {power:g}", fontsize=10)
        axes.set_xlabel("Rows in each group" if count else "Groups")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    for axes in panels.flat[len(counts) :]:
        axes.set_visible(False)
    for axes in panels[:, 0]:
        axes.set_ylabel("Power" if power is None else "Least rows in each group")
        axes.set_ylim(0, 1.02 if power is None else 1.1 * axes.get_ylim()[1])
    if power is None:
        figure.suptitle("Bars are two standard errors.", fontsize=9)
    add_legend(figure, panels[0, 0], table, 4)
    return figure
