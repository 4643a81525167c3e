"""This module runs a pure function on NumPy arrays in float64, in batches and on every core.

Batches are padded to a few fixed sizes, so that few programs have to be compiled.
"""

import concurrent.futures
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from fabjax.backend.device import chosen_device, host_is_cpu, workers
from fabjax.config import host_settings
from fabjax.runtime.programs import compiled
from fabjax.tree_utils import join, length, take

Progress = Callable[[str, int, int], None]
"""This callback is given the name of a stage, how much of the stage is done, and its size."""
LIGHT_FROM = 128
"""A batch size of this or more means that each entry is little work.

The entries are then not divided further among the threads, unless the program is long-running.
"""


def on_this_device(task: Callable[[], Any]) -> Callable[[], Any]:
    """Let a task for another thread keep the device that this thread has made the default."""
    chosen = chosen_device()

    def run() -> Any:
        with jax.default_device(chosen):
            return task()

    return run


def run_all(
    tasks: Iterable[Callable[[], Any]], stage: str = "", progress: Progress | None = None
) -> list[Any]:
    """Run the tasks on threads, and give their results in order.

    Threads work in parallel here, because a compiled program releases Python's lock.
    """
    tasks = list(tasks)
    if len(tasks) < 2:
        return [task() for task in tasks]
    pool = concurrent.futures.ThreadPoolExecutor(workers())
    results = []
    try:
        for future in [pool.submit(on_this_device(task)) for task in tasks]:
            results.append(future.result())
            if progress:
                progress(stage, len(results), len(tasks))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return results


def padded_count(count: int) -> int:
    """Round a count up to one of a few sizes, so that a similar table needs no new compilation.

    Large counts get finer steps, because there the padding costs time.
    """
    if count <= 256:
        return 64 if count <= 64 else 256
    step = 1 << (count - 1).bit_length() - (2 if count <= 4096 else 4)
    return -(-count // step) * step


def padded(tree: Any, size: int, axis: int = 0) -> Any:
    """Add zeros to every leaf along an axis, until the axis has this size."""

    def pad(field: np.ndarray) -> np.ndarray:
        shape = list(field.shape)
        shape[axis] = size - shape[axis]
        return np.concatenate([field, np.zeros(shape, field.dtype)], axis)

    return jax.tree.map(pad, tree)


def _as_arrays(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else np.array(leaf), tree)


class Runner(NamedTuple):
    """A runner makes the compiled calls of one analysis, and reports their progress.

    Its methods pass any keyword that they and `compiled` do not know to the function, as a static
    argument.
    """

    progress: Progress | None = None

    def call(self, function: Any, *args: Any, **options: Any) -> Any:
        """Give `function(*args)` as NumPy arrays. The options go to `compiled`."""
        args = _as_arrays(args)
        with host_settings():
            program = compiled(function, *args, one_core=True, **options)
            return jax.tree.map(np.asarray, program(*args))

    def in_batches(
        self, function: Any, stacked: Any, *shared: Any, size: int, stage: str = "", **options: Any
    ) -> Any:
        """Call `function(batch, *shared)` on batches of `stacked`, and join the results.

        Each batch is padded with zeros. A CPU takes batches of this `size`, and an accelerator
        takes all the entries at once.
        """
        total, threads = length(stacked), 1
        if not host_is_cpu():
            size = padded_count(total) if total > 1 else size
        elif size < LIGHT_FROM or options.get("long_running"):
            threads = workers()

        def run(index: np.ndarray) -> Any:
            found = self.call(function, padded(take(stacked, index), size), *shared, **options)
            return take(found, slice(len(index)))

        count = -(-total // (size * threads)) * threads
        parts = np.array_split(np.arange(total), min(count, total))
        tasks = (functools.partial(run, part) for part in parts)
        return join(run_all(tasks, stage, self.progress if stage else None))
