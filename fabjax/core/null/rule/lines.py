"""This module makes the fixed rule's lines in blocks, and finds where they cross the edge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.null.chords import Chords
from fabjax.core.null.rays import Boundary, solve_chords
from fabjax.core.null.rule.lattice import shifted_lattices
from fabjax.core.null.rule.proposal import (
    Aim,
    Proposal,
    draw_lines,
)
from fabjax.core.score.height import Score

POINTS = 256
"""One copy of the lattice has this many points. Each gives a line, and so two rays."""
COPIES = 8
"""At least this many copies are taken. Their variation gives the standard error."""


class Lines(NamedTuple):
    directions: Array
    log_weights: Array


def copies_at_once(score: Score) -> int:
    """Give the copies in a block: few enough to keep arrays small, and the same on any device."""
    size, components = score.pull.shape
    return 1 if components > 16 else 4 if size > 12 else COPIES


def block_of_lines(
    score: Score, proposal: Proposal, key: Array, block: Array, at_once: int, joined: int = 1
) -> Lines:
    pieces = block * at_once + np.arange(at_once, dtype=np.int32)
    points = shifted_lattices(key, pieces, len(score.pull), POINTS, score.pull.dtype, joined)
    return Lines(*draw_lines(proposal, score.rank, points))


def over_blocks(add: Callable[[Array, Array, Any], Any], blocks: Array, start: Any) -> Any:
    """Call `add(block, weight, sums)` for each block, and give the last sums.

    The number of `blocks` may be fractional. The last one then counts in part, so that the result
    does not jump.
    """

    def step(block: Array, sums: Any) -> Any:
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
