"""The small linear systems of a likelihood, at each node of each group.

A node is one value of sigma^2, and t is a typical sigma^2 divided by it. For a deviation d, the
likelihood needs some functions of M = (I + t cov)^-1 and w = M d.

Nodes and groups are the last two axes. XLA is slow on arrays with the axes of a matrix in front of
those, so many small matrices are taken entry by entry.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fabjax.backend.tuned import compute_once, log, product, summed, total
from fabjax.core.numerics.matrices import invert_shifted

BY_ENTRY = 3
"""Matrices of up to this many rows are taken by entry. Each entry is a kernel to compile."""
MANY_GROUPS = 256
"""With this many groups, that compilation pays even at a single node."""


class Solved(NamedTuple):
    log_det: Array
    """log det(I + t cov)."""
    distance: Array
    """d'w."""
    squared_norm: Array
    """w'w."""
    trace: Array
    """The trace of M."""
    sums: Callable[[Array, Array], tuple[Array, Array]]
    """Given a and b, the sums over nodes of a w and of a (b w w' - M)."""


def over_nodes(values: Array) -> Array:
    return summed(jnp.moveaxis(values, -2, 0))


def _in_arrays(cov: Array, deviation: Array, t: Array, once: Callable[[Array], Array]) -> Solved:
    precision, log_det = invert_shifted(cov[:, :, None] * t)
    w = once(product(precision, deviation[:, None, None])[:, 0])
    trace = total(jnp.stack([row[j] for j, row in enumerate(precision)]))

    def sums(a: Array, b: Array) -> tuple[Array, Array]:
        return over_nodes(a * w), once(over_nodes(a * (b * w[:, None] * w - precision)))

    return Solved(log_det, total(deviation[:, None] * w), total(w * w), trace, sums)


def _by_entry(cov: Array, deviation: Array, t: Array) -> Solved:
    """Solve by applying the sweep operator to the upper triangle, which ends as -M."""
    rows = range(len(cov))
    work = {(i, j): cov[i, j] * t + float(i == j) for i in rows for j in rows[i:]}
    det: Any = 1
    for swept in rows:
        column = [-1 if i == swept else work[min(i, swept), max(i, swept)] for i in rows]
        pivot = work[swept, swept]
        pivot = pivot + lax.stop_gradient(jnp.maximum(1 - pivot, 0))
        det, inverse = det * pivot, 1 / pivot
        work = {
            (i, j): (0 if swept in (i, j) else entry) - column[i] * (column[j] * inverse)
            for (i, j), entry in work.items()
        }

    def added(terms: Iterable[Array]) -> Array:
        return functools.reduce(jnp.add, terms)

    w = [-added(work[min(i, j), max(i, j)] * deviation[j] for j in rows) for i in rows]
    w = [compute_once(each) for each in w]

    def sums(a: Array, b: Array) -> tuple[Array, Array]:
        upper = {(i, j): over_nodes(a * (b * w[i] * w[j] + work[i, j])) for i, j in work}
        square = jnp.stack([upper[min(i, j), max(i, j)] for i in rows for j in rows])
        return jnp.stack([over_nodes(a * each) for each in w]), square.reshape(cov.shape)

    distance, squared_norm = (added(x[i] * w[i] for i in rows) for x in (deviation, w))
    return Solved(log(det), distance, squared_norm, -added(work[i, i] for i in rows), sums)


def solve(
    cov: Array, deviation: Array, t: Array, once: Callable[[Array], Array], repeated: bool = False
) -> Solved:
    """Solve each group's system at each node, by entry or in whole arrays.

    `cov` has shape (k, k, groups), and `once` marks what to compute only once. A system
    that is `repeated` for many fits counts as one of many groups.
    """
    many = len(t) > 1 or (len(cov) > 1 and (repeated or cov.shape[-1] >= MANY_GROUPS))
    if many and len(cov) <= BY_ENTRY:
        return _by_entry(cov, deviation, t)
    return _in_arrays(cov, deviation, t, once)
