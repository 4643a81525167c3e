"""Each group's estimates of the tested coefficients: by least squares, and under its prior."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.numerics import invert_shifted
from fabjax.core.predictive import predict
from fabjax.core.priors import Prior, variance_nodes
from fabjax.core.programs import Program, in_batches
from fabjax.core.reduction import Reduced
from fabjax.core.summaries import Summary
from fabjax.multigroup.procedure import Aimed, in_data_units, with_stand_ins


def least_squares(reduced: Reduced) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors. NaN where a group does not determine a coefficient."""
    summary, scale, _, blur = reduced
    norms = np.linalg.norm(summary.factor, axis=1)
    # The pooled norms, since a column that the nuisance terms explain leaves only rounding.
    norms = np.linalg.norm(norms, axis=0) + ~norms.any(0)
    factor = summary.factor / norms
    used = np.arange(factor.shape[1]) < summary.rank[:, None]
    left, values, right = np.linalg.svd(factor)
    inverse = right.transpose(0, 2, 1) * (used / np.where(used, values, 1))[:, None]
    determined = (right**2 * ~used[:, :, None]).sum(1) < (1e-14 if blur is None else 1e-9)
    units = np.where(determined, scale[:, None] / norms, np.nan)
    df = summary.n - summary.rank
    variance = np.where(df > 0, summary.rss / np.maximum(df, 1), np.nan)
    estimates = np.einsum("gpj,gkj,gk->gp", inverse, left, summary.effects)
    return estimates * units, np.sqrt((inverse**2).sum(2) * variance[:, None]) * units


def _posterior(summary: Summary, prior: Prior) -> tuple[Array, Array]:
    variances, log_weights = variance_nodes(prior.variance)
    precision, log_det = invert_shifted(predict(summary.factor, prior).cov)
    deviation = summary.effects - summary.factor @ prior.mean
    distance = jnp.einsum("i,ijc,j->c", deviation, precision, deviation) + summary.rss
    misfit = summary.n * jnp.log(variances) + log_det + distance / variances
    shares = jax.nn.softmax(log_weights - misfit / 2)
    cross = summary.factor @ prior.cov
    gains = jnp.einsum("ip,ijc->cpj", cross, precision / variances)
    steps = gains @ deviation
    step = shares @ steps
    between = (steps - step).T * shares @ (steps - step)
    return prior.mean + step, prior.cov - jnp.tensordot(shares, gains, 1) @ cross + between


@Program
def _posterior_batch(batch: tuple[Summary, Prior], count: Array) -> tuple[Array, Array]:
    return jax.vmap(_posterior)(*batch)


def shrunken(aimed: Aimed, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and standard deviations of theta = axes @ whitened theta."""
    stacked = (in_data_units(aimed.summary, aimed.scale), with_stand_ins(aimed))
    mean, cov = in_batches(_posterior_batch, stacked, 256)
    known = np.where(aimed.usable[:, None] & axes.any(1), 1, np.nan)
    variances = np.einsum("pi,gij,pj->gp", axes, cov, axes)
    return mean @ axes.T * known, np.sqrt(np.maximum(variances, 0)) * known
