"""Nodes on the sphere of directions, along the meridians of a stretched frame.

A ray's mass has a kink where the acceptance region meets the unit sphere. Each meridian is cut
at up to three such places, and its nodes crowd towards the cuts, which restores fast convergence.
The position on a meridian is t in [0, 1], a rational stand-in for the polar angle.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import compute_once, rsqrt, stack_once, total, weighted_total
from fabjax.core.score.height import linear

MERIDIANS = 16
NODES = 24
CUTS = 3
EDGE_PRECISION = 2e-5
"""The edge of the counted rays is a jump, so it can only be bracketed, to this width in t."""
MOST_PASSES = 10
"""This many passes narrow a bracket a billionfold, and the cuts' error is then negligible."""
CLOSED_SHARE = 0.06
"""Stretches that end accepted hold no rejected mass, and get only a few nodes to make sure."""


class Frame(NamedTuple):
    """A direction is `axes @ v`, normalised, for a unit vector v whose pole is its first axis."""

    axes: Array
    volume: Array


class Directions(NamedTuple):
    """The directions of rays at some positions t on the meridians."""

    plain: Array  # `length` times v, the direction before the frame stretches it.
    length: Array
    unit: Array  # The ray's direction, as a unit vector.
    density: Array  # The uniform distribution's density in t, per meridian.


class Cuts(NamedTuple):
    """The cuts, in the shape (CUTS, MERIDIANS). One that is not needed lies at t = 1."""

    position: Array
    slope: Array
    """The size of the score's derivative in t, or 0 if it does not cross the threshold."""
    open_ends: Array
    """The first row tells whether the rays of the first stretch end rejected, and the second
    whether those of the last stretch may. The stretches between them alternate."""


def meridians_through(frame: Frame, equator: Array) -> Array:
    """Give each meridian's v on the equator and `axes @ v`, shaped (2, 3, repeats, MERIDIANS).

    The repeats let directions be flat. XLA would unroll a last axis as short as the meridians'.
    There are enough for a scan, which has the most points.
    """
    both = stack_once(equator, linear(frame.axes.T, equator))
    return compute_once(jnp.broadcast_to(both[:, :, None], (2, 3, NODES + 2 * CUTS, MERIDIANS)))


def directions(frame: Frame, rank: Array, meridians: Array, t: Array) -> Directions:
    bulge, polar = 2 * t * (1 - t), 1 - 2 * t
    poles = jnp.asarray([1, 0, 0], t.dtype), frame.axes[:, 0]
    plain, stretched = (
        pole[:, None] * polar + meridians[j, :, : len(t) // MERIDIANS].reshape(3, -1) * bulge
        for j, pole in enumerate(poles)
    )
    shrink = rsqrt(total(stretched**2))
    measure = jnp.where(rank > 2, bulge * shrink, 2 / math.pi) * (1 - bulge)
    density = frame.volume * shrink * shrink * measure
    return Directions(plain, 1 - bulge, compute_once(stretched * shrink), density)


def find_cuts(
    at_end: Callable[[Array], tuple[Array, Array]], like: Array, needed: Array, precision: Array
) -> Cuts:
    """Scan each meridian, then narrow its brackets eightfold or more in each pass.

    `at_end(t)` gives the score less the threshold where rays leave the ball, and which rays count.
    """
    each = NODES // CUTS
    fractions = np.linspace(0, 1, each + 2, dtype=like.dtype)[None, :, None]
    index = np.arange(CUTS, dtype=like.dtype)[:, None]

    # A cut lies between t = low and t = high, where the excess is `before` and `after`. These and
    # the open ends are the rows of one array.
    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        passes, (low, high, _, _, open_ends) = state
        t = compute_once(low[:, None] + (high - low)[:, None] * fractions)
        excess, counted = at_end(t)
        seen = stack_once(t, excess, counted)
        _, excess, counted = seen
        is_open = (excess >= 0) & (counted > 0)
        changes = (is_open[:, 1:] != is_open[:, :-1]).reshape(-1, MERIDIANS)
        # The brackets lie in order, so the j-th change of all of them is the j-th cut.
        order = weighted_total(np.tri(len(changes)), changes.astype(t.dtype))
        place = (order[:, None] <= index).sum(0, dtype=jnp.int32)
        place = place + sum((place >= (each + 1) * j).astype(jnp.int32) for j in range(1, CUTS))
        neighbours = np.arange(2 * MERIDIANS, dtype=np.int32).reshape(2, 1, MERIDIANS)
        places = place * MERIDIANS + neighbours
        ends = jnp.take(seen.ravel(), jnp.concatenate([places, places + t.size]), mode="clip")
        ends = jnp.where(order[-1] > index, ends, np.array([1, 1, 0, 0], t.dtype)[:, None, None])
        # A mixture can have more changes than there are cuts, and the last stretch then holds them.
        opens = jnp.where(index == 0, is_open[0, 0], is_open[-1, -1] | (order[-1] > CUTS))
        open_ends = jnp.where(passes == 0, opens, open_ends)
        return passes + 1, jnp.concatenate([ends, open_ends[None]])

    def too_wide(state: tuple[Array, Array]) -> Array:
        passes, (low, high, before, after, _) = state
        crosses = (before >= 0) != (after >= 0)
        allowed = jnp.where(crosses, precision * jnp.minimum(high, 1 - low), EDGE_PRECISION)
        return (passes < MOST_PASSES) & (high - low > allowed).any()

    start = np.ones((5, CUTS, MERIDIANS), like.dtype)
    start[:2] = index / CUTS, (index + 1) / CUTS
    state = jnp.int32(0), jnp.where(needed, start, 1)
    _, (low, high, before, after, open_ends) = lax.while_loop(too_wide, narrow, state)
    crosses = (before >= 0) != (after >= 0)
    fraction = jnp.where(crosses, before / (before - after), 0.5)
    slope = jnp.where(crosses, jnp.abs(after - before) / (high - low), 0)
    return Cuts(compute_once(low + fraction * (high - low)), slope, open_ends[:2] > 0)


def place_nodes(cuts: Cuts, shift: Array, all_open: Array, kinked: Array) -> Array:
    """Give the nodes t and their weights, in the shape (2, NODES, MERIDIANS)."""
    zero = jnp.zeros_like(shift)
    edges = [zero, *cuts.position, zero + 1]
    lengths = [edges[j + 1] - edges[j] for j in range(CUTS + 1)]
    opens = [*(cuts.open_ends[0] ^ bool(j % 2) for j in range(CUTS)), cuts.open_ends[1]]
    claims = [
        jnp.where(all_open | is_open, 1, CLOSED_SHARE + zero) * jnp.sign(length)
        for is_open, length in zip(opens, lengths, strict=True)
    ]
    claimed = sum(claims)
    grid = (np.arange(NODES, dtype=shift.dtype)[:, None] + shift) / NODES * claimed
    start, length, claim, passed, reached = zero, lengths[0], claims[0], zero, zero
    for j in range(1, CUTS + 1):
        reached = reached + claims[j - 1]
        here = (grid >= reached) & (claims[j] > 0)
        start, length = jnp.where(here, edges[j], start), jnp.where(here, lengths[j], length)
        claim, passed = jnp.where(here, claims[j], claim), jnp.where(here, reached, passed)
    x = (grid - passed) / claim
    bulge = x * (1 - x)
    crowded = jnp.where(kinked, x**3 * (10 + x * (6 * x - 15)), x * x * (3 - 2 * x))
    density = jnp.where(kinked, 30 * bulge**2, 6 * bulge)
    return stack_once(start + length * crowded, density * length * claimed / (claim * NODES))
