"""Running compiled programs from the host: once compiled for each shape, and on every core."""

import concurrent.futures
import functools
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import jax
import numpy as np

from fabjax.core.settings import host_settings

Progress = Callable[[str, int, int], None]
"""Told the name of a stage, how much of it is done, and its size."""

WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}
"""XLA's older emitters, which JAX 0.12 lacks, compile in half the time and run up to 2x longer."""


class Store(Protocol):
    """Keeps compiled programs between processes."""

    def load(self, key: str) -> Any | None: ...

    def save(self, key: str, compiled: Any) -> None: ...


store: Store | None = None
"""Set by the command line alone."""

hurried = False
"""Whether even hot programs compile the quick way, as suits one small table in one process."""


def compiler_options(hot: bool = False) -> dict[str, Any]:
    """For a program that runs longer than it compiles if `hot`, and for the rest otherwise.

    Each is given only if this backend and this version of XLA know it.
    """
    wanted: dict[str, Any] = WIDE_VECTORS | ({} if hot else QUICK_COMPILE)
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


class Program:
    """A pure function, run in float64 on NumPy pytrees. Keyword arguments are static."""

    def __init__(self, function: Callable[..., Any], hot: bool = False) -> None:
        self.function, self.hot = function, hot
        self._compiled: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def prepare(self, *args: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((np.shape(leaf), leaf.dtype.name) for leaf in leaves)
        hot = self.hot and not hurried
        key = (structure, shapes, tuple(static.items()), hot)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._compiled:
                self._compiled[key] = self._build(
                    f"{self.function.__name__} {key}", args, static, hot
                )
        return self._compiled[key]

    def _build(self, name: str, args: Any, static: dict[str, Any], hot: bool) -> Any:
        with host_settings():
            compiled = store and store.load(name)
            if compiled is None:
                lowered = jax.jit(functools.partial(self.function, **static)).lower(*args)
                compiled = lowered.compile(compiler_options(hot))
                if store:
                    store.save(name, compiled)
            return compiled

    def __call__(self, *args: Any, **static: Any) -> Any:
        compiled = self.prepare(*args, **static)
        with host_settings():
            return jax.tree.map(np.asarray, compiled(*args))


def hot_program(function: Callable[..., Any]) -> Program:
    return Program(function, hot=True)


def workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 16)


def run_all(
    tasks: Iterable[Callable[[], Any]], stage: str = "", progress: Progress | None = None
) -> list[Any]:
    """Run the tasks on threads, which a compiled program leaves free, and keep their order."""
    tasks = list(tasks)
    if len(tasks) < 2:
        return [task() for task in tasks]
    pool = concurrent.futures.ThreadPoolExecutor(workers())
    results = []
    try:
        for future in [pool.submit(task) for task in tasks]:
            results.append(future.result())
            if progress:
                progress(stage, len(results), len(tasks))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return results


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda field: field[index], tree)


def join(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *fields: np.concatenate(fields), *trees)


def map_first(function: Callable[..., Any], stacked: Any, count: Any) -> Any:
    """`lax.map` over the first `count` entries alone, so that padding costs nothing."""
    function = jax.jit(function)
    size = len(jax.tree.leaves(stacked)[0])
    shapes = jax.eval_shape(function, take(stacked, 0))
    blank = jax.tree.map(lambda field: jax.numpy.zeros((size, *field.shape), field.dtype), shapes)

    def step(index: Any, results: Any) -> Any:
        result = function(take(stacked, index))
        return jax.tree.map(lambda all_, one: all_.at[index].set(one), results, result)

    return jax.lax.fori_loop(np.int32(0), count, step, blank)


def in_batches(
    program: Callable[[Any, Any], Any],
    stacked: Any,
    size: int,
    stage: str = "",
    progress: Progress | None = None,
) -> Any:
    """Join `program(batch, count)` over batches padded to one size. There must be an entry."""
    total = len(jax.tree.leaves(stacked)[0])

    def run(index: np.ndarray) -> Any:
        results = program(take(stacked, np.resize(index, size)), np.int32(len(index)))
        return take(results, slice(len(index)))

    parts = np.array_split(
        np.arange(total), max(-(-total // size), min(workers(), total) if size < 128 else 1)
    )
    return join(run_all((functools.partial(run, part) for part in parts), stage, progress))
