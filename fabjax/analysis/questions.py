"""Put a question to a table, and reduce the table to its groups' summaries."""

import math
import numbers
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fabjax.analysis.caveats import design_notes, interaction_notes
from fabjax.analysis.dependence import Dependence
from fabjax.analysis.shared_noise import find_shared_noise
from fabjax.analysis.statuses import statuses
from fabjax.design.build import Design, build_design
from fabjax.design.clusters import cluster_means
from fabjax.design.coding import Coding
from fabjax.design.columns import Table
from fabjax.design.estimates import read_estimates
from fabjax.design.grouping import JOINER, Group, constant_values
from fabjax.design.hypothesis import Hypothesis, parse_hypothesis
from fabjax.design.reduction import GroupedRows, ScaledSummaries, reduce_groups
from fabjax.design.repeats import find_doubled
from fabjax.design.splitting import grouped_rows
from fabjax.design.standard_errors import Precision
from fabjax.errors import InputError, check_flag
from fabjax.multigroup.options import MOST_TESTED
from fabjax.type_hints import HypothesisLike, TableLike


class Question(NamedTuple):
    """What is asked of a table, in a form that can be asked of another."""

    formula: str
    group: tuple[str, ...]
    hypothesis: Hypothesis
    names: tuple[str, ...]
    linking: str | None
    weights: str | None
    coding: Coding
    precision: Precision | None = None
    """Set only for a table of estimates, whose `formula` is the estimate's column."""
    cluster: str | None = None

    @property
    def usual_test(self) -> str:
        """The name of the test that uses no prior."""
        return "F" if self.precision is None else "z" if self.precision.df is None else "t"

    @property
    def subject(self) -> str:
        return f"{self.formula}, by {JOINER.join(self.group) or 'row'}"


class SummarisedTable(NamedTuple):
    question: Question
    design: Design
    rows: GroupedRows
    reduced: ScaledSummaries
    notes: list[str]
    """About the table and the question, whatever is then fitted or tested."""
    statuses: np.ndarray
    constant: np.ndarray
    """The groups that are not tested because their responses are all equal."""
    perfect: np.ndarray
    """The perfect fits. They happen by chance if the responses have few values, so they are neither
    adjusted nor counted as rejections."""
    dependence: Dependence = Dependence()
    confidence: float | None = None
    """The level at which the limits in a table of estimates were read."""


def pose(
    formula: str,
    data: TableLike,
    group: Group,
    hypothesis: HypothesisLike | None = None,
    linking: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    independent: bool = False,
) -> SummarisedTable:
    """Parse the formula and the hypothesis, and summarise each group of a table of rows."""
    table = Table(data)
    design = build_design(formula, table, group, weights=weights, linking=linking, cluster=cluster)
    notes: list[str] = []
    parsed = parse_hypothesis(hypothesis, design.names, design.terms, notes)
    check_width(len(parsed.value), design)
    question = Question(
        formula, design.group, parsed, design.names, linking, weights, design.coding,
        cluster=None if cluster is None else str(cluster),
    )  # fmt: skip
    return _summarised(question, table, design, independent, notes)


def check_width(tested: int, design: Design) -> None:
    if tested > MOST_TESTED:
        raise InputError(
            f"The hypothesis tests {tested} coefficients, and the limit is {MOST_TESTED}. "
            + " ".join(["Test fewer terms, or give a factor fewer levels.", *design.date_notes])
        )


def _summarised(
    question: Question, table: Table, design: Design, independent: bool, notes: Sequence[str] = ()
) -> SummarisedTable:
    tested, design = question.hypothesis, cluster_means(design)
    rows = grouped_rows(design, tested.matrix, tested.value)
    notes = [*design_notes(design), *notes, *interaction_notes(design, tested)]
    dependence, reduced = find_dependence(table, design, rows, independent), reduce_groups(rows)
    constant, perfect = _exact_fits(design, reduced)
    status = statuses(reduced.summaries, reduced.rows, constant)
    return SummarisedTable(
        question, design, rows, reduced, notes, status, constant, perfect, dependence
    )


def _exact_fits(design: Design, reduced: ScaledSummaries) -> tuple[np.ndarray, np.ndarray]:
    """Tell which groups have a constant response, and which others are fitted perfectly.

    A constant response is not tested even where it differs from the null, as in R's t.test.
    """
    summaries = reduced.summaries
    exact = (summaries.rss == 0) & (summaries.rank > 0) & (reduced.rows > 1)
    rows, has_df = exact[design.codes], summaries.n > summaries.rank
    equal = ~np.isnan(constant_values(design.codes[rows], design.y[rows], len(exact)))
    constant = exact & equal & (has_df | ~summaries.effects.any(1))
    return constant, exact & has_df & ~constant


def find_dependence(
    table: Table, design: Design, rows: GroupedRows, independent: bool
) -> Dependence:
    """Look for errors that are not independent. `independent` vouches only for the groups."""
    doubled = []
    if design.clusters is None:  # Copies change no cluster's mean.
        doubled = find_doubled(table, design.table_rows, design.y, design.codes)
    # A lag, or copies in most groups, would pass for shared noise.
    explained = design.lag or 2 * len(doubled) > len(design.labels)
    skipped = check_flag("independent", independent) or explained
    noise = None if skipped else find_shared_noise(table, design, rows)
    return Dependence(noise, design.lag, doubled)


def tested_null(null: float | None, ratio: bool) -> float | None:
    """Check the user's null value, and give it on the scale that is tested."""
    if null is None:
        return None
    if isinstance(null, bool) or not (isinstance(null, numbers.Real) and math.isfinite(null)):
        raise InputError(f"null must be a finite number, not {null!r}.")
    if ratio and null <= 0:
        raise InputError(f"With ratio, null is a ratio too, and 1 means no effect. It is {null:g}.")
    return math.log(null) if ratio else float(null)


def pose_estimates(
    data: TableLike | Table,
    estimate: str,
    precision: Precision,
    group: Group | None,
    null: float | None,
    linking: str | None,
    like: Coding | None = None,
) -> SummarisedTable:
    """Summarise a table that has one estimate in each row. `null` comes from `tested_null`."""
    if not isinstance(estimate, str):
        raise InputError("estimate must name a column, or be an expression such as log(ratio).")
    if precision.ratio and re.match(r"\s*(np\.)?log\w*\(", estimate):
        raise InputError(
            f"ratio takes the logarithms itself, and {estimate!r} is one already. Give the ratio "
            "as it is, or leave out ratio and take the logarithms of any limits too."
        )
    found = read_estimates(data, estimate, precision, group, null, linking, like)
    design, null = found.design, null or 0.0
    text = f"{estimate} is {math.exp(null) if precision.ratio else null:.12g}"
    tested = Hypothesis(np.ones((1, 1)), np.array([null], float), design.names, text)
    question = Question(
        estimate, design.group, tested, design.names, linking, None, design.coding, precision
    )
    rows = grouped_rows(design, tested.matrix, tested.value)
    none = np.zeros(len(design.labels), bool)
    return SummarisedTable(
        question, design, rows, found.reduced, [*design.notes], found.faults,
        constant=none, perfect=none, confidence=found.confidence,
    )  # fmt: skip


def pose_again(
    asked: Question, covariates: list[str], data: TableLike, group: Group | None, independent: bool
) -> SummarisedTable:
    """Put an earlier question to another table, which must give the same columns and covariates."""
    table, group, estimates = Table(data), group or asked.group, None
    if asked.precision is None:
        design = build_design(
            asked.formula, table, group,
            weights=asked.weights, linking=asked.linking, cluster=asked.cluster, like=asked.coding,
        )  # fmt: skip
    else:
        null = float(asked.hypothesis.value[0])
        estimates = pose_estimates(
            table, asked.formula, asked.precision, group or None, null, asked.linking, asked.coding
        )
        design = estimates.design
    if design.names != asked.names or list(design.covariate_names) != covariates:
        raise InputError(
            f"The table gives the coefficients {', '.join(design.names)}, but the linking model "
            f"was fitted with {', '.join(asked.names)}."
        )
    return estimates or _summarised(asked._replace(group=design.group), table, design, independent)
