"""The fixed rule's lines, made in blocks from evenly spaced points.

The points are a lattice in the unit cube: point i is i * generator / count, plus a shift, modulo 1.
A random shift makes each point uniform, so every copy of the lattice gives an unbiased answer, and
the variation between copies gives a standard error.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.null.rays import Boundary, Chords, solve_chords
from fabjax.core.null.rule.proposal import Aim, Proposal, draw_lines
from fabjax.core.numerics.elementary import normal_quantiles
from fabjax.core.score.scores import Score
from fabjax.tree_utils import Tree

POINTS = 256
"""One copy of the lattice has this many points. Each gives a line, and so two rays."""
COPIES = 8
"""At least this many copies are taken. Their variation gives the standard error."""


LEVELS = 2**13
"""A coordinate takes this many values, so that its normal quantile can be looked up."""
FIRST_IMPORTANCE = 12.0
"""The first coordinate has this weight in the choice of a lattice. The j-th has this over j."""


class Lines(NamedTuple):
    directions: Array
    log_weights: Array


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


def copies_at_once(score: Score) -> int:
    """Give the copies in a block: few enough to keep arrays small, and the same on any device."""
    size, components = score.pull.shape
    return 1 if components > 16 else 4 if size > 12 else COPIES


def block_of_lines(
    score: Score, proposal: Proposal, key: Array, block: Array, at_once: int, joined: int = 1
) -> Lines:
    """Give the lines of a block, which holds `at_once` copies of the lattice.

    Each run of `joined` copies has one shift, and together they make one finer lattice.
    """
    size, dtype = len(score.pull), score.pull.dtype

    def shift(copy: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, copy // joined), (size,), jnp.uint32)

    copies = block * at_once + np.arange(at_once, dtype=np.int32)
    whole = _lattice(size, POINTS * joined)
    starts = jax.vmap(shift, out_axes=1)(copies)
    starts += whole[:, 1:2] * (copies % joined).astype(jnp.uint32)
    bits = (starts[:, :, None] + whole[:, None, ::joined]).reshape(size, -1)
    levels = jnp.asarray(normal_quantiles(LEVELS), dtype)
    uniform = ((bits[0] >> 9).astype(dtype) + 0.5) / 2**23
    normal = levels.at[bits[1:] // (2**32 // LEVELS)].get(mode="promise_in_bounds")
    return Lines(*draw_lines(proposal, score.rank, uniform, normal))


def over_blocks(add: Callable[[Array, Array, Tree], Tree], blocks: Array, start: Tree) -> Tree:
    """Call `add(block, weight, sums)` for each block, and give the last sums.

    The number of `blocks` may be fractional. The last one then counts in part, so that the result
    does not jump.
    """

    def step(block: Array, sums: Tree) -> Tree:
        return add(block, jnp.minimum(blocks - block.astype(blocks.dtype), 1), sums)

    return lax.fori_loop(0, jnp.ceil(blocks).astype(jnp.int32), step, start)


def find_edge(
    score: Score, threshold: Array, aim: Aim | None, chords: Chords, tolerance: float = 1e-3
) -> Boundary:
    """Find where the chords cross the region's edge, without derivatives.

    With no residual degrees of freedom only the ends of a line have any mass, so no search is made.
    """
    longest = jnp.where(score.residual_df > 0, 2 * chords.half, 0)
    problem = lax.stop_gradient((score, threshold, chords, longest))
    return solve_chords(*problem, tolerance, aim and aim.members.tangent)
