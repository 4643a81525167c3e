"""This module turns the replicates of a multigroup sweep into sums, and the sums into figures.

Every figure is a ratio sum a / sum b, where each replicate gives one a and one b. The groups of a
replicate share their priors, so a standard error comes from the variation between replicates.
"""

from typing import NamedTuple

import numpy as np

from fabjax.core.procedure import Status
from fabjax.errors import InputError
from fabjax.multigroup.multiplicity import adjust_pvalues
from fabjax.simulation.metrics import Findings
from fabjax.simulation.replicate import Found

RATES = ("rejection_rate", "level", "power", "fdr", "adjusted_power", "no_prior")
OF_INTERVALS = ("coverage", "width")
UNDEFINED = "undefined"
"""This figure is the share of groups for which a user's procedure gave NaN."""
MOMENTS, CROSS_MOMENTS = 5, 4
"""Each figure keeps so many sums of its own, and so many with the baseline. See `moments`."""
PARTS = 720_720
"""A false discovery proportion is counted in this many parts, so that its sums are exact."""
LARGEST = 1e140
"""A value beyond this counts as not finite, since the sum of its squares might not be."""


class Ratio(NamedTuple):
    """These are a figure's numerators and denominators, with an entry for each replicate."""

    a: np.ndarray
    b: np.ndarray


def pvalues(found: Found, draws: int | None) -> np.ndarray:
    """Give a built-in test's p-values in float64, with NaN where a group has nothing to test.

    `draws` is None unless the p-values were counted.
    """
    p, status = np.asarray(found.p, float), np.asarray(found.status)
    if draws:  # The count is recovered, since float32 would move a p-value across a threshold.
        p = np.where(status < Status.NO_PRIOR, np.round(p * (1 + draws)) / (1 + draws), p)
    # Responses that are all 0, as counts may be, stay in the family of tests.
    p = np.where(status == Status.CONSTANT_RESPONSE, 1, p)
    return np.where(status == Status.NOTHING_TO_TEST, np.nan, p)


def check_found(found: Found, name: str, own_procedure: bool) -> None:
    if (found.status == Status.NOT_FINITE).any():
        raise InputError("Some simulated responses were not finite.")
    if own_procedure and (wrong := found.p[(found.p < 0) | (found.p > 1 + 1e-6)]).size:
        raise InputError(f"The arm {name!r} gave {wrong[0]:g}, which is not a p-value.")
    if count := np.count_nonzero(found.p < 0):
        raise InputError(
            f"The statistic {name!r} was NaN in {count:,} of {found.p.size:,} tests. It must be "
            "defined for all responses."
        )


def findings(p: np.ndarray, found: Found, adjust: str, ends: np.ndarray | None) -> Findings:
    """Adjust the p-values of each replicate. `ends` has the shape (replicates, 2, groups)."""
    log_lr = None if found.log_lr is None else np.nan_to_num(np.asarray(found.log_lr, float))
    intervals = () if ends is None else ends.astype(float).swapaxes(0, 1)
    return Findings(p, adjust_pvalues(p, adjust, log_lr), *intervals)


def ratios(
    found: Findings, theta: np.ndarray, alpha: float, counted: np.ndarray, no_prior: np.ndarray
) -> dict[str, Ratio]:
    """Give an arm's figures. The groups that are not `counted` are in none but UNDEFINED."""

    def share(events: np.ndarray, among: np.ndarray) -> Ratio:
        return Ratio(np.where(among, events, 0).sum(1), among.sum(1))

    # A Monte Carlo p-value can equal its threshold exactly, and rounding must not decide that.
    rejected, discovered = (values <= alpha * (1 + 1e-12) for values in (found.p, found.p_adj))
    null, non_null = counted & ~theta.any(-1), counted & theta.any(-1)
    false_share = np.round(PARTS * (discovered & null).sum(1) / np.maximum(discovered.sum(1), 1))
    figures = {
        "rejection_rate": share(rejected, counted),
        "level": share(rejected, null),
        "power": share(rejected, non_null),
        "fdr": Ratio(false_share, PARTS * counted.any(1)),
        "adjusted_power": share(discovered, non_null),
        "no_prior": share(no_prior, counted),
        UNDEFINED: share(~counted, np.ones_like(counted)),
    }
    if found.low is None:
        return figures | dict.fromkeys(OF_INTERVALS, Ratio(*np.zeros((2, len(theta)))))
    width, covered = (
        found.high - found.low,
        (found.low <= theta[..., 0]) & (theta[..., 0] <= found.high),
    )
    return figures | {"coverage": share(covered, counted), "width": share(width, width < LARGEST)}


def of_metric(values: np.ndarray) -> Ratio:
    finite = np.abs(values) < LARGEST
    return Ratio(np.where(finite, values, 0), finite)


def moments(pairs: np.ndarray, baseline: int | None) -> np.ndarray:
    """Sum over the replicates. `pairs` holds a and b, in the shape (2, arms, figures, replicates).

    The sums are those of a, b, a^2, ab and b^2. With a baseline whose pairs are c and d, those of
    ac, ad, bc and bd follow. The result has a row for each arm.
    """
    a, b = pairs
    terms = [a, b, a * a, a * b, b * b]
    if baseline is not None:
        terms += [own * other for own in (a, b) for other in pairs[:, baseline]]
    return np.stack(terms, axis=2).sum(-1).reshape(len(a), -1)


class Figure(NamedTuple):
    """Each array has the shape (cells, arms). The differences are from the baseline."""

    value: np.ndarray
    error: np.ndarray
    numerator: np.ndarray
    denominator: np.ndarray
    difference: np.ndarray | None = None
    difference_error: np.ndarray | None = None


def figure(sums: np.ndarray, replicates: int, baseline: int | None) -> Figure:
    """Give a figure from its sums, which lie on the last axis, by the delta method.

    A value is NaN where there is no group to count, and an error is NaN with a single replicate.
    """
    a, b, aa, ab, bb, *cross = np.moveaxis(sums.astype(float), -1, 0)
    correction = replicates / (replicates - 1) if replicates > 1 else np.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        value = a / b
        scatter = np.maximum(aa - 2 * value * ab + value * value * bb, 0)
        found = Figure(value, np.sqrt(scatter * correction) / b, a, b)
        if baseline is None:
            return found
        base, (ac, ad, bc, bd) = np.s_[:, baseline, None], cross
        shared = (ac - value[base] * ad - value * bc + value * value[base] * bd) / (b * b[base])
        separate = scatter / b**2 + scatter[base] / b[base] ** 2
        # Arms that agree in every replicate have an error of 0, which rounding would not leave.
        paired = np.where(separate - 2 * shared < 1e-12 * separate, 0, separate - 2 * shared)
        return found._replace(
            difference=value - value[base], difference_error=np.sqrt(paired * correction)
        )
