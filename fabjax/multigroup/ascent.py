"""Finding a maximum with optax's L-BFGS, and how it moves with the data.

Both steps work in coordinates in which the Fisher information is about the identity.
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
"""A fit ends at this gradient length, which is its distance to go in standard errors."""
LAST_GAIN = 5
"""A step near the maximum divides that distance by about this factor."""


class Point(NamedTuple):
    """The objective's evaluation at one x."""

    objective: Array
    loss_gradient: Array
    """The gradient of minus the objective, since optax minimises."""
    valid: Array
    """False if the search must not accept the point."""
    details: Any
    """Whatever else the caller wants to know about the point."""


class _Search(NamedTuple):
    step: Array
    """The number of evaluations so far."""
    x: Array
    """The last accepted position, whose evaluation is `best`."""
    trial: Array
    """The position to evaluate next."""
    best: Point
    memory: Any
    """Optax's record of the past steps and gradients."""


@functools.cache
def symmetric_basis(size: int) -> np.ndarray:
    """Give an orthonormal basis of the symmetric matrices, of shape (size, size, count)."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((size, size, len(rows)))
    basis[rows, columns, np.arange(len(rows))] = np.where(rows == columns, 0.5, 0.5**0.5)
    return basis + basis.swapaxes(0, 1)


def ascend(
    evaluate: Callable[[Array], Point],
    step_size: Callable[[Array], Array],
    zeros: Array,
    details: Any,
    steps: Array | int,
    goal: Array | float,
    memory: int = MEMORY,
    trust_last_step: bool = False,
) -> tuple[Point, Array]:
    """Maximise from x = 0, and give the best point and the x at which the search ends.

    The line search backtracks, and a step is shortened until its `step_size` is at most 1.
    `evaluate` is compiled only once, so `details` must supply the shapes of a point's details.

    With `trust_last_step`, a short step that should reach the goal is taken without being
    evaluated. The final x then lies beyond the best point, and only that point's gradient is scaled
    to suit.
    """
    import optax  # A process that only loads compiled programs is spared this import.

    lbfgs = optax.scale_by_lbfgs(memory, scale_init_precond=False)
    rounding = 1e3 * jnp.finfo(zeros.dtype).eps

    def move(state: _Search, point: Point) -> _Search:
        gradient = point.loss_gradient
        with jax.numpy_dtype_promotion("standard"):  # optax keeps some state in the widest float.
            direction, memory = lbfgs.update(gradient, state.memory, state.trial)
        direction = direction.astype(gradient.dtype)
        convex = (gradient - state.best.loss_gradient) @ (state.trial - state.x) > 0
        restart = ~convex & (state.step > 0) | (direction @ gradient <= 0)
        direction = jnp.where(restart, gradient, direction)
        memory = memory._replace(weights_memory=jnp.where(restart, 0, memory.weights_memory))
        direction = direction / jnp.maximum(step_size(direction), 1)
        return _Search(state.step, state.trial, state.trial - direction, point, memory)

    def retry(state: _Search, _: Point) -> _Search:
        return state._replace(trial=state.x + 0.3 * (state.trial - state.x))

    def advance(state: _Search) -> _Search:
        point, last = evaluate(state.trial), state.best
        gradient = point.loss_gradient
        gain = point.objective - last.objective
        promised = last.loss_gradient @ (state.x - state.trial)
        # Near the maximum the gain is lost in rounding, and only the gradient shows progress.
        flatter = (gain > -1e-6 - rounding * jnp.abs(point.objective)) & (
            gradient @ gradient < last.loss_gradient @ last.loss_gradient
        )
        point = point._replace(valid=point.valid & jnp.isfinite(point.objective + gradient.sum()))
        accepted = (state.step == 0) | point.valid & ((gain >= 1e-4 * promised) | flatter)
        return lax.cond(accepted, move, retry, state, point)._replace(step=state.step + 1)

    def one_step_left(state: _Search) -> Array:
        slope, step = state.best.loss_gradient, state.trial - state.x
        return trust_last_step & (
            jnp.maximum(slope @ slope, step @ step / 9) <= (LAST_GAIN * goal) ** 2
        )

    def unfinished(state: _Search) -> Array:
        slope = state.best.loss_gradient
        far = (slope @ slope > goal**2) & ~one_step_left(state)
        return (state.step == 0) | (state.step < steps) & far

    blank = Point(zeros[0], zeros, jnp.array(False), details)
    start = _Search(jnp.int32(0), zeros, zeros, blank, lbfgs.init(zeros))
    end = lax.while_loop(unfinished, advance, start)
    further = end.best.loss_gradient / LAST_GAIN, end.trial
    loss_gradient, x = choose(one_step_left(end), further, (end.best.loss_gradient, end.x))
    return end.best._replace(loss_gradient=loss_gradient), x


def shift_of_maximum(
    gradient: Callable[[Array, Any], Array], zeros: Array, data: Any, change: Any
) -> Array:
    """Give the shift of a maximum at x = 0 as the data change. Flat directions stay still."""
    hessian_times = jax.linearize(lambda x: gradient(x, data), zeros)[1]
    hessian = lax.map(hessian_times, jnp.eye(len(zeros), dtype=zeros.dtype))
    inverse = matrix_function(-hessian, lambda values: jnp.where(values > 1e-7, 1 / values, 0))
    return inverse @ jax.jvp(functools.partial(gradient, zeros), (data,), (change,))[1]
