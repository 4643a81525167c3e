"""These two hints tell XLA's CPU compiler where a fused loop should end. Neither changes a value.

That compiler copies cheap arithmetic into every loop that uses its result. In a long chain, such as
a score and its slopes at many points, the copies multiply. An accelerator has arithmetic to spare
and gains from fusion, so it gets no hints. docs/benchmarks.md says what each hint is worth.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.backend.device import cpu_version


@jax.custom_jvp
def _divided_by_one(x: Array) -> Array:
    """Give x by a division that XLA cannot see through. It never copies a division."""
    return lax.div(x, lax.select(lax.eq(x, x), lax.full_like(x, 1), lax.full_like(x, 2)))


_divided_by_one.defjvps(lambda tangent, *_: tangent)


@jax.jit
def _each_divided_by_one(tree: Any) -> Any:
    return jax.tree.map(_divided_by_one, tree)


@cpu_version(_each_divided_by_one)
def compute_once(tree: Any) -> Any:
    """Give these float arrays back, and have a CPU store them for all their users."""
    return tree


def _stacked_behind_a_barrier(*arrays: Any) -> Array:
    """Without the barrier, XLA would undo the stack wherever a row of it is read."""
    return lax.optimization_barrier(jnp.stack(arrays, dtype=arrays[0].dtype))


@cpu_version(_stacked_behind_a_barrier)
def stack_once(*arrays: Any) -> Array:
    """Stack arrays in the type of the first, and have a CPU compute them all in one loop."""
    return jnp.stack(arrays, dtype=arrays[0].dtype)
