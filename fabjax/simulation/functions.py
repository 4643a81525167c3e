"""This module identifies a function of the user's by what it computes.

Python compares functions by identity, which misses a change in a global or a captured value.
"""

import contextlib
import dataclasses
import functools
import hashlib
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from fabjax.config import host_settings
from fabjax.errors import InputError


@functools.cache
def _user_context() -> Any:
    """Give a context whose value JAX adds to the key under which it caches a trace.

    It is made only once a user's function needs it, since making it causes every `jit` to trace
    anew. The interface is experimental. Without it a function that the user has jitted keeps its
    first trace, as it does anywhere else in JAX.
    """
    make = getattr(jax, "make_user_context", None)
    return make() if make else contextlib.nullcontext


def _traced_for(name: str) -> Any:
    """Give a context in which JAX traces a user's inner functions again, once for each new name.

    JAX caches the traces of the functions that the user's `jit`s and loops call, so it would
    otherwise miss a change in their globals.
    """
    return _user_context()(name)


class Call(NamedTuple):
    """This describes one way in which a sweep calls a function."""

    args: tuple[Any, ...]
    returns: tuple[Any, ...]
    """The function must return one of these shapes. If there are none, it may return any."""


def shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """This wrapper equals any other that computes the same, so it can key a compiled program."""

    function: Callable[..., Any] = dataclasses.field(compare=False)
    calls: Sequence[Call] = dataclasses.field(compare=False)
    dtype: str
    digest: str
    host_code: int | None
    """This is the function's `id` if it calls back into Python, which no digest can see."""

    def __call__(self, *args: Any) -> Any:
        with _traced_for(self.digest):
            return self.function(*args)


def identify(
    title: str, function: Callable[..., Any], calls: Sequence[Call], dtype: str
) -> UserFunction:
    """Check that the function traces and returns the right shapes, and digest its programs."""
    _user_context()  # It must not be made in the middle of a trace.
    digest, calls_back = hashlib.sha256(), False
    for args, returns in calls:
        try:
            with host_settings(dtype):
                traced = _trace(function, args)
                lowered = _lower(traced)
        except Exception as error:
            cause = str(error).partition("\n")[0]
            message = f"The {title} must be a function that JAX can trace: {cause}"
            raise InputError(message) from error
        returned = returns and jax.tree.map(lambda leaf: leaf.shape, lowered.out_info)
        if returns and returned not in returns:
            raise InputError(
                f"The {title} must return an array of shape {returns[0]}, not {returned}."
            )
        text = lowered.as_text(debug_info=False)
        digest.update(text.encode())
        calls_back |= "callback" in text
        if "jax.const" in text:  # JAX has moved large constants out of the text.
            for constant in _constants(traced.jaxpr):
                digest.update(_as_bytes(constant))
    host_code = id(function) if calls_back else None
    return UserFunction(function, calls, dtype, digest.hexdigest(), host_code)


def _trace(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    # This wrapper is new each time, so JAX has no trace of it. Its name is part of stored digests.
    def call(*args: Any) -> Any:
        with _traced_for(uuid.uuid4().hex):
            return function(*args)

    return jax.jit(call).trace(*args)


def _lower(traced: Any) -> Any:
    """Lower for the CPU if possible, so that machines with different devices agree on a digest."""
    try:
        return traced.lower(lowering_platforms=("cpu",))
    except Exception:  # The function may hold a kernel that is written for one accelerator.
        return traced.lower()


def _constants(item: Any) -> Iterator[Any]:
    """Yield the values that a program captures, and those that the programs inside it capture."""
    if isinstance(item, tuple | list):
        for each in item:
            yield from _constants(each)
    elif hasattr(item, "eqns"):
        yield from getattr(item, "consts", ())
        program = getattr(item, "jaxpr", item)
        atoms = [*program.outvars, *(atom for step in program.eqns for atom in step.invars)]
        yield from (atom.val for atom in atoms if hasattr(atom, "val"))
        yield from _constants([list(step.params.values()) for step in program.eqns])


def _as_bytes(constant: Any) -> bytes:
    if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()
