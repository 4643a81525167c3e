"""This module computes a sweep's chunks on a Dask cluster.

The plan goes to each worker once, as the result of a task that Dask can run again if it is lost.
Each other task returns its counts to the client, which alone stores them. So workers need no shared
files, and hold nothing that is lost with them.
"""

import collections
import contextlib
import itertools
import pickle
import uuid
from collections.abc import Iterator
from typing import Any

import fabjax
from fabjax.errors import InputError
from fabjax.runtime.programs import Recent
from fabjax.simulation.local import Finished, Launcher
from fabjax.simulation.plan import Chunk, Plan
from fabjax.simulation.widths import Budget

CONNECT_SECONDS = 5
MOST_SUBMISSIONS = 5
"""One task is submitted at most this many times.

Dask gives up on a task once more workers have died on it than its setting `allowed-failures`.
"""
_launchers = Recent(4)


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


def _same(payload: bytes) -> bytes:
    return payload


def _launcher(run: str, version: str, payload: bytes, memory: float | None) -> Launcher:
    """Give a worker's launcher. It is made only once, so its critical values are reused."""
    if version != fabjax.__version__:
        raise InputError(f"A worker has fabjax {fabjax.__version__}, and the client has {version}.")

    def make() -> Launcher:
        plan = _unpack(payload)
        return Launcher(plan, plan.budget(memory))

    return _launchers.get(run, make)


def _budget(*arguments: Any) -> Budget:
    return _launcher(*arguments).budget


def _compute(task: range, *arguments: Any) -> Finished:
    return _launcher(*arguments).compute(task)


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
    client: Any, plan: Plan, chunks: list[int], memory: float | None
) -> Iterator[tuple[int, Chunk]]:
    """Yield each chunk's number with its result. Dask reruns the work of a lost worker."""
    import cloudpickle

    if not chunks:
        return
    distributed, run = _distributed(), uuid.uuid4().hex
    payload = client.submit(_same, cloudpickle.dumps(plan), key=f"fabjax-{run}-plan")
    arguments = run, fabjax.__version__, payload, memory
    running: dict[Any, range] = {}
    submissions: collections.Counter[range] = collections.Counter()
    finished = distributed.as_completed(loop=client.loop)

    def submit(task: range) -> None:
        # Each submission gets a new key, since Dask remembers how many workers died on an old one.
        submissions[task] += 1
        key = f"fabjax-{run}-{task.start}-{submissions[task]}"
        running[future := client.submit(_compute, task, *arguments, key=key)] = task
        finished.add(future)

    try:
        # The tasks are made to suit one worker's devices, since the client's own may differ.
        budget = client.submit(_budget, *arguments, key=f"fabjax-{run}-budget").result()
        waiting = plan.tasks(chunks, budget)
        while True:
            # Workers may join at any time, so their threads are counted again and again.
            room = 4 * max(sum(client.nthreads().values()), 2) - len(running)
            for task in itertools.islice(waiting, max(room, 0)):
                submit(task)
            if not running:
                return
            for future in finished.next_batch():
                task = running.pop(future)
                try:
                    yield from future.result()
                except distributed.KilledWorker:
                    if submissions[task] == MOST_SUBMISSIONS:
                        raise InputError(
                            f"Chunk {task.start} was submitted {MOST_SUBMISSIONS} times, and its "
                            "workers died each time. They may need more memory, or a lower budget."
                        ) from None
                    submit(task)
    except distributed.KilledWorker:
        raise InputError("The workers died while they were reading the sweep's plan.") from None
    except (distributed.CancelledError, OSError) as error:
        raise InputError(f"The connection to the Dask scheduler was lost. ({error})") from None
    finally:
        for future in [*running, payload]:
            future.release()
