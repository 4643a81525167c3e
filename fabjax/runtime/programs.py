"""Compiling a pure function, once for each set of shapes."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Protocol

import jax

ALWAYS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
"""The last two cut the time to compile by a third, and the loops run as fast."""
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}
"""XLA's older emitters, which JAX 0.12 lacks, compile in half the time and run up to 2x longer."""
PLAIN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
"""Only matrix products go to XLA's kernel library. Its sums slow the small arrays of a fit."""


class Store(Protocol):
    """Keeps compiled programs between processes."""

    def load(self, key: str) -> Any | None: ...

    def save(self, key: str, compiled: Any) -> None: ...


class Recent:
    """The last few results by key. Threads that want the same one wait for a single computation."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        with self._lock:
            lock, found = self._entries.setdefault(key, (threading.Lock(), []))
            self._entries.move_to_end(key)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        with lock:
            if not found:
                found.append(compute())
        return found[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self._size,)


_programs = Recent(256)


def compiler_options(hot: bool = False) -> dict[str, Any]:
    """For a program that runs longer than it compiles if `hot`, and for the rest otherwise.

    Each is given only if this backend and this version of XLA know it.
    """
    wanted: dict[str, Any] = ALWAYS | ({} if hot else QUICK_COMPILE | PLAIN_SUMS)
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(
    function: Callable[..., Any],
    *args: Any,
    hot: bool = False,
    store: Store | None = None,
    **static: Hashable,
) -> Any:
    """The program for `function(*args, **static)`. Call this under `host_settings`."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    key = (structure, shapes, tuple(static.items()), hot)

    def build() -> Any:
        program = store and store.load(f"{function.__name__} {key}")
        if program is None:
            lowered = jax.jit(functools.partial(function, **static)).lower(*args)
            program = lowered.compile(compiler_options(hot))
            if store:
                store.save(f"{function.__name__} {key}", program)
        return program

    return _programs.get((function, key), build)
