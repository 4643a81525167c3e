"""A user's `jax.pure_callback`, rewritten to work wherever a sweep puts it.

XLA may call back on a thread of its own. A sweep turns float64 on for its own threads alone, so
JAX would round the callback's arguments there, and refuse its results. Numbers of 64 bits therefore
cross over as pairs of 32. A callback that does not say how it is vmapped is also called in a loop.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

LONG = ("float64", "int64", "uint64")


def _in_halves(step: Any, *args: Array) -> list[Array]:
    """Compute what this step of a program, which is a callback, would."""
    types, results = [arg.dtype for arg in args], [variable.aval for variable in step.outvars]
    with_float64 = bool(jax.config.jax_enable_x64)

    def whole(halves: Array, dtype: np.dtype) -> ArrayLike:
        return np.array(halves, order="C").view(dtype)[..., 0] if dtype.name in LONG else halves

    def halved(value: ArrayLike, dtype: np.dtype) -> np.ndarray:
        if (given := np.asarray(value).dtype).kind != dtype.kind:
            raise TypeError(f"It returned values of type {given}, and {dtype} was declared.")
        array = np.array(value, dtype, order="C")
        return array[..., None].view(np.uint32) if dtype.name in LONG else array

    def on_host(*halves: Array) -> list[np.ndarray]:
        with jax.enable_x64(with_float64):
            found = step.params["callback"](*jax.device_put([*map(whole, halves, types)]))
        return [halved(value, like.dtype) for value, like in zip(found, results, strict=True)]

    def split(array: Array) -> Array:
        return lax.bitcast_convert_type(array, np.uint32) if array.dtype.name in LONG else array

    shapes = [jax.eval_shape(split, jax.ShapeDtypeStruct(r.shape, r.dtype)) for r in results]
    method = step.params["vmap_method"] or "sequential"
    found = jax.pure_callback(on_host, shapes, *map(split, args), vmap_method=method)
    return [
        lax.bitcast_convert_type(each, like.dtype) if like.dtype.name in LONG else each
        for each, like in zip(found, results, strict=True)
    ]


def _rewritten(item: Any) -> Any:
    """Replace each callback in a traced program, or in a step's parameter that holds programs."""
    if type(item) is tuple:
        return tuple(map(_rewritten, item))
    if not hasattr(item, "eqns"):
        return item
    if (inner := getattr(item, "jaxpr", item)) is not item:
        return item.replace(jaxpr=_rewritten(inner))
    steps = []
    for step in item.eqns:
        if step.primitive.name == "pure_callback":
            safe = jax.jit(functools.partial(_in_halves, step))
            (call,) = jax.make_jaxpr(safe)(*(atom.aval for atom in step.invars)).eqns
            steps.append(step.replace(primitive=call.primitive, params=call.params))
        else:
            steps.append(step.replace(params={k: _rewritten(v) for k, v in step.params.items()}))
    return item.replace(eqns=steps)


def with_safe_callbacks(function: Callable[..., Any]) -> Callable[..., Any]:
    # This import makes every `jit` trace anew, so it waits until it is needed.
    from jax.extend.core import jaxpr_as_fun

    def call(*args: Any) -> Any:
        program, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(_rewritten(program))())

    return call
