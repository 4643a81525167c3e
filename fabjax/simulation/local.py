"""Computing chunks on this machine."""

import concurrent.futures
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from fabjax.runtime.programs import workers
from fabjax.simulation.plan import Plan


def compute_here(plan: Plan, chunks: list[int], memory: float) -> Iterator[tuple[int, np.ndarray]]:
    """Each chunk with its counts, as it is finished.

    A CPU device keeps about one core busy, so several chunks share the cores and the budget.
    """
    spare = workers() // jax.local_device_count() if jax.default_backend() == "cpu" else 1
    threads = int(max(min(spare, memory // plan.least_memory()), 1))
    waiting = iter(chunks)
    running: dict[concurrent.futures.Future[np.ndarray], int] = {}
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        while True:
            for chunk in itertools.islice(waiting, 2 * threads - len(running)):
                running[pool.submit(plan.count, chunk, memory / threads)] = chunk
            if not running:
                return
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
