"""Inverses and factorisations of small symmetric matrices, safe and quick under `vmap`.

One matrix goes to LAPACK. On a CPU a batched LAPACK call takes the matrices one by one, and two
such calls at once can deadlock XLA's threads, so a stack is factorised by plain arithmetic.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from fabjax.backend.device import on_cpu
from fabjax.backend.tuned import UNROLL_LIMIT, compute_once, log, product
from fabjax.config import own_settings
from fabjax.core.numerics.elementary import epsilon, last_derivative, tiny

Factorisation = Callable[[Array], Any]

MOST_SWEEPS = 30
"""Jacobi's method converges quadratically, and takes about 10 sweeps for 200 rows."""
LARGEST_FOR_JACOBI = 12
"""On a CPU, larger matrices are quicker with one LAPACK call after another."""


def _when_stacked(plain: Factorisation) -> Callable[[Factorisation], Factorisation]:
    """Use `plain` in place of the decorated function under `vmap`. Neither has a derivative."""

    def decorate(single: Factorisation) -> Factorisation:
        function = custom_vmap(single)

        @function.def_vmap
        @own_settings()
        def rule(size: int, batched: list, stack: Array) -> tuple:
            results = jax.vmap(plain)(stack)
            return results, jax.tree.map(lambda _: True, results)

        return lambda matrix: function(lax.stop_gradient(matrix))

    return decorate


def invert_positive(matrix: Array, least: float, unroll: bool = True) -> tuple[Array, Array]:
    """Invert matrices of shape (k, k, ...) by the sweep operator, and give the pivots too.

    A pivot below `least` is raised to it. With `unroll`, small matrices run faster and compile more
    slowly.
    """
    size = len(matrix)
    if size == 1:
        pivots = jnp.maximum(matrix[0], least)
        return 1 / pivots[None], pivots
    index = np.arange(size, dtype=np.int32).reshape(size, *[1] * (matrix.ndim - 2))

    def sweep(j: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        work, pivots = state
        pivot, here = jnp.maximum(work[j, j], least), index == j
        column = jnp.where(here, -1, work[j])
        others = jnp.where(here[None] | here[:, None], 0, work)
        swept = others - column[:, None] * (column / pivot)[None]
        return swept, jnp.where(here, pivot, pivots)

    state = matrix, jnp.ones_like(matrix[0])
    if size > UNROLL_LIMIT or not unroll:
        state = lax.fori_loop(np.int32(0), np.int32(size), sweep, state)
    else:
        for j in range(size):
            state = sweep(j, state)
    negative_inverse, pivots = state
    return compute_once(-negative_inverse), pivots


@jax.custom_jvp
def invert_shifted(matrix: Array) -> tuple[Array, Array]:
    """Give (I + matrix)^-1 and log det(I + matrix).

    The matrices are positive semi-definite, and have the shape (k, k, ...).
    """
    size = len(matrix)
    identity = np.eye(size, dtype=matrix.dtype).reshape(size, size, *[1] * (matrix.ndim - 2))
    inverse, pivots = invert_positive(matrix + identity, least=1)
    if size > UNROLL_LIMIT:
        return inverse, log(pivots).sum(0)
    return inverse, log(functools.reduce(lax.mul, list(pivots)))


@invert_shifted.defjvp
@own_settings()
def _invert_shifted_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    inverse, log_det = invert_shifted(*primals)
    step = product(inverse, tangents[0])
    return (inverse, log_det), (-product(step, inverse), jnp.trace(step))


def _rounds(size: int) -> np.ndarray:
    """Give each index's partner in each round, such that every pair meets once.

    If the size is odd, one index in each round is its own partner.
    """
    odd = size - 1 + size % 2
    partners = (np.arange(odd)[:, None] - np.arange(odd)) % odd
    if odd < size:
        alone = partners == np.arange(odd)
        partners = np.column_stack([np.where(alone, odd, partners), alone.argmax(1)])
    return partners.astype(np.int32)


@jax.jit
def _jacobi(matrix: Array) -> tuple[Array, Array]:
    """Give the results of `eigh` by Jacobi's method, which rotates disjoint pairs at once."""
    index = np.arange(len(matrix), dtype=np.int32)
    unit = jnp.maximum(jnp.abs(matrix).max(), tiny(matrix))

    def rotate(state: tuple[Array, Array], partner: Array) -> tuple[tuple[Array, Array], None]:
        work, vectors = state
        side, diagonal = jnp.sign(partner - index).astype(unit.dtype), jnp.diagonal(work)
        off = 2 * work[jnp.minimum(index, partner), jnp.maximum(index, partner)]
        gap = (diagonal[partner] - diagonal) * side
        reach = jnp.maximum(jnp.abs(gap) + jnp.hypot(gap, off), tiny(gap))
        tangent = side * jnp.where(gap < 0, -off, off) / reach
        cosine = 1 / jnp.sqrt(1 + tangent * tangent)

        def turn(columns: Array) -> Array:
            return cosine * (columns - tangent * columns[:, partner])

        zeroed = (partner[:, None] == index) & (side != 0)
        return (jnp.where(zeroed, 0, turn(turn(work).T)), turn(vectors)), None

    def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
        sweeps, work, _ = state
        largest = jnp.abs(jnp.where(index[:, None] == index, 0, work)).max()
        return (sweeps < MOST_SWEEPS) & (largest > epsilon(work) ** 1.5)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sweeps = state[0] + 1
        (work, vectors), _ = lax.scan(rotate, state[1:], jnp.asarray(_rounds(len(matrix))))
        return sweeps, work, vectors

    start = jnp.int32(0), matrix / unit, jnp.eye(len(matrix), dtype=matrix.dtype)
    _, work, vectors = lax.while_loop(is_unfinished, sweep, start)
    order = jnp.argsort(jnp.diagonal(work))
    return jnp.diagonal(work)[order] * unit, vectors[:, order]


def _lapack_eigh(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matrix)
    return values, vectors


def _eigh_in_a_stack(matrix: Array) -> tuple[Array, Array]:
    if len(matrix) > LARGEST_FOR_JACOBI and on_cpu(matrix):
        return sequential_vmap(_lapack_eigh)(matrix)
    return _jacobi((matrix + matrix.T) / 2)


@_when_stacked(_eigh_in_a_stack)
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Give the eigenvalues, smallest first, and the eigenvectors, whose signs are arbitrary."""
    return _lapack_eigh(matrix)


def tied(values: Array) -> Array:
    """Tell for each pair of a matrix's eigenvalues whether they are equal, to within rounding."""
    sizes = jnp.abs(values)
    allowed = epsilon(values) ** 0.6 * (sizes[:, None] + sizes) + 10 * epsilon(values) * sizes.max()
    return jnp.abs(values[:, None] - values) <= allowed


@jax.custom_jvp
def differentiable_eigh(matrix: Array) -> tuple[Array, Array]:
    """Give `eigh` with a derivative, in which the eigenvectors of equal values do not mix."""
    return eigh(matrix)


@differentiable_eigh.defjvp
@own_settings()
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    values, vectors = differentiable_eigh(*primals)
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    gaps = jnp.where(tied(values), jnp.inf, values - values[:, None])
    return (values, vectors), (jnp.diagonal(change), vectors @ (change / gaps))


@jax.jit
def eliminate(matrix: Array) -> Array:
    """Give `inverse_root` by Gaussian elimination in plain arithmetic, which has derivatives."""
    index = np.arange(len(matrix), dtype=np.int32)

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        upper, lower = state  # At every step, lower @ matrix = upper.
        multiples = jnp.where(index > j, upper[:, j] / upper[j, j], 0)[:, None]
        return upper - multiples * upper[j], lower - multiples * lower[j]

    start = matrix, jnp.eye(len(matrix), dtype=matrix.dtype)
    upper, lower = lax.fori_loop(np.int32(0), np.int32(len(matrix) - 1), step, start)
    return lower.T / jnp.sqrt(jnp.diagonal(upper))


@_when_stacked(eliminate)
def inverse_root(matrix: Array) -> Array:
    """Give the upper triangle P for which P P' = matrix^-1, for a positive definite matrix."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(root, identity, left_side=True, lower=True).T


@_when_stacked(lambda matrix: jnp.tril(matrix @ eliminate(matrix)))
def cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def matrix_function(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """Apply the function to the eigenvalues of a symmetric matrix. This has no derivative."""
    values, vectors = eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def rounding_level(values: Array) -> Array:
    """Give the size below which one of a matrix's eigenvalues cannot be told from 0."""
    return 4 * len(values) ** 0.5 * epsilon(values) * jnp.abs(values).max()


def _root_of(values: Array) -> Array:
    return jnp.sqrt(jnp.where(values > rounding_level(values), values, 0))


@jax.custom_jvp
def symmetric_root(matrix: Array) -> Array:
    """Give the symmetric square root of a positive semi-definite matrix."""
    return matrix_function(matrix, _root_of)


@symmetric_root.defjvp
@own_settings()
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eigh(last_derivative(*primals))
    sums = _root_of(values)[:, None] + _root_of(values)
    change = vectors.T @ tangents[0] @ vectors / jnp.where(sums > 0, sums, jnp.inf)
    return symmetric_root(*primals), vectors @ change @ vectors.T


@jax.custom_jvp
def positive_part(matrix: Array) -> Array:
    """Set the matrix's negative eigenvalues to 0. This is differentiable at repeated ones too."""
    return matrix_function(matrix, lambda values: jnp.maximum(values, 0))


@positive_part.defjvp
@own_settings()
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eigh(*primals)
    clipped, sizes = jnp.maximum(values, 0), jnp.abs(values)
    # These are the divided differences of max(x, 0), in a form that allows equal values.
    slopes = (clipped[:, None] + clipped) / jnp.maximum(sizes[:, None] + sizes, tiny(values))
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return (vectors * clipped) @ vectors.T, change
