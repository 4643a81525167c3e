"""This module compiles a pure function, once for each set of shapes."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from fabjax.backend.compiler import compiler_options
from fabjax.backend.device import route_key
from fabjax.runtime import cache
from fabjax.spinner import sign_of_life


class Recent:
    """This keeps the last few results by key. Threads that want the same one compute it once."""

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


_tracing = threading.RLock()
"""Threads trace one at a time, so that the first can compile while the second traces."""


def compiled(
    function: Callable[..., Any],
    *args: Any,
    long_running: bool = False,
    one_core: bool = False,
    **static: Hashable,
) -> Any:
    """Give the program for `function(*args, **static)`. Call this under `host_settings`."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    options = compiler_options(long_running, one_core)
    key = (structure, shapes, tuple(static.items()), tuple(options.items()), route_key())

    def build() -> Any:
        entry = cache.entry_for(function, key)
        if entry and (program := cache.load(entry)):
            return program
        with sign_of_life():
            with _tracing:
                lowered = jax.jit(functools.partial(function, **static)).lower(*args)
            return cache.compile_into(entry, lowered, options)

    return _programs.get((function, key), build)
