"""This module computes a sweep's chunks on this machine."""

import concurrent.futures
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from fabjax.backend.device import host_is_cpu, local_devices, workers
from fabjax.runtime.batches import on_this_device
from fabjax.simulation.plan import Plan


def compute_here(plan: Plan, chunks: list[int], memory: float) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each chunk with its counts as it is finished.

    A CPU device keeps about one core busy, so several chunks share the cores and the budget.
    """
    dtype = plan.spec.dtype
    spare = workers() // len(local_devices(dtype)) if host_is_cpu(dtype) else 1
    threads = int(max(min(spare, memory // plan.least_memory()), 1))
    waiting = iter(chunks)
    running: dict[concurrent.futures.Future[np.ndarray], int] = {}
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        while True:
            for chunk in itertools.islice(waiting, 2 * threads - len(running)):
                count = functools.partial(plan.count, chunk, memory / threads)
                running[pool.submit(on_this_device(count))] = chunk
            if not running:
                return
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
