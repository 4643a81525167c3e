"""A root in one variable, by Anderson and Bjorck's form of regula falsi.

`secant` and `narrowed` take NumPy or JAX arrays, so that a loop on the host and a compiled one can
share them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fabjax.tree_utils import namespace
from fabjax.type_hints import NumPyOrJax

SECANT_STEPS = 13
"""After so many steps the bracket is halved instead, since only that closes in on a jump."""
MOST_STEPS = 60
"""The limit on the steps that look for a change of sign, and on those that close in on it."""


class Bracket(NamedTuple):
    """Two points, usually on either side of a root, with the function's values."""

    older: NumPyOrJax
    newer: NumPyOrJax
    at_older: NumPyOrJax  # Shrinks while the older point stays, which draws the next trial to it.
    at_newer: NumPyOrJax


def secant(bracket: Bracket) -> NumPyOrJax:
    """Give the root of the straight line through the two points."""
    older, newer, at_older, at_newer = bracket
    return newer - at_newer * (newer - older) / (at_newer - at_older)


def narrowed(bracket: Bracket, trial: NumPyOrJax, value: NumPyOrJax) -> Bracket:
    """Give the bracket after the function has been found to take this `value` at `trial`."""
    xp, at_newer = namespace(bracket, value), bracket.at_newer
    crossed = (value > 0) != (at_newer > 0)
    damping = 1 - value / xp.where(at_newer == 0, 1, at_newer)
    damped = bracket.at_older * xp.where(damping > 0, damping, 0.5)
    older = xp.where(crossed, bracket.newer, bracket.older)
    return Bracket(older, trial, xp.where(crossed, at_newer, damped), value)


class _Search(NamedTuple):
    bracket: Bracket
    outward_steps: Array
    inward_steps: Array
    first_width: Array  # The bracket's width when it first held a change of sign.


def _is_open(bracket: Bracket) -> NumPyOrJax:
    """Tell whether both values have one sign, so that the bracket is not known to hold a root."""
    return (bracket.at_older > 0) == (bracket.at_newer > 0)


def find_root(
    function: Callable[[Array], Array], start: Bracket, tolerance: float, needed: Array
) -> Array:
    """Give a point at which the function changes sign. It has no derivative.

    If both starting values have one sign, the search first goes on beyond `start.newer`, and the
    result is infinite if it finds no change. It ends when the function is within `tolerance` of 0,
    or the bracket has shrunk to that share of its width.
    """

    def width(bracket: Bracket) -> Array:
        return jnp.abs(bracket.newer - bracket.older)

    def is_unfinished(search: _Search) -> Array:
        bracket = search.bracket
        wide = width(bracket) > tolerance * search.first_width
        closing = (jnp.abs(bracket.at_newer) > tolerance) & wide
        steps = jnp.maximum(search.outward_steps, search.inward_steps)
        return needed & (steps < MOST_STEPS) & (_is_open(bracket) | closing)

    def step(search: _Search) -> _Search:
        bracket, outwards = search.bracket, _is_open(search.bracket)
        middle = (bracket.older + bracket.newer) / 2
        inside = jnp.where(search.inward_steps < SECANT_STEPS, secant(bracket), middle)
        trial = jnp.where(outwards, bracket.newer + 3 * (bracket.newer - bracket.older), inside)
        following = narrowed(bracket, trial, function(trial))
        # On the way out, the older value only has to keep its sign.
        at_older = jnp.where(_is_open(following), bracket.at_older, following.at_older)
        return _Search(
            following._replace(at_older=at_older),
            search.outward_steps + outwards.astype(jnp.int32),
            search.inward_steps + (~outwards).astype(jnp.int32),
            jnp.where(outwards, width(following), search.first_width),
        )

    first = _Search(start, jnp.int32(0), jnp.int32(0), width(start))
    end = lax.while_loop(is_unfinished, step, first).bracket
    return jnp.where(_is_open(end), jnp.sign(end.newer - end.older) * jnp.inf, end.newer)
