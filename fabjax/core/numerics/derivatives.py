"""These small tools serve the rules that give derivatives through roots and loops."""

from typing import Any

import jax
from jax import Array


@jax.custom_jvp
def with_tangent(value: Array, carrier: Array) -> Array:
    """Give `value`, with the derivative of `carrier`, which is computed only for a derivative."""
    return value


@with_tangent.defjvp
def _with_tangent_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return with_tangent(*primals), tangents[1]


@jax.custom_jvp
def last_derivative(tree: Any) -> Any:
    """Mark the inputs of a derivative rule that must not itself be differentiated."""
    return tree


@last_derivative.defjvp
def _refuse_another(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Fits have first derivatives only. P-values, critical values and power have first and "
        "second derivatives only."
    )


@jax.custom_jvp
def first_order_only(tree: Any) -> Any:
    """Mark the inputs of a computation whose first derivatives are right, but no others."""
    return tree


@first_order_only.defjvp
def _first_order_jvp(primals: tuple[Any], tangents: tuple[Any]) -> Any:
    return last_derivative(*primals), *tangents
