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

_tracing = threading.RLock()
"""Threads trace one at a time, so that the first can compile while the second traces."""


@functools.lru_cache(256)
def _slot(function: Callable[..., Any], key: Hashable) -> tuple[threading.Lock, list[Compiled]]:
    """Give a place for one program, with a lock, so that several threads compile it only once."""
    return threading.Lock(), []


def compiled(
    function: Callable[..., Any],
    *args: object,
    long_running: bool = False,
    one_core: bool = False,
    **static: Hashable,
) -> Compiled:
    """Give the program for `function(*args, **static)`. Call this under `host_settings`."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    options = compiler_options(long_running, one_core)
    key = (structure, shapes, tuple(static.items()), tuple(options.items()), route_key())

    def build() -> Compiled:
        entry = cache.entry_for(function, key)
        if entry and (program := cache.load(entry)):
            return program
        with sign_of_life():
            with _tracing:
                lowered = jax.jit(functools.partial(function, **static)).lower(*args)
            return cache.compile_into(entry, lowered, options)

    lock, found = _slot(function, key)
    with lock:
        if not found:
            found.append(build())
    return found[0]
