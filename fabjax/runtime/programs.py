"""Compiling a pure function, once for each set of shapes."""

import collections
import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from fabjax.backend.device import on_cpu, route_key
from fabjax.runtime import cache
from fabjax.spinner import sign_of_life


def workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 16)


LOOP_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
ALWAYS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 4 * workers(),
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": LOOP_PASSES,
}
"""The last three cut the time to compile by over a third, and the loops run as fast."""
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}
"""XLA's older emitters, which JAX 0.12 lacks, compile in half the time and run up to 2x longer."""
PLAIN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
"""Only matrix products go to XLA's kernel library. Its sums slow the small arrays of a fit."""
ONE_CORE = {
    "xla_disable_hlo_passes": f"{LOOP_PASSES},cpu-parallel-task-assigner,tree_reduction_rewriter"
}
"""Where every core has a batch of its own, sharing out a loop or a sum only costs time."""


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


_tracing = threading.RLock()
"""Threads would trace by turns anyway. This way the first compiles while the second traces."""


def compiler_options(long_running: bool = False, one_core: bool = False) -> dict[str, Any]:
    """A `long_running` program runs longer than it compiles.

    Each option is given only if this backend and this version of XLA know it.
    """
    wanted: dict[str, Any] = ALWAYS | (PLAIN_SUMS if one_core or not long_running else {})
    wanted |= ONE_CORE if one_core else {}
    known = _known(ONE_CORE | PLAIN_SUMS | ALWAYS)  # One probe serves every program.
    options = {name: value for name, value in wanted.items() if name in known}
    return options if long_running else options | _known(QUICK_COMPILE)


def _known(wanted: dict[str, Any]) -> dict[str, Any]:
    if not on_cpu():
        return {}
    if _are_known(*wanted.items()):
        return wanted
    return dict(filter(_are_known, wanted.items()))


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(
    function: Callable[..., Any],
    *args: Any,
    long_running: bool = False,
    one_core: bool = False,
    **static: Hashable,
) -> Any:
    """The program for `function(*args, **static)`. Call this under `host_settings`."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    if long_running and one_core:  # Without the quick way, one program serves tables of any size.
        long_running = bool(_known(QUICK_COMPILE))
    key = (structure, shapes, tuple(static.items()), long_running, one_core, route_key())

    def build() -> Any:
        entry = cache.entry_for(function, key)
        if entry and (program := cache.load(entry)):
            return program
        with sign_of_life():
            with _tracing:
                lowered = jax.jit(functools.partial(function, **static)).lower(*args)
            return cache.compile_into(entry, lowered, compiler_options(long_running, one_core))

    return _programs.get((function, key), build)
