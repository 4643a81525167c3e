"""Climbing to a maximum with optax's L-BFGS, and how that maximum moves with the data.

Both work in coordinates in which the information is about the identity.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.numerics.matrices import matrix_function
from fabjax.tree_utils import choose

MEMORY = 6
GOAL = {"float64": 1e-5, "float32": 3e-3}
"""The length of the gradient at which a fit ends: its distance to go, in standard errors."""
LAST_GAIN = 5
"""A late step cuts that distance about so many times."""


class Point(NamedTuple):
    height: Array
    downhill: Array
    """The gradient of -height."""
    sound: Array
    details: Any


class _Search(NamedTuple):
    step: Array
    x: Array
    trial: Array
    best: Point
    memory: Any


@functools.cache
def symmetric_basis(size: int) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices, of shape (size, size, count)."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((size, size, len(rows)))
    basis[rows, columns, np.arange(len(rows))] = np.where(rows == columns, 0.5, 0.5**0.5)
    return basis + basis.swapaxes(0, 1)


def ascend(
    evaluate: Callable[[Array], Point],
    stride: Callable[[Array], Array],
    zeros: Array,
    details: Any,
    steps: Array,
    goal: Array | float,
    memory: int = MEMORY,
    trusting: bool = False,
) -> tuple[Point, Array]:
    """The best point, and the x at which the climb ends. `evaluate` is compiled once.

    It starts at x = 0 and backtracks. A step is shortened until its `stride` is at most 1.
    `details` has the shapes of a point's. If `trusting`, a short step that should reach the goal
    ends the climb: x is then beyond the point, and only the point's gradient is scaled to suit.
    """
    import optax  # Here, so that a process that only loads programs is spared it.

    lbfgs = optax.scale_by_lbfgs(memory, scale_init_precond=False)
    rounding = 1e3 * jnp.finfo(zeros.dtype).eps

    def move(state: _Search, point: Point) -> _Search:
        gradient = point.downhill
        with jax.numpy_dtype_promotion("standard"):  # optax keeps some state in the widest float.
            direction, memory = lbfgs.update(gradient, state.memory, state.trial)
        direction = direction.astype(gradient.dtype)
        convex = (gradient - state.best.downhill) @ (state.trial - state.x) > 0
        fresh = ~convex & (state.step > 0) | (direction @ gradient <= 0)
        direction = jnp.where(fresh, gradient, direction)
        memory = memory._replace(weights_memory=jnp.where(fresh, 0, memory.weights_memory))
        direction = direction / jnp.maximum(stride(direction), 1)
        return _Search(state.step, state.trial, state.trial - direction, point, memory)

    def retry(state: _Search, _: Point) -> _Search:
        return state._replace(trial=state.x + 0.3 * (state.trial - state.x))

    def advance(state: _Search) -> _Search:
        point, last = evaluate(state.trial), state.best
        gradient = point.downhill
        gain, promised = point.height - last.height, last.downhill @ (state.x - state.trial)
        # Near the maximum the gain is lost in rounding, and only the gradient shows progress.
        level = (gain > -1e-6 - rounding * jnp.abs(point.height)) & (
            gradient @ gradient < last.downhill @ last.downhill
        )
        point = point._replace(sound=point.sound & jnp.isfinite(point.height + gradient.sum()))
        accepted = (state.step == 0) | point.sound & ((gain >= 1e-4 * promised) | level)
        return lax.cond(accepted, move, retry, state, point)._replace(step=state.step + 1)

    def one_short(state: _Search) -> Array:
        slope, step = state.best.downhill, state.trial - state.x
        return trusting & (jnp.maximum(slope @ slope, step @ step / 9) <= (LAST_GAIN * goal) ** 2)

    def unfinished(state: _Search) -> Array:
        slope = state.best.downhill
        far = (slope @ slope > goal**2) & ~one_short(state)
        return (state.step == 0) | (state.step < steps) & far

    blank = Point(zeros[0], zeros, jnp.array(False), details)
    start = _Search(jnp.int32(0), zeros, zeros, blank, lbfgs.init(zeros))
    end = lax.while_loop(unfinished, advance, start)
    further = end.best.downhill / LAST_GAIN, end.trial
    downhill, x = choose(one_short(end), further, (end.best.downhill, end.x))
    return end.best._replace(downhill=downhill), x


def shift_of_maximum(
    gradient: Callable[[Array, Any], Array], zeros: Array, data: Any, change: Any
) -> Array:
    """How far a maximum at x = 0 moves as the data change. Flat directions stay still."""
    curve = jax.linearize(lambda x: gradient(x, data), zeros)[1]
    hessian = lax.map(curve, jnp.eye(len(zeros), dtype=zeros.dtype))
    inverse = matrix_function(-hessian, lambda values: jnp.where(values > 1e-7, 1 / values, 0))
    return inverse @ jax.jvp(functools.partial(gradient, zeros), (data,), (change,))[1]
