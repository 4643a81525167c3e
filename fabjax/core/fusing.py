"""Where XLA's fused loops begin and end. None of these functions changes a value.

On a CPU each distinct loop takes about as long to compile, whatever it holds, so fewer are better.
But work that several loops need is repeated in each, unless it has a loop of its own.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_jvp
def _divided_by_one(x: Array) -> Array:
    return lax.div(x, lax.select(lax.eq(x, x), lax.full_like(x, 1), lax.full_like(x, 2)))


_divided_by_one.defjvps(lambda tangent, *_: tangent)


@jax.jit
def settle(x: Array) -> Array:
    """x, computed once. XLA repeats cheap arithmetic in every consumer, but never a division.

    It does undo this one where the result is itself a divisor. There, use `apart`.
    """
    return _divided_by_one(x)


def decided(condition: Array) -> Array:
    """`settle` for a condition, which XLA would work out again in each choice that it makes."""
    return settle(condition.astype(jnp.float32)) > 0


def inline(x: Array) -> Array:
    """x, the result of a dear operation that is used several times, within its users' loop.

    Otherwise XLA gives loops of their own to the values that lead both to x and around it.
    """
    bits = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, bits.nexp, bits.nmant)


def apart(tree: Any) -> Any:
    """Keeps XLA from merging the work on either side, so that equal pieces compile only once."""
    return lax.optimization_barrier(jax.tree.map(settle, tree))


def held_in(tree: Any, state: Any) -> Any:
    """`tree`, for the body of a loop with this state, where the work on it then stays.

    XLA would lift that work out of nested loops level by level, and simplify the whole program
    at each.
    """
    return lax.optimization_barrier((tree, state))[0]


def together(*arrays: Any) -> Array:
    """Arrays of one shape, stacked and computed in one loop. XLA compiles a loop for each array.

    They take the type of the first.
    """
    return lax.optimization_barrier(jnp.stack(arrays, dtype=arrays[0].dtype))


def in_rows(x: Array) -> Array:
    """x in a shape that XLA reduces in one loop. It takes three for an axis longer than 32."""
    shape = [x.size]
    while shape[0] > 32 and shape[0] % 32 == 0:
        shape[:1] = shape[0] // 32, 32
    return lax.optimization_barrier(x.reshape(shape))
