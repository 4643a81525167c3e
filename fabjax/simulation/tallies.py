"""This module turns the replicates of a multigroup sweep into counts, and counts into rates.

Every rate is a ratio of two sums over replicates. The groups of a replicate share their priors, so
the standard error comes from the variation between replicates.
"""

import numpy as np

from fabjax.core.procedure import Status
from fabjax.core.score.statistics import CLASSICAL
from fabjax.errors import InputError
from fabjax.multigroup.multiplicity import adjust_pvalues
from fabjax.simulation.replicate import Outcome

RATES = ("rejection_rate", "level", "power", "fdr", "adjusted_power", "no_prior")
MOMENTS = 5
"""Each rate keeps this many sums, which `tally` lists."""
PARTS = 720_720
"""A false discovery proportion is counted in this many parts, so that its sums are exact."""


def _pvalues(outcome: Outcome, test: str, draws: int) -> np.ndarray:
    """Give a test's p-values, with NaN where a group has nothing to test.

    For a group without a prior, every test is the F-test.
    """
    if (outcome.status == Status.NOT_FINITE).any():
        raise InputError("Some simulated responses were not finite.")
    p = outcome.pvalues[test].astype(float)
    if (p < 0).any():
        raise InputError(f"The statistic {test!r} was NaN. It must be defined for all responses.")
    # A count of draws is recovered, since float32 would move its p-value across a threshold.
    counted = (outcome.status < Status.NO_PRIOR) & (test not in CLASSICAL)
    p = np.where(counted, np.round(p * (1 + draws)) / (1 + draws), p)
    # Responses that are all 0, as counts may be, stay in the family of tests.
    p = np.where(outcome.status == Status.CONSTANT_RESPONSE, 1, p)
    return np.where(outcome.status == Status.NOTHING_TO_TEST, np.nan, p)


def tally(outcome: Outcome, test: str, alpha: float, adjust: str, draws: int) -> np.ndarray:
    """Give the sums of a, b, a^2, ab and b^2 over the replicates, for each of RATES.

    Here a and b are a replicate's numerator and denominator, so that the rate is sum a / sum b.
    """
    p = _pvalues(outcome, test, draws)
    log_lr = [None] * len(p) if test == "f" else np.nan_to_num(outcome.log_lr)
    adjusted = np.array(
        [adjust_pvalues(row, adjust, each) for row, each in zip(p, log_lr, strict=True)]
    )
    # A Monte Carlo p-value can equal its threshold exactly, and rounding must not decide that.
    rejected, discovered = (values <= alpha * (1 + 1e-12) for values in (p, adjusted))
    present = outcome.present
    null, non_null = present & outcome.null, present & ~outcome.null
    false_share = np.round(PARTS * (discovered & null).sum(1) / np.maximum(discovered.sum(1), 1))
    without_prior = present & (False if test == "f" else ~outcome.usable)
    pairs = [
        (rejected.sum(1), present.sum(1)),
        ((rejected & null).sum(1), null.sum(1)),
        ((rejected & non_null).sum(1), non_null.sum(1)),
        (false_share, np.full(len(p), PARTS)),
        ((discovered & non_null).sum(1), non_null.sum(1)),
        (without_prior.sum(1), present.sum(1)),
    ]
    a, b = np.array(pairs, np.int64).swapaxes(0, 1)
    return np.stack([a, b, a * a, a * b, b * b], axis=1).sum(-1).ravel()


def rates(counts: np.ndarray, replicates: int) -> dict[str, np.ndarray]:
    """Give each rate and its standard error from the summed counts.

    A rate is NaN where there is no group to count, and an error is NaN with a single replicate.
    """
    columns = {}
    sums = np.moveaxis(counts.reshape(*counts.shape[:-1], len(RATES), MOMENTS), (-2, -1), (0, 1))
    for name, (a, b, aa, ab, bb) in zip(RATES, sums.astype(float), strict=True):
        with np.errstate(invalid="ignore", divide="ignore"):
            columns[name] = rate = a / b
            scatter = np.maximum(aa - 2 * rate * ab + rate * rate * bb, 0)
            error = np.sqrt(scatter * replicates / (replicates - 1)) / b
        if name != "no_prior":
            title = "standard_error" if name == "rejection_rate" else f"{name}_error"
            columns[title] = error if replicates > 1 else np.nan * error
    return columns
