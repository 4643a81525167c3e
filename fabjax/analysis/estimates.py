"""Each group's estimates of the tested coefficients: by least squares, and under its prior."""

import numpy as np
from jax import Array

from fabjax.analysis.priors import GroupsWithPriors
from fabjax.core.priors import AnyPrior
from fabjax.core.procedure import map_groups
from fabjax.core.summaries import Summaries
from fabjax.design.reduction import ScaledSummaries, in_data_units
from fabjax.multigroup.marginal import posterior
from fabjax.runtime.batches import Runner


def least_squares(reduced: ScaledSummaries) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors. NaN where a group does not determine a coefficient."""
    summaries, scale, _, blur = reduced
    norms = np.linalg.norm(summaries.factor, axis=1)
    # The pooled norms, since a column that the nuisance terms explain leaves only rounding.
    norms = np.linalg.norm(norms, axis=0) + ~norms.any(0)
    factor = summaries.factor / norms
    used = np.arange(factor.shape[1]) < summaries.rank[:, None]
    left, values, right = np.linalg.svd(factor)
    inverse = right.transpose(0, 2, 1) * (used / np.where(used, values, 1))[:, None]
    determined = (right**2 * ~used[:, :, None]).sum(1) < (1e-14 if blur is None else 1e-9)
    units = np.where(determined, scale[:, None] / norms, np.nan)
    df = summaries.n - summaries.rank
    variance = np.where(df > 0, summaries.rss / np.maximum(df, 1), np.nan)
    estimates = np.einsum("gpj,gkj,gk->gp", inverse, left, summaries.effects)
    return estimates * units, np.sqrt((inverse**2).sum(2) * variance[:, None]) * units


def _posteriors(batch: tuple[Summaries, AnyPrior]) -> tuple[Array, Array]:
    return map_groups(posterior, *batch)


def shrunken(
    groups: GroupsWithPriors, axes: np.ndarray, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and standard deviations of theta = axes @ whitened theta."""
    stacked = (in_data_units(groups.summaries, groups.scale), groups.priors)
    mean, cov = runner.in_batches(_posteriors, stacked, size=256)
    known = np.where(axes.any(1), 1, np.nan)
    variances = np.einsum("pi,gij,pj->gp", axes, cov, axes)
    return mean @ axes.T * known, np.sqrt(np.maximum(variances, 0)) * known
