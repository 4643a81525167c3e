"""From the replicates of a multigroup sweep to counts, and from counts to rates.

Every rate is a ratio of two sums over replicates. The groups of a replicate share their priors,
so the standard error comes from the variation between replicates.
"""

import numpy as np
from scipy import special

from fabjax.core.priors import HEDGE_SPREAD
from fabjax.errors import InputError
from fabjax.multigroup.multiplicity import adjust_pvalues
from fabjax.simulation.replicate import Outcome

RATES = ("rejection_rate", "level", "power", "fdr", "adjusted_power", "no_prior")
MOMENTS = 5
PARTS = 720_720
"""A false discovery proportion is counted in this many parts, so that its sums are exact."""


def _pvalues(outcome: Outcome, test: str, draws: int) -> np.ndarray:
    """NaN where a group has nothing to test. Without a prior every test is the F-test."""
    n, rank, rest = outcome.n, outcome.rank, np.clip(outcome.rest.astype(float), 0, 1)
    if np.isnan(rest).any():
        raise InputError("Some simulated responses were not finite.")
    tail = special.betainc(np.maximum(n - rank, 1) / 2, np.maximum(rank, 1) / 2, rest)
    p_f = np.where((rank > 0) & (n > rank), tail, np.nan)
    if test == "f":
        return p_f
    if test == "cone":
        cosine = np.clip(outcome.cosine.astype(float), -1, 1)
        tail = special.betainc(np.maximum(n - 1, 1) / 2, 0.5, 1 - cosine**2) / 2
        p = np.where(n > 1, np.where(cosine > 0, tail, 1 - tail), np.where(cosine > 0, 0.5, 1))
        p = np.where(cosine == 0, 1, p)  # The prior's mean gave no direction.
    elif (outcome.hits[test] < 0).any():
        raise InputError(f"The statistic {test!r} was NaN. It must be defined for all responses.")
    else:
        p = (1 + outcome.hits[test]) / (1 + draws)
    return np.where(outcome.usable & (rank > 0), p, p_f)


def _log_ratios(outcome: Outcome) -> np.ndarray:
    """Without a prior, those of the g-prior of mean 0, whose test is the F-test."""
    kept = outcome.rest + (1 - outcome.rest) / (1 + HEDGE_SPREAD)
    diffuse = -(outcome.n * np.log(kept) + outcome.rank * np.log1p(HEDGE_SPREAD)) / 2
    return np.where(outcome.usable, outcome.log_lr, diffuse)


def tally(outcome: Outcome, test: str, alpha: float, adjust: str, draws: int) -> np.ndarray:
    """For each of RATES, the sums of a, b, a^2, ab and b^2, where the rate is sum a / sum b."""
    p = _pvalues(outcome, test, draws)
    log_lr = [None] * len(p) if test == "f" else _log_ratios(outcome)
    adjusted = np.array(
        [adjust_pvalues(row, adjust, each) for row, each in zip(p, log_lr, strict=True)]
    )
    # A Monte Carlo p-value can equal its threshold exactly, and rounding must not decide that.
    rejected, found = (values <= alpha * (1 + 1e-12) for values in (p, adjusted))
    present = outcome.n > 0
    null, real = present & outcome.null, present & ~outcome.null
    false_share = np.round(PARTS * (found & null).sum(1) / np.maximum(found.sum(1), 1))
    unguided = present & (False if test == "f" else ~outcome.usable)
    pairs = [
        (rejected.sum(1), present.sum(1)),
        ((rejected & null).sum(1), null.sum(1)),
        ((rejected & real).sum(1), real.sum(1)),
        (false_share, np.full(len(p), PARTS)),
        ((found & real).sum(1), real.sum(1)),
        (unguided.sum(1), present.sum(1)),
    ]
    a, b = np.array(pairs, np.int64).swapaxes(0, 1)
    return np.stack([a, b, a * a, a * b, b * b], axis=1).sum(-1).ravel()


def rates(counts: np.ndarray, replicates: int) -> dict[str, np.ndarray]:
    """A rate is NaN where there is no group to count, and an error with a single replicate."""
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
