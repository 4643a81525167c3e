"""Hypotheses across groups (section 4.4 of the paper)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from fabjax.analysis import caveats
from fabjax.analysis.design import Design, build_design
from fabjax.analysis.grouping import Group, find_group
from fabjax.analysis.hypothesis import Hypothesis, parse_hypothesis
from fabjax.analysis.linking import check_enough_groups, prepare_design, with_plain_numbers
from fabjax.analysis.options import check_estimation, check_testing, check_width
from fabjax.analysis.outliers import find_dominance, response_notes
from fabjax.analysis.reporting import Report, Summarised
from fabjax.analysis.splitting import regressions_of
from fabjax.core.priors import Prior, scale_variance
from fabjax.core.programs import take
from fabjax.core.reduction import Regressions, reduce_groups
from fabjax.core.single import SingleTest, run_single
from fabjax.errors import InputError
from fabjax.multigroup.holdout import Estimation, Fitter, determined
from fabjax.multigroup.procedure import add_status, fallback_reasons

MOST_STACKED = 1000


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Summarised, SingleTest):
    """The result of `compare_groups`: the fields of `fab_test`'s result, and these."""

    formula: str
    groups: tuple[str, ...]
    hypothesis: str
    prior: Prior | None
    """Of A beta. None if too few groups remain, and FAB is then the F-test."""
    dropped: dict[str, int]
    notes: tuple[str, ...]

    def summary(self) -> Report:
        from fabjax.analysis.summaries import summarise_comparison

        return summarise_comparison(self)


def _positions(design: Design, groups: Any) -> list[int]:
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
    bare = "".join(text.split()).casefold()
    for name in sorted({*design.names, *design.terms}, key=len, reverse=True):
        bare = bare.replace("".join(name.split()).casefold(), "")
    return "=" in bare or any(f"@{label}" in text for label in labels)


def _stacked_hypothesis(
    hypothesis: Any, design: Design, labels: Sequence[str], notes: list[str]
) -> Hypothesis:
    """Terms are to be equal in all the groups. Equations name coefficients as "ses@1224"."""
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


def _stacked_regression(design: Design, positions: list[int], tested: Hypothesis) -> Regressions:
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
    return regressions_of(stacked, tested.matrix, tested.value)


def _prior(
    design: Design, positions: list[int], tested: Hypothesis, how: Estimation, notes: list[str]
) -> Prior | str:
    """Of A beta - v, from the other groups; or why there is none."""
    blocks = tested.matrix.reshape(len(tested.value), len(positions), -1)
    involved = np.flatnonzero(blocks.any((0, 1)))
    selection = np.eye(len(design.names))[involved]
    data = regressions_of(design, selection, np.zeros(len(involved)))
    prepared = prepare_design(design, reduce_groups(data))
    others = np.setdiff1d(np.arange(len(design.labels)), positions)
    if not len(others) or not prepared.linked[positions].all():
        return str(fallback_reasons(prepared.linked[positions].all(), False))
    remaining = prepared._replace(groups=take(prepared.groups, (..., others)))
    check_enough_groups(remaining, how.estimator, held_out=0)
    dominance = find_dominance(remaining.groups, how)
    notes += response_notes(design, data, dominance._replace(groups=others[dominance.groups]))
    fit = Fitter(remaining.groups, how).whole()
    apart = np.isin(np.arange(len(design.labels)), positions).astype(int)
    covered = determined(prepared.groups, apart)[positions].all()
    if not (fit.usable and covered):
        return str(fallback_reasons(True, fit.enough, covered))
    blocks = blocks[:, :, involved] @ prepared.axes.of_coefficients
    means = prepared.groups.features[:, positions].T @ fit.maximum.parameters.coefficients
    cov = np.einsum("agi,ij,bgj->ab", blocks, fit.cov, blocks)
    return Prior(np.einsum("agi,gi->a", blocks, means) - tested.value, cov, fit.variance)


def compare_groups(
    formula: str,
    data: Any,
    group: Group,
    groups: Sequence[Any],
    hypothesis: Any = None,
    *,
    estimator: str = "ml",
    variances: Any = "constant",
    statistic: str = "fab",
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    linking: str | None = None,
    weights: str | None = None,
    hedge: float = 0.0,
    variance_inflation: float = 1.0,
) -> Comparison:
    """Test a hypothesis across `groups`, under a prior from the remaining groups.

    `hypothesis` is terms whose coefficients are equal in all of `groups`; equations such as
    "ses@1224 = 2 * ses@1288"; or (A, v) on the coefficients, stacked group after group. The
    level is exact if these groups share one error variance. See `multigroup_test` for the rest.
    """
    how = check_estimation(estimator, variances)
    testing = check_testing(
        statistic=statistic, method=method, draws=draws, seed=seed, hedge=hedge,
        variance_inflation=variance_inflation,
    )  # fmt: skip
    design = build_design(formula, data, group, weights=weights, linking=linking)
    positions = _positions(design, groups)
    labels = tuple(str(label) for label in design.labels[positions].tolist())
    notes = caveats.design_notes(design)
    tested = _stacked_hypothesis(hypothesis, design, labels, notes)
    check_width(int(tested.matrix.reshape(-1, len(design.names)).any(0).sum()), design.date_notes)
    stacked = _stacked_regression(design, positions, tested)
    found = _prior(design, positions, tested, how, notes)
    prior = None if isinstance(found, str) else found
    if prior is None:
        size = len(tested.value)
        plain = Prior(np.zeros(size), np.zeros((size, size)), 1.0)
        test = run_single(stacked, plain, testing.method._replace(statistic="f", name="auto"))
        p = test.f_pvalue
        test = dataclasses.replace(test, pvalue=p, pvalue_error=0 * p, log_lr=np.nan)
        reason = f"{found}: F-test used"
        test = dataclasses.replace(test, status=add_status(test.status, reason))
    else:
        variance = scale_variance(prior.variance, testing.variance_inflation)
        test = run_single(stacked, Prior(prior.mean, prior.cov, variance), testing.method)
        variance = with_plain_numbers(variance)
        prior = Prior(prior.mean + tested.value, prior.cov, variance)
    if statistic == "cone" and prior is not None and test.pvalue == 1 and test.statistic == 0:
        raise InputError(
            "The prior gives these differences a mean of 0, so the cone test has no direction."
        )
    if test.df_test < len(tested.value):
        notes.append(
            f"These groups determine only {test.df_test} of the hypothesis's {len(tested.value)} "
            "equations. Check for a column that is constant in one of them."
        )
    about = (formula, labels, tested.text, prior, design.dropped, tuple(dict.fromkeys(notes)))
    return Comparison(*dataclasses.astuple(test), *about)  # type: ignore[call-arg]
