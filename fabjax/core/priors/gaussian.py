"""Draws from a mixture of normals, and its density. A cov may be singular.

The work is done on the correlations, so that the units of the coefficients do not matter.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fabjax.core.numerics.elementary import epsilon, tiny
from fabjax.core.numerics.matrices import eigh, invert_positive, rounding_level, symmetric_root
from fabjax.core.score.weights import log_mixture, log_share, onset_of
from fabjax.errors import InputError
from fabjax.tree_utils import is_concrete
from fabjax.type_hints import NumPyOrJax


def _slack(cov: NumPyOrJax) -> float:
    """Give the distance below 0 to which rounding may take an eigenvalue of the correlations."""
    return (1e-4 if cov.dtype == np.float32 else 1e-7) * cov.shape[-1]


def refuse(faulty: np.ndarray, message: str) -> None:
    """Raise an error that names the first faulty group, if there is one."""
    if np.any(faulty):
        place = ", ".join(map(str, np.argwhere(faulty)[0])) if np.ndim(faulty) else ""
        raise InputError(f"{message}{place and f' (at position {place} of the groups)'}.")


def check_cov(cov: NumPyOrJax) -> None:
    """Refuse a cov, or any in a stack, that is not valid. One that is traced or NaN passes."""
    if not is_concrete(cov):
        return
    matrix = np.asarray(cov, float)
    matrix = np.where(np.isfinite(matrix).all((-2, -1), keepdims=True), matrix, 0)
    diagonal = np.abs(np.einsum("...ii->...i", matrix))
    largest = diagonal.max(-1, keepdims=True)
    sd = np.sqrt(np.maximum(diagonal, 1e-30 * largest) + (largest == 0))
    matrix = matrix / sd[..., None] / sd[..., None, :]
    refuse(np.abs(matrix - matrix.mT).max((-2, -1)) > 1e-3, "The prior's cov is not symmetric")
    negative = np.linalg.eigvalsh(matrix + matrix.mT)[..., 0] < -2 * _slack(cov)
    refuse(negative, "The prior's cov is not positive semi-definite")


def check_weights(weights: NumPyOrJax) -> None:
    if is_concrete(weights):
        shares = np.asarray(weights)
        faulty = (shares < 0).any(-1) | ~shares.any(-1)
        refuse(faulty, "A mixture's weights must not be negative, nor all 0")


@jax.jit
def is_indefinite(cov: Array) -> Array:
    """Tell for each of some stacked covs whether it has a negative eigenvalue. NaN has none.

    This is for a traced cov, which `check_cov` cannot see.
    """
    matrix = jnp.moveaxis(lax.stop_gradient(cov), (-2, -1), (0, 1))
    matrix = jnp.where(jnp.isnan(matrix).any((0, 1)), 0, matrix + matrix.swapaxes(0, 1))
    diagonal = jnp.abs(jnp.einsum("ii...->i...", matrix))
    sd = jnp.sqrt(jnp.maximum(diagonal, jnp.maximum(1e-30 * diagonal.max(0), tiny(cov))))
    identity = np.eye(len(matrix), dtype=cov.dtype).reshape(
        matrix.shape[:2] + (1,) * (cov.ndim - 2)
    )
    return ~(invert_positive(matrix / sd / sd[:, None] + _slack(cov) * identity, 0)[1] > 0).all(0)


def _correlations(cov: Array) -> tuple[Array, Array, Array]:
    """Give the sds, the correlations, and a basis of the directions that have no variance.

    An sd of 0 is replaced by the least of the others, or else by 1. The basis is padded with zeros.
    """
    variances = lax.stop_gradient(jnp.diagonal(cov))
    least = jnp.where((variances > 0).any(), variances.min(where=variances > 0, initial=jnp.inf), 1)
    sd = jnp.sqrt(jnp.maximum(variances, least))
    matrix = (cov + cov.T) / 2 / sd / sd[:, None]
    values, vectors = eigh(matrix)
    return sd, matrix, jnp.where(values > rounding_level(values), 0, vectors)


@functools.partial(jnp.vectorize, signature="(p,p),()->(p,p)")
def cov_root(cov: Array, least: Array) -> Array:
    """Give L with L L' = cov. A direction with no variance is given the share `least` of an sd."""
    sd, matrix, null = _correlations(cov)
    root = sd[:, None] * (symmetric_root(matrix) + least * null @ null.T)
    return root * jnp.where(is_indefinite(cov), jnp.nan, 1)


def _inverse_and_log_det(matrix: Array) -> tuple[Array, Array]:
    inverse, pivots = invert_positive(matrix, tiny(matrix), unroll=False)
    return inverse, jnp.log(pivots).sum()


@functools.partial(jnp.vectorize, signature="(p,p),(p),(p)->()")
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
    """The k normal parts of a prior. The axes of any groups come in front."""

    weights: Array  # Of shape (..., k), with the sum 1.
    mean: Array
    cov: Array


def stacked(parts: list[tuple[ArrayLike, ArrayLike, ArrayLike]]) -> Gaussians:
    """Stack and check the weight, the mean and the cov of each part."""
    weights = [weight for weight, _, _ in parts]
    means = [jnp.atleast_1d(mean) for _, mean, _ in parts]
    covs = [jnp.atleast_2d(cov) for _, _, cov in parts]
    size, dtype = means[0].shape[-1], jnp.result_type(*means, *covs, float)
    shapes = [(mean.shape, cov.shape) for mean, cov in zip(means, covs, strict=True)]
    if any(mean[-1:] + cov[-2:] != (size,) * 3 for mean, cov in shapes):
        raise InputError(
            f"A prior's mean and cov need shapes (..., p) and (..., p, p), not {shapes}."
        )

    def stack(arrays: Sequence[ArrayLike], axis: int) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*arrays), axis).astype(dtype)

    found = Gaussians(stack(weights, -1), stack(means, -2), stack(covs, -3))
    for cov in covs:
        check_cov(cov)
    check_weights(found.weights)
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
