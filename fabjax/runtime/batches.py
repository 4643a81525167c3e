"""Running a pure function on NumPy arrays: in float64, in batches of few shapes, on every core."""

import concurrent.futures
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from fabjax.runtime.programs import compiled, workers
from fabjax.settings import host_settings
from fabjax.trees import join, length, take

Progress = Callable[[str, int, int], None]
"""Told the name of a stage, how much of it is done, and its size."""
LIGHT_FROM = 128
"""A batch so large is light work unless it is hot, and is not split just to keep threads busy."""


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


def alongside(task: Callable[[], Any], other: Callable[[], Any]) -> Any:
    """The result of `task`, which keeps this thread, while `other` runs on another."""
    pool = concurrent.futures.ThreadPoolExecutor(1)
    future = pool.submit(other)
    pool.shutdown(wait=False)
    result = task()
    future.result()
    return result


def padded_count(count: int) -> int:
    """Few sizes, so that a similar table needs no compiling, and more where padding costs time."""
    if count <= 256:
        return 64 if count <= 64 else 256
    step = 1 << (count - 1).bit_length() - (2 if count <= 4096 else 4)
    return -(-count // step) * step


def padded(tree: Any, size: int, axis: int = 0) -> Any:
    """With zeros added along an axis, up to this size."""

    def pad(field: np.ndarray) -> np.ndarray:
        shape = list(field.shape)
        shape[axis] = size - shape[axis]
        return np.concatenate([field, np.zeros(shape, field.dtype)], axis)

    return jax.tree.map(pad, tree)


def batch_size(total: int, on_cpu: int) -> int:
    """An accelerator takes all entries in one batch."""
    return padded_count(total) if jax.default_backend() != "cpu" and total > 1 else on_cpu


def _as_arrays(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else np.array(leaf), tree)


class Program:
    """A function compiled for arguments like these. `compiled` takes the options."""

    def __init__(self, function: Any, *args: Any, **options: Any) -> None:
        with host_settings():
            self._compiled = compiled(function, *_as_arrays(args), one_core=True, **options)

    def __call__(self, *args: Any) -> Any:
        with host_settings():
            return jax.tree.map(np.asarray, self._compiled(*_as_arrays(args)))

    def blank_result(self) -> Any:
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self._compiled.out_info)


class Runner(NamedTuple):
    """How one analysis is run. Keyword arguments that it does not know are static."""

    progress: Progress | None = None

    def call(self, function: Any, *args: Any, **options: Any) -> Any:
        return Program(function, *args, **options)(*args)

    def in_batches(
        self, function: Any, stacked: Any, *shared: Any, size: int, stage: str = "", **options: Any
    ) -> Any:
        """`over_batches` with the one program `function(batch, *shared)`."""

        def step(batch: Any) -> Any:
            return self.call(function, batch, *shared, **options)

        return self.over_batches(step, stacked, size, stage, options.get("hot", False))

    def over_batches(
        self, step: Callable[[Any], Any], stacked: Any, size: int, stage: str, hot: bool
    ) -> Any:
        """Join `step(batch)` over batches of `batch_size`, which are filled up with zeros."""
        total, threads = length(stacked), workers() if jax.default_backend() == "cpu" else 1
        size = batch_size(total, size)

        def run(index: np.ndarray) -> Any:
            return take(step(padded(take(stacked, index), size)), slice(len(index)))

        threads = threads if size < LIGHT_FROM or hot else 1
        count = -(-total // (size * threads)) * threads
        parts = np.array_split(np.arange(total), min(count, total))
        tasks = (functools.partial(run, part) for part in parts)
        return join(run_all(tasks, stage, self.progress if stage else None))
