"""This module draws from a mixture of normals and gives its density. A cov may be singular.

The work is done on the correlations, so that the units of the coefficients do not matter.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.numerics.elementary import epsilon, invert_positive, tiny
from fabjax.core.numerics.matrices import eigh, rounding_level, symmetric_root
from fabjax.core.score.weights import log_mixture, log_share, onset_of
from fabjax.errors import InputError


def slack(cov: Any) -> float:
    """Give the distance below 0 to which rounding may take an eigenvalue of the correlations."""
    return (1e-4 if cov.dtype == np.float32 else 1e-7) * cov.shape[-1]


@jax.jit
def is_indefinite(cov: Array) -> Array:
    """Tell for each of some stacked covs whether it has a negative eigenvalue. NaN has none."""
    matrix = jnp.moveaxis(lax.stop_gradient(cov), (-2, -1), (0, 1))
    matrix = jnp.where(jnp.isnan(matrix).any((0, 1)), 0, matrix + matrix.swapaxes(0, 1))
    diagonal = jnp.abs(jnp.einsum("ii...->i...", matrix))
    sd = jnp.sqrt(jnp.maximum(diagonal, jnp.maximum(1e-30 * diagonal.max(0), tiny(cov))))
    identity = np.eye(len(matrix), dtype=cov.dtype).reshape(
        matrix.shape[:2] + (1,) * (cov.ndim - 2)
    )
    return ~(invert_positive(matrix / sd / sd[:, None] + slack(cov) * identity, 0)[1] > 0).all(0)


class _Correlations(NamedTuple):
    sd: Array
    """Where a variance is 0, this is the least of the others, or else 1. It has no derivative."""
    matrix: Array
    null: Array
    """Its columns are zeros, or a basis of the directions in which `matrix` has no variance."""


def _correlations(cov: Array) -> _Correlations:
    variances = lax.stop_gradient(jnp.diagonal(cov))
    least = jnp.where((variances > 0).any(), variances.min(where=variances > 0, initial=jnp.inf), 1)
    sd = jnp.sqrt(jnp.maximum(variances, least))
    matrix = (cov + cov.T) / 2 / sd / sd[:, None]
    values, vectors = eigh(matrix)
    return _Correlations(sd, matrix, jnp.where(values > rounding_level(values), 0, vectors))


def _for_each_cov(signature: str) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Map a function, whose first argument is one cov, over any leading axes."""
    return functools.partial(jnp.vectorize, signature=signature)


@_for_each_cov("(p,p),()->(p,p)")
def cov_root(cov: Array, least: Array) -> Array:
    """Give L with L L' = cov. A direction with no variance is given the share `least` of an sd."""
    sd, matrix, null = _correlations(cov)
    root = sd[:, None] * (symmetric_root(matrix) + least * null @ null.T)
    return root * jnp.where(is_indefinite(cov), jnp.nan, 1)


def _inverse_and_log_det(matrix: Array) -> tuple[Array, Array]:
    inverse, pivots = invert_positive(matrix, tiny(matrix), unroll=False)
    return inverse, jnp.log(pivots).sum()


@_for_each_cov("(p,p),(p),(p)->()")
def _log_normal(cov: Array, mean: Array, beta: Array) -> Array:
    """Give the log density of N(mean, cov) within the subspace that it spans, and -inf outside."""
    sd, matrix, null = _correlations(cov)
    inverse, log_det = _inverse_and_log_det(matrix + null @ null.T)
    # These terms turn that determinant into the product of the cov's nonzero eigenvalues.
    normals = null / sd[:, None]
    unused = jnp.diag((~null.any(0)).astype(cov.dtype))
    log_det += 2 * jnp.log(sd).sum() + _inverse_and_log_det(normals.T @ normals + unused)[1]
    deviation, rank = (beta - mean) / sd, unused.sum()
    found = -(rank * math.log(2 * math.pi) + log_det + deviation @ inverse @ deviation) / 2
    allowed = epsilon(cov) ** 0.5 * jnp.abs(deviation).max()
    allowed += 8 * epsilon(cov) * (jnp.abs(mean) / sd) @ jnp.abs(null)
    outside = (jnp.abs(deviation @ null) > allowed).any()
    return jnp.where(outside, -jnp.inf, found) * jnp.where(is_indefinite(cov), jnp.nan, 1)


class Gaussians(NamedTuple):
    """These are the k normal parts of a prior. The axes of any groups come in front."""

    weights: Array
    """They have shape (..., k), and sum to 1."""
    mean: Array
    cov: Array


def stacked(parts: list[tuple[Any, Any, Any]]) -> Gaussians:
    """Stack and check the weight, the mean and the cov of each part."""
    weights, means, covs = zip(*parts, strict=True)
    means, covs = tuple(map(jnp.atleast_1d, means)), tuple(map(jnp.atleast_2d, covs))
    size, dtype = means[0].shape[-1], jnp.result_type(*means, *covs, float)
    if any(m.shape[-1:] + c.shape[-2:] != (size,) * 3 for m, c in zip(means, covs, strict=True)):
        shapes = [(mean.shape, cov.shape) for mean, cov in zip(means, covs, strict=True)]
        raise InputError(
            f"A prior's mean and cov need shapes (..., p) and (..., p, p), not {shapes}."
        )

    def stack(arrays: Any, axis: int) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*arrays), axis).astype(dtype)

    found = Gaussians(stack(weights, -1), stack(means, -2), stack(covs, -3))
    sd = jnp.sqrt(jnp.abs(jnp.einsum("...ii->...i", found.cov)))
    asymmetry = jnp.abs(found.cov - found.cov.mT) > 1e-3 * sd[..., None] * sd[..., None, :]
    faults = {
        "The prior's cov is not symmetric.": asymmetry.any(),
        "The prior's cov is not positive semi-definite.": is_indefinite(found.cov).any(),
        "A mixture's weights must not be negative.": (found.weights < 0).any(),
    }
    for message, faulty in faults.items():
        if not isinstance(faulty, jax.core.Tracer) and faulty:
            raise InputError(message)
    return found


@functools.partial(jax.jit, static_argnames="shape")
def draw(parts: Gaussians, key: Array, shape: tuple[int, ...]) -> Array:
    *groups, count, size = jnp.broadcast_shapes(
        (*parts.weights.shape, 1), parts.mean.shape, parts.cov.shape[:-1]
    )
    normal_key, part_key = jax.random.split(key)
    noise = jax.random.normal(normal_key, (*shape, *groups, size), parts.mean.dtype)
    roots = cov_root(parts.cov, jnp.zeros((), noise.dtype))
    each = parts.mean + jnp.einsum("...kij,...j->...ki", roots, noise)
    if count == 1:
        return each[..., 0, :]
    log_weights = jnp.log(lax.stop_gradient(parts.weights))
    chosen = jax.random.categorical(part_key, log_weights, shape=(*shape, *groups))
    found = jnp.take_along_axis(each, chosen[..., None, None], -2)[..., 0, :]
    return jnp.where(jnp.isnan(log_weights).any(-1, keepdims=True), jnp.nan, found)


@jax.jit
def log_density(parts: Gaussians, beta: Array) -> Array:
    each = _log_normal(parts.cov, parts.mean, beta.astype(parts.mean.dtype)[..., None, :])
    if each.shape[-1] == 1:
        return each[..., 0]
    log_weights = log_share(parts.weights, each)
    impossible = (jnp.isneginf(each) | (parts.weights == 0)).all(-1)
    mixed = jnp.vectorize(lambda *parts: log_mixture(*parts)[0], signature="(k),(k),(k)->()")
    terms = jnp.where(impossible[..., None], 0, each)
    found = mixed(terms, log_weights, onset_of(parts.weights, log_weights))
    return jnp.where(impossible, -jnp.inf, found)
