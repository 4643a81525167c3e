"""The third step of a replicate: each arm's findings become figures, which are then summed.

Every figure is a ratio sum a / sum b, where each replicate gives one a and one b. The groups of a
replicate share their priors, so a standard error comes from the variation between replicates.
"""

from typing import Any, NamedTuple

import numpy as np

from fabjax.core.procedure import Status
from fabjax.errors import InputError
from fabjax.multigroup.multiplicity import adjust_pvalues
from fabjax.simulation.procedures import Found

RATES = ("rejection_rate", "level", "power", "fdr", "adjusted_power", "no_prior")
OF_INTERVALS = ("coverage", "width")
UNDEFINED = "undefined"
"""The figure that counts the groups for which a rival gave NaN."""
SUFFIXES = ("", "_error", "_difference", "_difference_error", "_undefined")
"""Each figure may have a column with each of these endings."""
MOMENTS, CROSS_MOMENTS = 5, 4
"""Each figure keeps so many sums of its own, and so many with the baseline. See `moments`."""
PARTS = 720_720
"""A false discovery proportion is counted in this many parts, so that its sums are exact."""
LARGEST = 1e140
"""A value beyond this counts as not finite, since the sum of its squares might not be."""

Ratio = tuple[np.ndarray, np.ndarray]
"""A figure's a and b, with an entry for each replicate."""


class Findings(NamedTuple):
    """What an arm found, as a metric sees it. Each array has an entry for each group."""

    p: Any
    p_adj: Any
    low: Any = None
    """None unless the arm has intervals."""
    high: Any = None


def of_test(name: str, found: Found, draws: int | None, adjust: str) -> Findings:
    """Give a built-in test's findings. `draws` is None unless its p-values were counted."""
    p, status = found.p.astype(float), found.status
    if count := np.count_nonzero(p < 0):
        raise InputError(
            f"The statistic {name!r} was NaN in {count:,} of {p.size:,} tests. It must be defined "
            "for all responses."
        )
    if draws and found.p.dtype != float:  # Its rounding would move a p-value across a threshold.
        p = np.where(status < Status.NO_PRIOR, np.round(p * (1 + draws)) / (1 + draws), p)
    # Responses that are all 0, as counts may be, stay in the family of tests.
    p = np.where(status == Status.CONSTANT_RESPONSE, 1, p)
    p = np.where(status == Status.NOTHING_TO_TEST, np.nan, p)
    log_lr = None if found.log_lr is None else np.nan_to_num(found.log_lr.astype(float))
    return Findings(p, adjust_pvalues(p, adjust, log_lr))


def of_rival(name: str, found: Found, adjust: str) -> Findings:
    p = found.p.astype(float)
    p_adj = adjust_pvalues(p, adjust) if found.p_adj is None else found.p_adj.astype(float)
    if (wrong := np.append(p[(p < 0) | (p > 1 + 1e-6)], p_adj[p_adj < 0])).size:
        raise InputError(f"The arm {name!r} gave {wrong[0]:g}, which is not a p-value.")
    # A decision of 1 for a rejection would be read as its opposite.
    turned = _is_binary(p_adj) and np.nanmean(p[p_adj == 0]) > np.nanmean(p[p_adj == 1])
    if _is_binary(p) or turned:
        raise InputError(
            f"The arm {name!r} gave only 0 and 1, as decisions are. It must return p-values. A "
            "rule that has none can give a small number where it rejects, and 1 elsewhere."
        )
    return Findings(p, np.where(np.isnan(p), np.nan, p_adj))


def _is_binary(values: np.ndarray) -> bool:
    zero, one = values == 0, values == 1
    return bool(zero.any() and one.any() and (zero | one | np.isnan(values)).all())


def ratios(
    found: Findings, theta: np.ndarray, alpha: float, counted: np.ndarray, no_prior: np.ndarray
) -> dict[str, Ratio]:
    """Give an arm's figures. The groups that are not `counted` are in none but UNDEFINED."""

    def share(events: np.ndarray, among: np.ndarray) -> Ratio:
        return np.where(among, events, 0).sum(1), among.sum(1)

    # A Monte Carlo p-value can equal its threshold exactly, and rounding must not decide that.
    rejected, discovered = (values <= alpha * (1 + 1e-12) for values in (found.p, found.p_adj))
    null, non_null = counted & ~theta.any(-1), counted & theta.any(-1)
    false_share = np.round(PARTS * (discovered & null).sum(1) / np.maximum(discovered.sum(1), 1))
    figures = {
        "rejection_rate": share(rejected, counted),
        "level": share(rejected, null),
        "power": share(rejected, non_null),
        "fdr": (false_share, PARTS * counted.any(1)),
        "adjusted_power": share(discovered, non_null),
        "no_prior": share(no_prior, counted),
        UNDEFINED: share(~counted, np.ones_like(counted)),
    }
    if found.low is None:
        return figures | dict.fromkeys(OF_INTERVALS, (np.zeros(len(theta)),) * 2)
    width = found.high - found.low
    covered = (found.low <= theta[..., 0]) & (theta[..., 0] <= found.high)
    return figures | {"coverage": share(covered, counted), "width": share(width, width < LARGEST)}


def moments(pairs: np.ndarray, baseline: int | None) -> np.ndarray:
    """Sum over the replicates. `pairs` has the shape (replicates, arms, figures, 2).

    The sums are those of a, b, a^2, ab and b^2. With a baseline whose pairs are c and d, those of
    ac, ad, bc and bd follow. The result has a row for each arm.
    """
    a, b = both = np.ascontiguousarray(pairs.swapaxes(0, -1))
    terms = [a, b, a * a, a * b, b * b]
    if baseline is not None:
        terms += [own * other for own in (a, b) for other in both[:, baseline]]
    return np.stack(terms, axis=2).sum(-1).reshape(len(a), -1)


def columns_of(sums: np.ndarray, replicates: int, baseline: int | None) -> dict[str, np.ndarray]:
    """Give a figure's columns by their endings, from sums of shape (cells, arms, moments).

    The errors are by the delta method. A value is NaN where there is no group to count, and an
    error is NaN with a single replicate.
    """
    a, b, aa, ab, bb, *cross = np.moveaxis(sums.astype(float), -1, 0)
    correction = replicates / (replicates - 1) if replicates > 1 else np.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        value = a / b
        scatter = np.maximum(aa - 2 * value * ab + value * value * bb, 0)
        found = {"": value, "_error": np.sqrt(scatter * correction) / b}
        if baseline is None:
            return found
        base, (ac, ad, bc, bd) = np.s_[:, baseline, None], cross
        shared = (ac - value[base] * ad - value * bc + value * value[base] * bd) / (b * b[base])
        separate = scatter / b**2 + scatter[base] / b[base] ** 2
        # Arms that agree in every replicate have an error of 0, which rounding would not leave.
        paired = np.where(separate - 2 * shared < 1e-12 * separate, 0, separate - 2 * shared)
        error = np.sqrt(paired * correction)
        return found | {"_difference": value - value[base], "_difference_error": error}
