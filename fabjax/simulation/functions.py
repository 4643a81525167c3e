"""A function of the user's is identified by what it computes.

Python compares functions by identity, which misses a change in a global or a captured value. The
program that JAX makes of a function shows both, unless it calls back into Python.
"""

import contextlib
import dataclasses
import functools
import hashlib
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from fabjax.backend.device import as_cpu
from fabjax.config import host_settings, seeded_key
from fabjax.errors import InputError
from fabjax.simulation.callbacks import with_safe_callbacks
from fabjax.tree_utils import Tree

KEY = "a random key"
"""Stands for one in a call."""
UNSEEN = "unseen"
"""The digest of any function that JAX cannot see all of."""
Call = tuple[Any, ...]
"""The arguments of one call. Shapes may stand for the arrays."""


def floats(*shapes: tuple[int, ...]) -> tuple[Any, ...]:
    """Give stand-ins for arrays of these shapes, in the precision in which they are traced."""
    return tuple(jax.ShapeDtypeStruct(shape, float) for shape in shapes)


def in_dtype(tree: Tree, dtype: str) -> Tree:
    """Convert the leaves to NumPy arrays, with floats in this dtype and integers in int32."""
    kinds = {"f": dtype, "i": "int32", "b": "bool"}
    return jax.tree.map(lambda leaf: np.asarray(leaf, kinds[np.asarray(leaf).dtype.kind]), tree)


def shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def digest_arrays(tree: object) -> str:
    leaves, structure = jax.tree.flatten(tree)
    digest = hashlib.sha256(str(structure).encode())
    for leaf in leaves:
        digest.update(repr(np.shape(leaf)).encode() + np.asarray(leaf, "<f8").tobytes())
    return digest.hexdigest()


@functools.cache
def _user_context() -> Any:
    """Give a context whose value JAX adds to the key under which it caches a trace.

    Without it, JAX would miss a change in the globals of the user's own jitted functions. It is
    made only when it is needed, since making it causes every `jit` to trace anew. The interface is
    experimental, and if it goes, such a function keeps its first trace, as it does elsewhere.
    """
    make = getattr(jax, "make_user_context", None)
    return make() if make else contextlib.nullcontext


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """Equal to any other that provably computes the same, so it can key a compiled program."""

    function: Any = dataclasses.field(compare=False)
    digest: str
    unseen: str = ""
    """A name that no other has, if JAX cannot see all of the function."""
    dtype: str = "float64"
    calls: Sequence[Call] = dataclasses.field(default=(), compare=False)
    returns: Sequence[Any] = dataclasses.field(default=(), compare=False)
    """The shapes of each call's result."""

    def __call__(self, *args: Any) -> Any:
        with _user_context()(self.digest + self.unseen):
            return (with_safe_callbacks(self.function) if self.unseen else self.function)(*args)

    def has_changed(self) -> bool:
        if self.unseen or not self.calls:
            return False
        return _examine(self.function, self.calls, self.dtype).digest != self.digest

    def ignores(self, argument: Callable[[Any], Any], part: Callable[[Any], Any]) -> bool:
        """Tell whether a `part` of the result owes nothing to one of the call's arrays."""

        def mapped(*args: Any) -> Any:
            def of(value: Any) -> Any:
                given = jax.tree.map(lambda leaf: value if leaf is argument(args) else leaf, args)
                return part(self(*given))

            # `vmap` refuses `out_axes=None` for a result that depends on what is mapped.
            return jax.vmap(of, out_axes=None)(argument(args)[None])

        try:
            with host_settings(self.dtype):
                jax.eval_shape(mapped, *_arguments(self.calls[0]))
        except (ValueError, NotImplementedError):
            return False
        return True


Functions = dict[str, UserFunction]
"""The user's functions by their titles, such as "arm 'mine'"."""


def _arguments(call: Call) -> Call:
    """Give the call as JAX takes it, with its keys, and in the current precision."""

    def taken(leaf: Any) -> object:
        if isinstance(leaf, str):
            return seeded_key(0)
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))

    return jax.tree.map(taken, call)


def _trace(function: Callable[..., Any], call: Call) -> jax.stages.Traced:
    def wrapper(*args: Any) -> Any:  # This wrapper is new each time, so JAX has no trace of it.
        with _user_context()(uuid.uuid4().hex):
            return function(*args)

    # Without the unused arguments, the program would not show which of them it reads.
    return jax.jit(wrapper, keep_unused=True).trace(*_arguments(call))


def _programs(item: Any) -> Iterator[Any]:
    """Yield a traced program, and all those inside it."""
    if isinstance(item, tuple | list):
        for each in item:
            yield from _programs(each)
    elif hasattr(item, "eqns"):
        yield item
        yield from _programs([[*step.params.values()] for step in item.eqns])


def _constants(program: Any) -> Iterator[bytes]:
    inner = getattr(program, "jaxpr", program)
    atoms = [*inner.outvars, *(atom for step in inner.eqns for atom in step.invars)]
    for value in [*getattr(program, "consts", ()), *(a.val for a in atoms if hasattr(a, "val"))]:
        is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _examine(function: Callable[..., Any], calls: Sequence[Call], dtype: str) -> UserFunction:
    _user_context()  # It must not be made in the middle of a trace.
    digest, returns, opaque = hashlib.sha256(), [], False
    with as_cpu(), host_settings(dtype):
        for call in calls:
            traced = _trace(function, call)
            returns.append(shapes_of(traced.out_info))
            programs = [*_programs(traced.jaxpr)]
            names = {step.primitive.name for program in programs for step in program.eqns}
            opaque |= any(word in name for name in names for word in ("callback", "ffi", "pallas"))
            digest.update((text := "" if opaque else traced.lower().as_text()).encode())
            if opaque or "jax.const" in text:  # JAX may move large constants out of the text.
                digest.update(b"".join(b"".join(_constants(each)) for each in programs))
    name = uuid.uuid4().hex if opaque else ""
    return UserFunction(function, digest.hexdigest(), name, dtype, calls, returns)


def one_number(*_: object) -> list[object]:
    return [()]


def identify(
    title: str,
    function: Callable[..., Any],
    calls: Sequence[Call],
    dtype: str,
    allowed: Callable[..., list[object]] | None = None,
) -> UserFunction:
    """Check that JAX can trace the function in each of these calls, and digest its programs.

    `allowed` takes a call's arguments, and gives the shapes that its result may have.
    """
    try:
        found, again = (_examine(function, calls, dtype) for _ in range(2))
    except InputError as error:
        raise InputError(f"The {title} failed: {error}") from error
    except Exception as error:
        cause = f"{type(error).__name__}: " + str(error).partition("\n")[0]
        raise InputError(f"The {title} must be a function that JAX can trace. {cause}") from error
    if found.digest != again.digest:
        raise InputError(
            f"The {title} gives JAX other numbers each time it is traced, as it would if it drew "
            "from NumPy and ignored its key. Those numbers would be the same in every replicate. "
            "Draw with jax.random, from the key."
        )
    for call, result in zip(calls, found.returns, strict=True):
        shape = jax.tree.map(lambda leaf: leaf.shape, result)
        if allowed and shape not in (shapes := allowed(*call)):
            raise InputError(f"The {title} must return an array of shape {shapes[0]}, not {shape}.")
    return dataclasses.replace(found, digest=UNSEEN) if found.unseen else found


def check_random(title: str, function: UserFunction, responses: Callable[[Any], Any]) -> None:
    if function.ignores(lambda args: args[0], responses):
        raise InputError(
            f"The {title} ignores its key, so every replicate would have the same responses. Draw "
            "them with jax.random, from that key, and not from NumPy or a fixed key."
        )
