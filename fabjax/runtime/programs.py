"""Compile a pure function, once for each set of shapes."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.stages import Compiled

from fabjax.backend.compiler import compiler_options
from fabjax.backend.device import route_key
from fabjax.runtime import cache
from fabjax.spinner import sign_of_life


def memo(size: int) -> Callable[[Hashable, Callable[[], Any]], Any]:
    """Give an `lru_cache` of (key, compute), in which threads wait for one another's result."""
    slot_of: Any = functools.lru_cache(size)(lambda key: (threading.Lock(), []))

    def get(key: Hashable, compute: Callable[[], Any]) -> Any:
        lock, found = slot_of(key)
        with lock:
            if not found:
                found.append(compute())
        return found[0]

    return get


_programs = memo(32)
"""A loaded program takes up to about 1,300 memory mappings. Linux allows a process 65,530 by
default, and XLA crashes it when they run out. Older programs are read from the disk again."""
_tracing = threading.RLock()
"""Threads trace one at a time, so that the first can compile while the second traces."""


def compiled(function: Callable[..., Any], *args: object, **static: Hashable) -> Compiled:
    """Give the program for `function(*args, **static)`. Call this under `host_settings`."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    key = structure, shapes, tuple(static.items()), route_key()

    def build() -> Compiled:
        entry = cache.entry_for(function, key)
        if entry and (program := cache.load(entry)):
            return program
        with sign_of_life():
            with _tracing:
                lowered = jax.jit(functools.partial(function, **static)).lower(*args)
            return cache.compile_into(entry, lowered, compiler_options())

    return _programs((function, key), build)
