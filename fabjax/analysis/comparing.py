"""Test a hypothesis across several groups (section 4.4 of the paper)."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from fabjax.analysis import caveats
from fabjax.analysis.fitted_model import with_plain_numbers
from fabjax.analysis.fitting import check_enough_groups, linking_data, table_fitter
from fabjax.analysis.one_regression import SingleTest, run_single
from fabjax.analysis.options import check_options
from fabjax.analysis.outliers import find_dominance, response_notes
from fabjax.analysis.pvalues import Method
from fabjax.analysis.questions import check_width, find_dependence
from fabjax.analysis.shared_noise import SharedNoise
from fabjax.analysis.statuses import fallback_reasons
from fabjax.core.priors.normal import Prior, inflated
from fabjax.core.variances import Variances
from fabjax.design.build import Design, build_design
from fabjax.design.clusters import cluster_means
from fabjax.design.columns import Table
from fabjax.design.grouping import Group, find_group
from fabjax.design.hypothesis import Hypothesis, parse_hypothesis
from fabjax.design.reduction import GroupedRows, orthonormal_columns, reduce_groups
from fabjax.design.splitting import grouped_rows
from fabjax.errors import InputError
from fabjax.multigroup.holdout import hold_out, one_fold
from fabjax.multigroup.options import Estimation, check_estimation
from fabjax.reports.findings import dropped_rows, note_parts, titled
from fabjax.reports.text import Grid, Heading, Report, Reportable
from fabjax.runtime.batches import Runner
from fabjax.tree_utils import take
from fabjax.type_hints import (
    CovarianceName,
    EstimatorName,
    HypothesisLike,
    MethodName,
    OrAsDocumented,
    TableLike,
    TableStatisticName,
)

MOST_STACKED = 1000
"""The most coefficients that the compared groups may have in all."""
FALSE_ALARM = 0.01
"""The level of Bartlett's test. A false alarm costs the comparison its prior."""


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Reportable, SingleTest):
    """The result of `compare_groups`. It prints as its summary.

    Attributes:
        pvalue, pvalue_error, statistic, log_lr: The FAB test, as in a `SingleTest`.
        f_pvalue, f_statistic, df_test, df_resid, status: The F-test and the status, likewise.
        formula: Each group's regression.
        groups: The labels of the groups compared, as text.
        hypothesis: The null A beta = v, in words.
        prior: The `Prior` of A beta, in the data's units. None if FAB gives way to the F-test,
            for the reason in `status`.
        dropped: The number of rows dropped, by reason.
        notes: Sentences on what was assumed, or looks wrong.
        shared_noise: As in a `MultigroupResult`. If it is not None, FAB gives way to the F-test,
            which is then only approximate.

    >>> data = fabjax.load_hsb()
    >>> slopes = fabjax.compare_groups("math ~ ses", data, "school", [1224, 1288], "ses")
    >>> slopes.groups, slopes.df_test, slopes.status
    (('1224', '1288'), 1, 'ok')
    """

    formula: str
    groups: tuple[str, ...]
    hypothesis: str
    prior: Prior | OrAsDocumented
    dropped: dict[str, int]
    notes: tuple[str, ...]
    shared_noise: SharedNoise | None
    _warnings: list[str]
    """The first of the notes, which open the summary."""

    def summary(self) -> Report:
        """Describe the hypothesis and both tests.

        Returns:
            Text of at most 100 columns, which a notebook shows as HTML.

        >>> data = fabjax.load_hsb()
        >>> slopes = fabjax.compare_groups("math ~ ses", data, "school", [1224, 1288], "ses")
        >>> slopes.summary().splitlines()[0]
        'Comparison of groups 1224, 1288 in math ~ ses'
        """
        rows = [["F", self.f_statistic, self.f_pvalue], ["FAB", self.statistic, self.pvalue]]
        title = Heading(f"Comparison of groups {', '.join(self.groups)} in {self.formula}")
        pooled = isinstance(self.df_resid, int)
        return Report.of(
            [
                *titled(title, self._warnings),
                f"Null hypothesis: {self.hypothesis}.",
                f"Degrees of freedom: {self.df_test} and {round(self.df_resid, 1)}. "
                + dropped_rows(self.dropped),
                Grid(["test", "statistic", "p-value"], rows),
                *(["Both tests assume that these groups share one error variance."] * pooled),
                *([] if self.status == "ok" else [f"Status: {self.status}."]),
                *note_parts(self.notes[len(self._warnings) :]),
            ]
        )


def _positions(design: Design, groups: Collection[object]) -> list[int]:
    if isinstance(groups, str) or not hasattr(groups, "__len__") or len(groups) < 2:
        raise InputError(f"groups must list two or more labels, not {groups!r}.")
    if len(groups) * len(design.names) > MOST_STACKED:
        raise InputError(f"The groups to compare may have {MOST_STACKED:,} coefficients in all.")
    positions = [find_group(design.labels, label) for label in groups]
    for label, position in zip(groups, positions, strict=True):
        if positions.count(position) > 1:
            raise InputError(f"Group {str(label)!r} is listed twice.")
        if position not in design.codes:
            raise InputError(f"Group {str(label)!r} has no usable rows.")
    return positions


def _is_equation(text: str, design: Design, labels: Sequence[str]) -> bool:
    """Tell whether `text` is an equation across groups, and not a list of terms."""
    bare = "".join(text.split()).casefold()
    for name in sorted({*design.names, *design.terms}, key=len, reverse=True):
        bare = bare.replace("".join(name.split()).casefold(), "")
    return "=" in bare or any(f"@{label}" in text for label in labels)


def _stacked_hypothesis(
    hypothesis: Any, design: Design, labels: Sequence[str], notes: list[str]
) -> Hypothesis:
    """Parse a hypothesis on the coefficients of all the compared groups, stacked in order.

    A list of terms says that their coefficients are equal in all the groups. An equation names a
    group's coefficient as "ses@1224".
    """
    names = [f"{name}@{label}" for label in labels for name in design.names]
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    is_text = isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)
    marked = is_text and any(_is_equation(text, design, labels) for text in texts)
    if hypothesis is not None and (marked or not is_text):
        return parse_hypothesis(hypothesis, names, {}, notes)
    within = parse_hypothesis(hypothesis, design.names, design.terms, notes)
    notes += caveats.interaction_notes(design, within)
    between = np.hstack([np.ones((len(labels) - 1, 1)), -np.eye(len(labels) - 1)])
    return parse_hypothesis((np.kron(between, within.matrix), 0.0), names, {})


def _stacked_regression(design: Design, positions: list[int], tested: Hypothesis) -> GroupedRows:
    """Join the compared groups into one regression, with a block of columns for each."""
    rows = np.flatnonzero(np.isin(design.codes, positions))

    def stack(y: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = [matrix[rows] * (design.codes[rows, None] == each) for each in positions]
        return y[rows], np.hstack(blocks)

    y, matrix = stack(design.y, design.matrix)
    stacked = dataclasses.replace(
        design, y=y, matrix=matrix, names=design.names * len(positions),
        codes=np.zeros(len(rows), int), labels=design.labels[:1],
        weights=None if design.weights is None else design.weights[rows],
        nudged=design.nudged and stack(*design.nudged),
    )  # fmt: skip
    return grouped_rows(stacked, tested.matrix, tested.value)


def _prior(
    design: Design, positions: list[int], tested: Hypothesis, how: Estimation, notes: list[str]
) -> Prior | str:
    """Fit the prior of A beta - v to the other groups, or give the reason that there is none."""
    blocks = tested.matrix.reshape(len(tested.value), len(positions), -1)
    involved = np.flatnonzero(blocks.any((0, 1)))
    selection = np.eye(len(design.names))[involved]
    rows = grouped_rows(design, selection, np.zeros(len(involved)))
    data = linking_data(design, reduce_groups(rows))
    compared = np.isin(np.arange(len(design.labels)), positions)
    others = np.flatnonzero(~compared)
    if not len(others) or not data.linked[positions].all():
        return str(fallback_reasons(data.linked[positions].all(), False))
    remaining = take(data.groups, (..., others))
    check_enough_groups(remaining, how.estimator, held_out=0)
    dominance = find_dominance(remaining, how)
    notes += response_notes(design, rows, dominance._replace(groups=others[dominance.groups]))
    held = hold_out(data, one_fold(compared), table_fitter(data.groups, how, Runner()))
    if not held.usable[positions].all():
        enough, covered = held.fits.enough[positions].all(), held.determined[positions].all()
        return str(fallback_reasons(True, enough, covered))
    each = take(held.priors, positions)
    assert isinstance(each, Prior)
    blocks = blocks[:, :, involved] @ data.axes
    cov = np.einsum("agi,gij,bgj->ab", blocks, each.cov, blocks)
    mean = np.einsum("agi,gi->a", blocks, each.mean) - tested.value
    return Prior(mean, cov, take(each.variance, 0))


def _welch_test(stacked: GroupedRows, members: np.ndarray) -> SingleTest | None:
    """Give Welch's test as both tests if the groups' variances differ, and otherwise None.

    The F-test and FAB pool the variances, and reject far too often if a small group is the noisier
    one. Johansen (1980) extended Welch's test to any linear hypothesis. `members` numbers the group
    of each row of `stacked` from 0.
    """
    from scipy import special  # The import waits until here, since only comparisons need it.

    columns = orthonormal_columns(stacked)
    leverages = (columns[:, :-1] ** 2).sum(1)
    df = np.rint(np.bincount(members, 1 - leverages))
    variances = np.bincount(members, columns[:, -1] ** 2) / np.maximum(df, 1)
    if not ((df > 0).all() and (variances > 1e-24).all()):
        return None
    bartlett = df @ np.log(np.average(variances, weights=df) / variances)
    correction = 1 + ((1 / df).sum() - 1 / df.sum()) / (3 * (len(df) - 1))
    if not special.chdtrc(len(df) - 1, bartlett / correction) < FALSE_ALARM:
        return None
    weights = variances[members, None] ** -0.5
    even = stacked._replace(
        y=stacked.y * weights[:, 0], tested=stacked.tested * weights,
        nuisance=stacked.nuisance * weights, nudges=None,
    )  # fmt: skip
    summaries = reduce_groups(even).summaries
    if not (rank := int(summaries.rank[0])):
        return None
    wald = (summaries.effects**2).sum() / summaries.rss[0] * df.sum()
    # A group's error counts by the share of the tested directions that lies in its rows.
    basis = orthonormal_columns(even)[:, stacked.nuisance.shape[1] : -1]
    shares = (basis[members == k].T @ basis[members == k] for k in range(len(df)))
    doubt = np.array([np.trace(each) ** 2 + (each**2).sum() for each in shares]) @ (0.5 / df)
    f, resid = wald / (rank + 2 * doubt - 6 * doubt / (rank + 2)), rank * (rank + 2) / (3 * doubt)
    p = float(special.fdtrc(rank, resid, f))
    status = "unequal variances: Welch's test used"
    return SingleTest(float(f), p, 0.0, float(f), p, np.nan, rank, float(resid), status)


def compare_groups(
    formula: str,
    data: TableLike,
    group: Group,
    groups: Collection[object],
    hypothesis: HypothesisLike | None = None,
    *,
    estimator: EstimatorName = "ml",
    variances: Variances = "constant",
    covariance: CovarianceName = "full",
    statistic: TableStatisticName = "fab",
    method: MethodName = "auto",
    draws: int | None = None,
    seed: int = 0,
    linking: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    independent: bool = False,
    hedge: float = 0.0,
    variance_inflation: float = 1.0,
) -> Comparison:
    """Test a hypothesis across `groups`, under a prior from the remaining groups.

    Both tests pool these groups' error variances. If those plainly differ, both give way to Welch's
    test.

    Args:
        formula: Each group's regression, such as "math ~ ses + minority".
        data: A pandas, polars or Arrow table, or a dict of arrays.
        group: The column that names the groups, or a list for a group of each combination.
        groups: The labels of two or more of them.
        hypothesis: Terms whose coefficients are equal in all of `groups`, by default all but the
            intercept; equations such as "ses@1224 = 2 * ses@1288"; or (A, v) on the coefficients,
            stacked group after group.
        estimator: "ml", "moments" or "moments-unequal".
        variances, covariance, linking, weights: The model, as in `multigroup_test`.
        cluster, independent: What depends on what, as there.
        statistic, method, draws, seed, hedge, variance_inflation: The test, as there.

    Returns:
        A `Comparison`, with `pvalue` and `f_pvalue`.

    >>> data = fabjax.load_hsb()
    >>> slopes = fabjax.compare_groups("math ~ ses", data, "school", [1224, 1288], "ses")
    >>> round(slopes.pvalue, 2), round(slopes.f_pvalue, 2)
    (0.79, 0.79)
    """
    if callable(statistic):
        raise InputError("compare_groups takes the name of a statistic, and not your own function.")
    how = check_estimation(estimator, variances, 1, covariance)
    options = check_options(
        statistic=statistic, method=method, draws=draws, seed=seed, hedge=hedge,
        variance_inflation=variance_inflation,
    )  # fmt: skip
    table = Table(data)
    design = build_design(formula, table, group, weights=weights, linking=linking, cluster=cluster)
    design = cluster_means(design)
    positions = _positions(design, groups)
    labels = tuple(str(label) for label in design.labels[positions].tolist())
    rows = grouped_rows(design, np.eye(1, len(design.names)), np.zeros(1))
    dependence = find_dependence(table, design, rows, independent)
    warnings = dependence.comparison_warnings()
    notes = [*warnings, *caveats.design_notes(design)]
    tested = _stacked_hypothesis(hypothesis, design, labels, notes)
    check_width(int(tested.matrix.reshape(-1, len(design.names)).any(0).sum()), design)
    stacked = _stacked_regression(design, positions, tested)
    members = np.searchsorted(sorted(positions), design.codes[np.isin(design.codes, positions)])
    prior, reason = None, dependence.against_fab()
    if test := _welch_test(stacked, members):
        test = dataclasses.replace(test, status=f"{reason}; " * bool(reason) + test.status)
    elif isinstance(found := reason or _prior(design, positions, tested, how, notes), str):
        size = len(tested.value)
        missing = Prior(np.full(size, np.nan), np.full((size, size), np.nan), np.nan)
        test = run_single(stacked, missing, Method("f"), reason=found)
    else:
        used: Any = inflated(found, options.variance_inflation)
        test = run_single(stacked, used, Method.of(options))
        prior = Prior(used.mean + tested.value, used.cov, with_plain_numbers(used.variance))
    if statistic == "cone" and prior is not None and test.pvalue == 1 and test.statistic == 0:
        raise InputError(
            "The prior gives these differences a mean of 0, so the cone test has no direction."
        )
    if test.df_test < len(tested.value):
        notes.append(
            f"These groups determine only {test.df_test} of the hypothesis's {len(tested.value)} "
            "equations. Check for a column that is constant in one of them."
        )
    return Comparison(
        **dataclasses.asdict(test),
        formula=formula,
        groups=labels,
        hypothesis=tested.text,
        prior=prior,
        dropped=design.dropped,
        notes=tuple(dict.fromkeys(notes)),
        shared_noise=dependence.noise,
        _warnings=warnings,
    )
