"""Tools for pytrees: records stacked on a leading axis, and dataclasses of parameters."""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


Record = TypeVar("Record", bound=type)


def namespace(*trees: object) -> ModuleType:
    """Give `jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_concrete(tree: object) -> bool:
    """Tell whether no leaf is traced, so that the values can be read."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def length(stacked: object) -> int:
    return len(jax.tree.leaves(stacked)[0])


def take(stacked: Tree, index: object) -> Tree:
    return jax.tree.map(lambda field: field[index], stacked)


def join(stacks: list[Tree]) -> Tree:
    return jax.tree.map(lambda *fields: namespace(fields).concatenate(fields), *stacks)


def repeated(tree: Tree, count: int) -> Tree:
    """Stack `count` copies of the record on a new leading axis."""
    xp = namespace(tree)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def choose(condition: ArrayLike, chosen: Tree, otherwise: object) -> Tree:
    """Apply `where` to every leaf, with the condition on the leading axes.

    `otherwise` is a record with the same structure as `chosen`, or one number for all the leaves.
    """
    xp = namespace(condition, chosen, otherwise)

    def pick(first: ArrayLike, second: object = otherwise) -> ArrayLike:
        trailing_axes = (None,) * (np.ndim(first) - np.ndim(condition))
        return xp.where(xp.asarray(condition)[(..., *trailing_axes)], first, second)

    return jax.tree.map(pick, chosen, *([] if isinstance(otherwise, int | float) else [otherwise]))


def all_finite(tree: object, leading: int = 0) -> Any:
    """Tell, for each entry on the first `leading` axes, whether all its values are finite."""
    xp, found = namespace(tree), True
    for leaf in jax.tree.leaves(tree):
        found &= xp.isfinite(leaf).all(tuple(range(leading, np.ndim(leaf))))
    return found


def parameter_names(record: Any) -> list[str]:
    """Name the fields of a dataclass that hold arrays, which are those not marked as static."""
    return [field.name for field in dataclasses.fields(record) if not field.metadata.get("static")]


def register_parameters(cls: Record) -> Record:
    """Register a frozen dataclass as a pytree that is rebuilt from any leaves, as a dict is.

    `jax.tree_util.register_dataclass` would call the constructor, which turns lists into arrays.
    The static data are () as they are there, since a sweep's stored digest prints the structure.
    """
    names = parameter_names(cls)

    def flatten(record: object) -> tuple[list, tuple[()]]:
        return [getattr(record, name) for name in names], ()

    def flatten_with_keys(record: object) -> tuple[list, tuple[()]]:
        return [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in names], ()

    def unflatten(_: tuple[()], children: Iterable[object]) -> object:
        record: object = object.__new__(cls)
        for name, child in zip(names, children, strict=True):
            object.__setattr__(record, name, child)
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


@functools.cache
def register_unless_done(cls: type) -> None:
    """Register a class of the user's, who may already have made it a pytree."""
    has_static_fields = len(parameter_names(cls)) < len(dataclasses.fields(cls))
    with contextlib.suppress(ValueError):
        (jax.tree_util.register_dataclass if has_static_fields else register_parameters)(cls)


def _as_floats(value: Any) -> object:
    if isinstance(value, list | tuple):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        value = jnp.asarray(value) if traced else np.asarray(value)
    if isinstance(value, numbers.Integral):
        return float(value)
    whole = isinstance(value, jax.Array | np.ndarray) and np.issubdtype(value.dtype, np.integer)
    return value.astype(float) if whole else value


def store_as_floats(record: object, *names: str) -> None:
    """Make a list one leaf, and make whole numbers floats, so that `grad` accepts them."""
    for name in names:
        object.__setattr__(record, name, _as_floats(getattr(record, name)))
