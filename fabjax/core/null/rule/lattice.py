"""The rule makes its directions from fixed, evenly spaced points.

They are a lattice in the unit cube: point i is i * generator / count, plus a shift, modulo 1. A
random shift makes each point uniform, so every copy of the lattice gives an unbiased answer, and
the variation between copies gives a standard error.
"""

import functools
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

LEVELS = 2**13
"""A coordinate takes this many values, so that its normal quantile can be looked up."""
FIRST_IMPORTANCE = 12.0
"""The first coordinate has this weight in the choice of a lattice. The j-th has this over j."""


class Points(NamedTuple):
    """The points lie on the last axis, one copy of the lattice after another."""

    uniform: Array
    """This is the first coordinate, which is uniform on (0, 1)."""
    normal: Array
    """These are the other coordinates, which are standard normal."""


@functools.cache
def _lattice(size: int, count: int) -> np.ndarray:
    """Give the points as fractions of 2^32.

    Each entry of the generator in turn makes the worst-case error for smooth integrands least.
    """
    candidates = np.outer(np.arange(1, count // 2, 2), np.arange(count)) % count
    kernels = (candidates / count - 0.5) ** 2 - 1 / 12
    product, chosen = np.ones(count), []
    for place in range(size):
        # Rounding settles ties in the same way on every machine.
        best = np.round(kernels @ product / product.mean(), 9).argmin()
        chosen.append(candidates[best])
        product *= 1 + FIRST_IMPORTANCE / (1 + place) * kernels[best]
    return (np.array(chosen) * (2**32 // count)).astype(np.uint32)


@functools.cache
def _normal_quantiles() -> np.ndarray:
    return np.vectorize(statistics.NormalDist().inv_cdf)((np.arange(LEVELS) + 0.5) / LEVELS)


def shifted_lattices(
    key: Array, pieces: Array, size: int, count: int, dtype: np.dtype, joined: int = 1
) -> Points:
    """Give the numbered `pieces`, each a lattice of `count` points in `size` dimensions.

    Each run of `joined` pieces has one shift, and together they make one finer lattice.
    """

    def shift(piece: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, piece // joined), (size,), jnp.uint32)

    whole = _lattice(size, count * joined)
    starts = jax.vmap(shift, out_axes=1)(pieces)
    starts += whole[:, 1:2] * (pieces % joined).astype(jnp.uint32)
    bits = (starts[:, :, None] + whole[:, None, ::joined]).reshape(size, -1)
    quantiles = jnp.asarray(_normal_quantiles(), dtype)
    return Points(
        ((bits[0] >> 9).astype(dtype) + 0.5) / 2**23,
        quantiles.at[bits[1:] // (2**32 // LEVELS)].get(mode="promise_in_bounds"),
    )
