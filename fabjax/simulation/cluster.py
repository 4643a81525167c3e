"""This module computes a sweep's chunks on a Dask cluster.

Every task carries the whole plan and returns its counts to the client, which alone stores them. So
workers need no shared files, and hold nothing that is lost with them.
"""

import collections
import contextlib
import itertools
import pickle
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

import fabjax
from fabjax.errors import InputError
from fabjax.runtime.programs import Recent
from fabjax.simulation.plan import Plan

CONNECT_SECONDS = 5
MOST_SUBMISSIONS = 5
"""One chunk is submitted at most this many times.

Dask gives up on a task once more workers have died on it than its setting `allowed-failures`.
"""
_plans = Recent(4)


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A cluster needs Dask distributed. Install fabjax with its extra: fabjax[cluster]."
        ) from None
    return distributed


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """Connect to an address and close the client afterwards, or yield the caller's own client.

    The caller's client is left open.
    """
    distributed = _distributed()
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise InputError(f"The Dask client is {scheduler.status}, not running.")
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError("scheduler must be a Dask Client, or an address like tcp://host:8786.")
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler}. Check that it is running, and that "
            f"the address is like tcp://host:8786. ({error})"
        ) from None
    try:
        yield client
    finally:
        client.close()


def _count(run: str, version: str, payload: bytes, chunk: int, memory: float) -> np.ndarray:
    """Count one chunk on a worker.

    The worker unpacks the plan only once, so that its critical values and programs are reused.
    """
    if version != fabjax.__version__:
        raise InputError(f"A worker has fabjax {fabjax.__version__}, and the client has {version}.")
    return _plans.get(run, lambda: _unpack(payload)).count(chunk, memory)


def _unpack(payload: bytes) -> Plan:
    """Unpickle the plan, and check that the user's functions compute the same on this worker.

    They might not, because a function from a module is pickled by name, and so reads the worker's
    copy of its globals.
    """
    plan = pickle.loads(payload)
    if changed := plan.changed_functions():
        raise InputError(
            f"The {changed[0]} computes something else on a worker than on the client. Check that "
            "they have the same JAX, and the same values in the globals of its module."
        )
    return plan


def compute_on(
    client: Any, plan: Plan, chunks: list[int], memory: float
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each chunk with its counts as it is finished. Dask reruns the work of a lost worker."""
    import cloudpickle

    distributed = _distributed()
    run, payload = uuid.uuid4().hex, cloudpickle.dumps(plan)
    waiting = iter(chunks)
    running: dict[Any, int] = {}
    submissions: collections.Counter[int] = collections.Counter()
    finished = distributed.as_completed(loop=client.loop)

    def submit(chunk: int) -> None:
        # Each submission gets a new key, since Dask remembers how many workers died on an old one.
        submissions[chunk] += 1
        key = f"fabjax-{run}-{chunk}-{submissions[chunk]}"
        future = client.submit(_count, run, fabjax.__version__, payload, chunk, memory, key=key)
        running[future] = chunk
        finished.add(future)

    try:
        while True:
            # Workers may join at any time, so their threads are counted again and again.
            room = 4 * max(sum(client.nthreads().values()), 2) - len(running)
            for chunk in itertools.islice(waiting, max(room, 0)):
                submit(chunk)
            if not running:
                return
            for future in finished.next_batch():
                chunk = running.pop(future)
                try:
                    yield chunk, future.result()
                except distributed.KilledWorker:
                    if submissions[chunk] == MOST_SUBMISSIONS:
                        raise InputError(
                            f"Chunk {chunk} was submitted {MOST_SUBMISSIONS} times, and its "
                            "workers died each time. They may need more memory, or a lower budget."
                        ) from None
                    submit(chunk)
    except (distributed.CancelledError, OSError) as error:
        raise InputError(f"The connection to the Dask scheduler was lost. ({error})") from None
    finally:
        for future in running:
            future.release()
