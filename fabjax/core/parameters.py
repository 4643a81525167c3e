"""These helpers make the priors and the variance models into pytrees of parameters."""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Record = TypeVar("Record", bound=type)


def parameter_names(record: Any) -> list[str]:
    """Name the fields of a dataclass that hold arrays, which are those not marked as static."""
    return [field.name for field in dataclasses.fields(record) if not field.metadata.get("static")]


def register_parameters(cls: Record) -> Record:
    """Register a frozen dataclass as a pytree that is rebuilt from any leaves, as a dict is.

    `jax.tree_util.register_dataclass` would call the constructor, which turns lists into arrays.
    The static data are () as they are there, since a sweep's stored digest prints the structure.
    """
    names = parameter_names(cls)

    def flatten(record: Any) -> tuple[list[Any], tuple[()]]:
        return [getattr(record, name) for name in names], ()

    def flatten_with_keys(record: Any) -> tuple[list[Any], tuple[()]]:
        return [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in names], ()

    def unflatten(_: tuple[()], children: Iterable[Any]) -> Any:
        record: Any = object.__new__(cls)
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


def _as_floats(value: Any) -> Any:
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
