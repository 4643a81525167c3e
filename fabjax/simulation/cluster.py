"""Computing chunks on a Dask cluster.

Every task carries the whole plan and returns its counts to the client, which alone stores them.
So workers need no shared files, and hold nothing that is lost with them.
"""

import contextlib
import itertools
import pickle
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

import fabjax
from fabjax.errors import InputError
from fabjax.simulation.devices import Recent
from fabjax.simulation.plan import Plan

CONNECT_SECONDS = 5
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
    """A client for an address, closed afterwards, or the caller's own client, left open."""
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
    """On a worker. The plan is unpacked once, so that its critical values and programs last."""
    if version != fabjax.__version__:
        raise InputError(f"A worker has fabjax {fabjax.__version__}, and the client has {version}.")
    return _plans.get(run, lambda: pickle.loads(payload)).count(chunk, memory)


def compute_on(
    client: Any, plan: Plan, chunks: list[int], memory: float
) -> Iterator[tuple[int, np.ndarray]]:
    """Each chunk with its counts, as it is finished. Dask reruns what a lost worker had."""
    import cloudpickle

    distributed = _distributed()
    run, payload = uuid.uuid4().hex, cloudpickle.dumps(plan)
    waiting = iter(chunks)
    running: dict[Any, int] = {}
    finished = distributed.as_completed(loop=client.loop)
    try:
        while True:
            # Workers may join at any time, so their threads are counted again and again.
            room = 4 * max(sum(client.nthreads().values()), 2) - len(running)
            for chunk in itertools.islice(waiting, max(room, 0)):
                args = (run, fabjax.__version__, payload, chunk, memory)
                future = client.submit(_count, *args, key=f"fabjax-{run}-{chunk}")
                running[future] = chunk
                finished.add(future)
            if not running:
                return
            for future in finished.next_batch():
                yield running.pop(future), future.result()
    except distributed.KilledWorker:
        raise InputError(
            "Several workers died on the same chunk. They may need more memory, or a lower budget."
        ) from None
    except (distributed.CancelledError, OSError) as error:
        raise InputError(f"The connection to the Dask scheduler was lost. ({error})") from None
    finally:
        for future in running:
            future.release()
