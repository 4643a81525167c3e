"""The parts of a summary, built from plain tables and numbers."""

import itertools

import numpy as np
import pandas as pd

from fabjax.messages import counted, interval_name
from fabjax.reports.text import Grid, Heading, Part, printable

MOST_IN_TRIANGLE, STRONGEST = 5, 10
"""Every correlation is shown for up to so many coefficients, and for more only the strongest."""


def _some(labels: pd.Series, most: int = 8) -> str:
    """List the first few labels, and count the rest."""
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(str, labels.head(most))) + more


def dropped_rows(dropped: dict[str, int]) -> str:
    if not dropped:
        return "No rows were dropped."
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
    return f"Dropped {counted(sum(dropped.values()), 'row')} ({reasons})."


def _strongest_correlations(labels: list[str], correlations: np.ndarray) -> list[Part]:
    pairs = [*itertools.combinations(range(len(labels)), 2)]
    defined = [pair for pair in pairs if not np.isnan(correlations[pair])]
    defined.sort(key=lambda pair: -abs(correlations[pair]))
    rows = [[labels[i], labels[j], correlations[i, j]] for i, j in defined[:STRONGEST]]
    if not rows:
        return ["There are no correlations, since no two coefficients vary."]
    return [
        f"The strongest {len(rows)} of {len(pairs):,} correlations. "
        "The whole cov is in prior.cov, and in a saved model.",
        Grid(["coefficient", "with", "correlation"], rows),
    ]


def normal_distribution_parts(
    labels: list[str], mean: np.ndarray, errors: np.ndarray | None, cov: np.ndarray
) -> list[Part]:
    """Describe a normal distribution. `errors` are the standard errors of its mean."""
    means = {"mean": mean} | ({} if errors is None or np.isnan(errors).all() else {"se": errors})
    sd = np.sqrt(np.maximum(np.diag(cov), 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = np.clip(cov / np.outer(sd, sd), -1, 1)
    few = len(labels) <= MOST_IN_TRIANGLE
    shown = labels[:-1] if few and np.count_nonzero(sd) > 1 else []
    rows = [
        [
            label,
            *(values[i] for values in means.values()),
            sd[i],
            *(correlations[i, j] if j < i else "" for j in range(len(shown))),
        ]
        for i, label in enumerate(labels)
    ]
    grid = Grid(["coefficient", *means, "sd", *(f"corr. with {label}" for label in shown)], rows)
    return [grid] if few else [grid, *_strongest_correlations(labels, correlations)]


def mixture_grid(components: pd.DataFrame) -> Grid:
    """Make a mixture's grid from a row for each part and coefficient. The null takes one line."""
    rows: list[list[object]] = []
    for name, own in components.groupby("component", sort=False):
        lines = own[["coefficient", "mean", "sd"]].to_numpy().tolist()
        first, *rest = [["", "", ""]] if name == "null" else lines
        rows += [[name, f"{own['weight'].iloc[0]:.1%}", *first], *(["", "", *row] for row in rest)]
    return Grid(list(components.columns), rows)


def membership_parts(membership: pd.DataFrame) -> list[Part]:
    parts: list[Part] = [Heading("Where each group most likely belongs, the surest first")]
    for name in membership.columns[2:]:
        own = membership[membership["component"] == name]
        labels = own.sort_values(name, ascending=False, kind="stable")["group"]
        parts.append(f"{name} ({counted(len(own), 'group')}){': ' * bool(len(own))}{_some(labels)}")
    return parts


def _group_grid(rows: pd.DataFrame, usual: str) -> Grid:
    columns = ["group", *["n"] * (usual != "z"), "p_f", "p_fab", "p_fab_adj"]
    columns += [name for name in ("estimate", "ci_low", "ci_high") if name in rows]
    header = [f"p_f ({usual})" if name == "p_f" and usual != "F" else name for name in columns]
    return Grid(header, list(rows[columns].itertuples(index=False, name=None)))


def finding_parts(
    table: pd.DataFrame,
    alpha: float,
    adjustment: str,
    top: int,
    *,
    usual: str,
    spoilt: bool,
    suggest_hedge: bool,
) -> list[Part]:
    """Describe the rejections, the smallest p-values, the groups FAB misses and any intervals.

    `usual` names the test that uses no prior. `spoilt` says that a few extreme responses dominate
    the priors, which are then blamed in place of the groups that FAB misses.
    """

    def counts(ending: str) -> list[int]:
        return [int((table[f"p_{test}{ending}"] <= alpha).sum()) for test in ("f", "fab")]

    tested = ["groups tested", int(table["p_f"].count()), int(table["p_fab"].count())]
    parts: list[Part] = [
        Heading(f"Rejections at level {alpha:g}"),
        Grid(
            ["", usual, "FAB"], [tested, ["unadjusted", *counts("")], [adjustment, *counts("_adj")]]
        ),
    ]
    if top and table["p_fab"].count():
        parts += [
            Heading("Smallest FAB p-values"),
            _group_grid(table.dropna(subset="p_fab").nsmallest(top, "p_fab"), usual),
        ]
    missed = table[(table["p_f"] <= alpha) & (table["p_fab"] > alpha)]
    if len(missed):
        parts.append(
            Heading(f"Rejected by {usual} but not by FAB: {counted(len(missed), 'group')}")
        )
        parts += [_group_grid(missed.nsmallest(top, "p_f"), usual)] if top else []
        badly = missed[(missed["p_f"] <= alpha / 5) & (missed["p_fab"] > 20 * missed["p_f"])]
        if spoilt:
            parts.append("A few extreme responses spoil the priors. The notes say which.")
        elif len(badly) and suggest_hedge:
            parts.append(
                "FAB is nearly blind to a group that runs against the rest "
                f"({_some(badly['group'])}). "
                "The option hedge=0.1 (--hedge 0.1) guards against that at little cost in power. "
                "Choose it before looking at the results: a later choice adds false rejections."
            )
    if "ci_low" in table:
        bounded = table[np.isfinite(table["ci_high"] - table["ci_low"])]
        widths = [
            printable(float((bounded[f"{k}_high"] - bounded[f"{k}_low"]).mean()))
            for k in ("ci", "t")
        ]
        parts += [
            Heading(f"{100 * (1 - alpha):g}% intervals"),
            f"Mean width over the {len(bounded):,} bounded intervals: "
            f"FAB {widths[0]}, {interval_name(usual)} {widths[1]}.",
        ]
    return parts


def status_parts(table: pd.DataFrame, perfect: np.ndarray) -> list[Part]:
    """List the groups whose status is not "ok". `perfect` marks the perfect fits."""
    odd, untested = table["status"] != "ok", table["p_fab"].isna()
    kinds = {
        "Not tested": table[odd & untested],
        "Perfect fits, neither adjusted nor counted": table[perfect & ~untested],
        "Tested, with a caveat": table[odd & ~untested & ~perfect],
    }
    parts: list[Part] = []
    for heading, rows in kinds.items():
        if len(rows):
            parts.append(Heading(f"{heading}: {counted(len(rows), 'group')}"))
            for status, labels in rows.groupby("status")["group"]:
                parts.append(f"{status} ({len(labels):,}): {_some(labels)}")
    return parts


def titled(title: Part, warnings: list[str]) -> list[Part]:
    """Put any warnings straight under the title, and set them apart from what follows."""
    if not warnings:
        return [title]
    return [title, Heading("WARNING"), *warnings, Heading("The analysis")]


def note_parts(notes: tuple[str, ...]) -> list[Part]:
    return [Heading("Notes"), *notes] if notes else []
