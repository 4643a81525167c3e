"""Run a pure function on NumPy arrays in float64, in batches and on every core.

Batches are padded to a few fixed sizes, so that few programs have to be compiled.
"""

import concurrent.futures
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from fabjax.backend.device import chosen_device, host_is_cpu, workers
from fabjax.config import host_settings
from fabjax.runtime.programs import compiled
from fabjax.tree_utils import Tree, join, length, take

Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, how much of the stage is done, and its size."""
BATCH, LIGHT_BATCH, HEAVY_BATCH = 64, 512, 4
"""A CPU's batch sizes. Light entries cost little beside the call, and heavy ones make padding dear.
"""


def on_this_device(task: Callable[[], Result]) -> Callable[[], Result]:
    """Let a task for another thread keep the device that this thread has made the default."""
    chosen = chosen_device()

    def run() -> Result:
        with jax.default_device(chosen):
            return task()

    return run


def run_all(
    tasks: Iterable[Callable[[], Result]], stage: str = "", progress: Progress | None = None
) -> list[Result]:
    """Run the tasks on threads, which work in parallel since a compiled program frees the GIL."""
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


def padded(tree: Tree, size: int, axis: int = 0) -> Tree:
    """Add zeros to every leaf along an axis, until the axis has this size."""

    def pad(field: np.ndarray) -> np.ndarray:
        shape = list(field.shape)
        shape[axis] = size - shape[axis]
        return np.concatenate([field, np.zeros(shape, field.dtype)], axis)

    return jax.tree.map(pad, tree)


class Runner(NamedTuple):
    """Makes compiled calls, and reports their progress. Other keywords are static arguments."""

    progress: Progress | None = None

    def call(self, function: Callable[..., Any], *args: object, **static: Hashable) -> Any:
        """Give `function(*args, **static)` as NumPy arrays."""
        args = jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else np.array(leaf), args)
        with host_settings():
            program = compiled(function, *args, **static)
            return jax.tree.map(np.asarray, program(*args))

    def in_batches(
        self,
        function: Callable[..., Any],
        stacked: object,
        *shared: object,
        size: int = BATCH,
        quick: bool = False,
        stage: str = "",
        **static: Hashable,
    ) -> Any:
        """Call `function(batch, *shared)` on padded batches of `stacked`, and join the results.

        An accelerator takes all the entries at once. A CPU takes at most `size`, and fewer if that
        gives every thread a batch, unless a whole batch is too `quick` to be worth dividing.
        """
        total, threads = length(stacked), 1 if quick else workers()
        if not host_is_cpu():
            size, threads = padded_count(total) if total > 1 else size, 1

        def run(index: np.ndarray) -> Any:
            found = self.call(function, padded(take(stacked, index), size), *shared, **static)
            return take(found, slice(len(index)))

        count = -(-total // (size * threads)) * threads
        parts = np.array_split(np.arange(total), min(count, total))
        tasks = (functools.partial(run, part) for part in parts)
        return join(run_all(tasks, stage, self.progress if stage else None))
