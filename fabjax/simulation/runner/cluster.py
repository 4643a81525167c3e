"""Computing chunks on a Dask cluster.

The work goes to each worker once, as the result of a task that Dask can run again if it is lost.
Every other task returns its sums to the client, which alone stores them. So workers need no shared
files, and hold nothing that is lost with them.
"""

import collections
import contextlib
import pickle
import site
import sys
import sysconfig
import threading
import uuid
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import fabjax
from fabjax.errors import InputError
from fabjax.runtime.programs import memo
from fabjax.simulation.runner.launches import Launcher, local_budget, tasks_of
from fabjax.simulation.runner.work import Budget, Chunk, Work

ANSWER_SECONDS = 5
MOST_SUBMISSIONS = 5
"""Dask gives up on a task once more workers have died on it than its `allowed-failures`."""
QUEUE = 2
"""Each thread of a worker is given this many tasks ahead."""
_launchers = memo(4)


@contextlib.contextmanager
def connected(scheduler: object) -> Iterator[Any]:
    """Connect to an address and close the client afterwards, or yield the caller's own client."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A cluster needs Dask distributed. Install fabjax with its extra: fabjax[cluster]."
        ) from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running":
            raise InputError(f"The Dask client is {scheduler.status}, not running.")
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError("scheduler must be a Dask Client, or an address like tcp://host:8786.")
    try:
        client = Client(scheduler, timeout=ANSWER_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler}. Check that it is running, and that "
            f"the address is like tcp://host:8786. ({error})"
        ) from None
    try:
        yield client
    finally:
        with contextlib.suppress(OSError):  # A scheduler that is frozen takes no farewell.
            client.close(timeout=1)


def _users_modules() -> list[ModuleType]:
    """Give the modules that were imported from a source file, and are not installed."""
    installed = sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()
    files = [(module, getattr(module, "__dict__", {})) for module in [*sys.modules.values()]]
    return [
        module
        for module, names in files
        if str(names.get("__file__")).endswith(".py")
        and not names["__file__"].startswith((*installed, *fabjax.__path__))
        and sys.modules.get(names["__name__"]) is module
    ]


def pack(work: Work) -> bytes:
    """Pickle the work.

    A function from a module goes by its name, and a worker may hold an older copy of that module.
    If JAX cannot see all of a function, nothing would show that, so the code itself is sent.
    """
    import cloudpickle

    with contextlib.ExitStack() as stack:
        if any(function.unseen for function in work.functions.values()):
            for module in _users_modules():
                if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(work)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Your functions cannot be sent to the workers: {error}. A module of yours that "
                "they name is sent whole, so import from it only the functions that they call."
            ) from error


def unpack(payload: bytes) -> Work:
    """Unpickle the work, and check that the user's functions compute the same on this worker."""
    work = pickle.loads(payload)
    for title, function in work.functions.items():
        if function.has_changed():
            raise InputError(
                f"The {title} computes something else on a worker than on the client. Check that "
                "they have the same JAX, and the same values in the globals of its module."
            )
    return work


def _on_worker(
    task: range | None, run: str, version: str, payload: bytes, memory: float | None
) -> Budget | list[tuple[int, Chunk]] | InputError:
    """Give a task's chunks, or with no task this worker's budget.

    An error is returned, so that the client cannot mistake it for one of the connection.
    """

    def make() -> Launcher:
        work = unpack(payload)
        return Launcher(work, local_budget(work, memory))

    try:
        if version != fabjax.__version__:
            raise InputError(f"A worker has fabjax {fabjax.__version__}, and the client {version}.")
        launcher = _launchers(run, make)
        return launcher.budget if task is None else [*launcher.chunks([task], threads=1)]
    except InputError as error:
        return error
    except Exception as error:
        return InputError(f"A worker failed. {type(error).__name__}: {error}")


class _Cluster:
    """The tasks of one sweep that are with the scheduler."""

    def __init__(self, client: Any, work: Work, memory: float | None) -> None:
        self.client, self.name = client, f"fabjax-{uuid.uuid4().hex}"
        self.payload = client.submit(bytes, pack(work), key=f"{self.name}-work")
        self.arguments = self.name, fabjax.__version__, self.payload, memory
        self.running: dict[Any, tuple[range | None, str]] = {}
        self.submissions: collections.Counter[range | None] = collections.Counter()
        self.news = threading.Event()

    def _threads(self) -> dict[str, int]:
        """Ask for each worker's threads, which also shows that the scheduler still answers."""
        return self.client.nthreads(callback_timeout=ANSWER_SECONDS)

    def _submit(self, task: range | None, worker: str) -> None:
        # Each submission gets a new key, since Dask remembers how many workers died on an old one.
        self.submissions[task] += 1
        key = f"{self.name}-{task and task.start}-{self.submissions[task]}"
        # Left to itself, Dask would put every task beside the payload.
        place = {"workers": [worker], "allow_other_workers": True}
        future = self.client.submit(_on_worker, task, *self.arguments, key=key, **place)
        self.running[future] = task, worker
        future.add_done_callback(lambda _: self.news.set())

    def results(self, tasks: Iterator[range | None]) -> Iterator[Any]:
        """Yield the tasks' results as they come. Workers may join or die at any time."""
        import distributed

        waiting = collections.deque(tasks)
        while waiting or self.running:
            threads = self._threads()
            load = collections.Counter(worker for _, worker in self.running.values())
            while waiting and threads:
                worker = min(threads, key=lambda each: load[each] / threads[each])
                if load[worker] >= QUEUE * threads[worker]:
                    break
                self._submit(waiting.popleft(), worker)
                load[worker] += 1
            self.news.wait(1)
            self.news.clear()
            for future in [each for each in self.running if each.done()]:
                try:
                    result = future.result(ANSWER_SECONDS)
                except TimeoutError:
                    break
                except distributed.KilledWorker:
                    waiting.appendleft(self._to_repeat(future))
                    continue
                del self.running[future]
                if isinstance(result, InputError):
                    raise result
                yield result

    def _to_repeat(self, future: Any) -> range:
        task, _ = self.running.pop(future)
        if task is None:
            raise InputError("The workers died while they were reading the sweep's plan.")
        if self.submissions[task] == MOST_SUBMISSIONS:
            raise InputError(
                f"Chunk {task.start} was submitted {MOST_SUBMISSIONS} times, and its workers died "
                "each time. They may need more memory, or a lower budget."
            )
        return task


def compute_on(
    client: Any, work: Work, chunks: list[int], memory: float | None
) -> Iterator[tuple[int, Chunk]]:
    """Yield each chunk's number with its sums."""
    import distributed

    if not chunks:
        return
    cluster = _Cluster(client, work, memory)
    try:
        # The tasks are made to suit a worker's devices, since the client's own may differ.
        (budget,) = cluster.results(iter([None]))
        for finished in cluster.results(tasks_of(work, chunks, budget)):
            yield from finished
    except TimeoutError:
        raise InputError(
            f"The Dask scheduler did not answer within {ANSWER_SECONDS} seconds."
        ) from None
    except (distributed.CancelledError, OSError) as error:
        raise InputError(f"The connection to the Dask scheduler was lost. ({error})") from None
    finally:
        for future in [*cluster.running, cluster.payload]:
            future.release()
