"""Computing chunks on this machine's devices.

A *launch* is one call of each step's program, on as many units as the devices hold. A *task* is a
run of chunks of the same cells, which is enough to fill a launch.
"""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fabjax.backend.device import device_memory, host_is_cpu, local_devices, workers
from fabjax.config import host_settings, seeded_key
from fabjax.core.lanes import map_first
from fabjax.errors import InputError, is_out_of_memory
from fabjax.runtime.batches import on_this_device, run_all
from fabjax.runtime.programs import compiled, memo
from fabjax.simulation.functions import in_dtype
from fabjax.simulation.runner.work import Budget, Chunk, Results, Step, Unit, Work
from fabjax.tree_utils import join, take

CPU_MEMORY = 2**30
ACCELERATOR_SHARE = 0.6
"""By default, working arrays may take this share of the memory that JAX can use."""
EVERYWHERE, SHARED_OUT = PartitionSpec(), PartitionSpec("units")


def local_budget(work: Work, memory: float | None) -> Budget:
    wide = not host_is_cpu(work.dtype)
    usual = ACCELERATOR_SHARE * device_memory() if wide else CPU_MEMORY
    return Budget(memory or max(usual, work.least_memory), wide, len(local_devices(work.dtype)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _of_units(
    function: Callable[..., Any], static: Any, wide: bool, data: Any, seed: Array, *stacked: Any
) -> Any:
    def of_unit(unit: tuple[Any, ...]) -> Any:
        number, *inputs = unit
        key = jax.random.fold_in(seeded_key(seed), number.clip(0))
        return function(Unit(key, number), *data, *inputs, **dict(static))

    numbers = stacked[0]
    count = (numbers >= 0).sum(dtype=np.int32)
    return map_first(of_unit, stacked, count, len(numbers) if wide else 1)


def on_mesh(*arguments: Any, how: tuple[Any, ...]) -> Any:
    """Compute a step from its data, the seed, the units' numbers and their inputs.

    The units are shared out among the devices. A number of -1 is padding, and comes last.
    """
    mesh, *static = how
    specs = EVERYWHERE, EVERYWHERE, *[SHARED_OUT] * (len(arguments) - 2)
    function = functools.partial(_of_units, *static)
    return jax.shard_map(
        function, mesh=mesh, in_specs=specs, out_specs=SHARED_OUT, check_vma=False
    )(*arguments)


def _mesh(dtype: str) -> Mesh:
    return Mesh(np.array(local_devices(dtype)), ("units",))


def _traced(how: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
    return jax.eval_shape(functools.partial(on_mesh, how=how), *arguments)


def calls_of(
    steps: dict[Hashable, Step], width: int, wide: bool, seed: int, dtype: str
) -> Callable[[Hashable], tuple[Any, tuple[Any, ...]]]:
    """Give a function from a step's name to its `how` and arguments for `on_mesh`.

    Shapes stand for the units. An input is traced only when it is asked for, so that one step can
    compile while the next is traced.
    """
    mesh = _mesh(dtype)
    result_of = functools.cache(lambda name: jax.tree.map(stacked, _traced(*call_of(name))))

    def stacked(like: Any) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(mesh, SHARED_OUT)
        return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=sharding)

    def call_of(name: Hashable) -> tuple[Any, tuple[Any, ...]]:
        step, numbers = steps[name], stacked(np.zeros(mesh.size * width, np.int32))
        how = mesh, step.function, tuple(step.static.items()), wide
        return how, (*in_dtype((step.data, seed), dtype), numbers, *map(result_of, step.inputs))

    return call_of


def result_shapes(step: Step, cpu_width: int, dtype: str) -> Any:
    """Give the shapes of one unit's result. A CPU's launch of this width reuses the trace."""
    wide = not host_is_cpu(dtype)
    found = _traced(*calls_of({0: step}, 1 if wide else cpu_width, wide, 0, dtype)(0))
    return jax.tree.map(lambda like: jax.ShapeDtypeStruct(like.shape[1:], like.dtype), found)


class Programs:
    """The compiled steps of some cells, with their data on the devices."""

    def __init__(
        self, steps: dict[Hashable, Step], width: int, budget: Budget, seed: int, dtype: str
    ) -> None:
        mesh, call_of = _mesh(dtype), calls_of(steps, width, budget.wide, seed, dtype)
        self.steps, self.dtype, self.at_once = steps, dtype, width * mesh.size

        def load(name: Hashable) -> Callable[..., Any]:
            with host_settings(dtype):
                how, arguments = call_of(name)
                shared = jax.device_put(arguments[:2], NamedSharding(mesh, EVERYWHERE))
                program = compiled(on_mesh, *shared, *arguments[2:], how=how)
            # No estimate can know what a user's function needs, but the compiler does.
            usage = budget.wide and width > 1 and program.memory_analysis()
            if usage and usage.temp_size_in_bytes > budget.memory:
                raise MemoryError("The program needs more than the budget.")
            return functools.partial(program, *shared)

        loaded = run_all(functools.partial(load, name) for name in steps)
        self.loaded = dict(zip(steps, loaded, strict=True))

    def results(self, units: range, turn: Any = None) -> Iterator[Results]:
        """Yield each launch's results in NumPy. Launches, but not waits, hold the lock `turn`."""
        for part in _cut(units, self.at_once):
            numbers = np.full(self.at_once, -1, np.int32)
            numbers[: len(part)] = part
            found: Results = {}
            with host_settings(self.dtype):
                with turn or contextlib.nullcontext():
                    for name, step in self.steps.items():
                        found[name] = self.loaded[name](numbers, *map(found.get, step.inputs))
                wanted = [step.fetched(found[name]) for name, step in self.steps.items()]
                fetched = take(jax.device_get(wanted), slice(len(part)))
            yield dict(zip(self.steps, fetched, strict=True))


def _cut(units: range, size: int) -> list[range]:
    return [units[first : first + size] for first in range(0, len(units), size)]


def tasks_of(work: Work, chunks: list[int], budget: Budget) -> Iterator[range]:
    """Join neighbouring chunks into tasks."""
    runs = itertools.groupby(enumerate(chunks), lambda at: (at[1] - at[0], at[1] // work.spans))
    for _, run in runs:
        first, *rest = (chunk for _, chunk in run)
        at_once = work.width(work.cells_of(first), budget) * budget.devices * work.block
        yield from _cut(range(first, first + 1 + len(rest)), -(-at_once // work.span))


class Launcher:
    """Computes tasks, and halves its budget whenever the devices run out of memory."""

    def __init__(self, work: Work, budget: Budget) -> None:
        self.work, self.budget, self._programs = work, budget, memo(2 * workers())
        self._turn = threading.Lock() if budget.wide else None

    def _results(self, cells: range, units: range) -> list[Results]:
        work, budget = self.work, self.budget

        def load() -> Programs:
            steps, width = work.steps(cells, budget), work.width(cells, budget)
            return Programs(steps, width, budget, work.seed, work.dtype)

        try:
            return [*self._programs((cells, budget), load).results(units, self._turn)]
        except Exception as error:
            unseen = [title for title, function in work.functions.items() if function.unseen]
            if isinstance(error, jax.errors.JaxRuntimeError) and "callback" in str(error).lower():
                cause = str(error).strip().rpartition("\n")[2]
                raise InputError(f"A callback failed, in {' or '.join(unseen)}. {cause}") from error
            if not is_out_of_memory(error):
                raise
            if budget.memory < work.unit_bytes(cells):
                raise InputError(
                    "The device ran out of memory, even with one thing computed at a time. Use "
                    "fewer groups, rows or coefficients, or free some of its memory."
                ) from error
        self.budget = min(self.budget, budget._replace(memory=budget.memory / 2))
        return self._results(cells, units)

    def chunks(self, tasks: Iterable[range], threads: int) -> Iterator[tuple[int, Chunk]]:
        """Yield each chunk's number and its sums, in order, while threads work on those ahead."""
        work, pool = self.work, concurrent.futures.ThreadPoolExecutor(threads)
        # A small sweep has its launches cut short, so that every thread of a CPU gets one.
        fair = -(-work.replicates * (work.chunks // work.spans) // (work.block * threads))

        def start(task: range) -> tuple[range, list[concurrent.futures.Future[Any]]]:
            cells = work.cells_of(task.start)
            first, last = work.replicates_of(task[0]), work.replicates_of(task[-1])
            units = range(first.start // work.block, -(-last.stop // work.block))
            size = work.width(cells, self.budget) * self.budget.devices
            parts = _cut(units, size if self.budget.wide else min(size, fair))
            launches = (functools.partial(self._results, cells, part) for part in parts)
            return task, [pool.submit(on_this_device(launch)) for launch in launches]

        try:
            starting = map(start, tasks)
            ahead = collections.deque(itertools.islice(starting, 2 * threads))
            while ahead:
                task, launches = ahead.popleft()
                found = [results for launch in launches for results in launch.result()]
                ahead.extend(itertools.islice(starting, 1))
                joined = {name: join([each[name] for each in found]) for name in found[0]}
                figures = work.figures(work.cells_of(task.start), joined)
                each = work.span // work.block
                for place, chunk in enumerate(task):
                    yield chunk, work.summed(figures[place * each : (place + 1) * each])
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def compute_here(
    work: Work, chunks: list[int], memory: float | None
) -> Iterator[tuple[int, Chunk]]:
    """Yield each chunk's number with its sums.

    A CPU device keeps about one core busy, so threads share the cores and the budget. With an
    accelerator, one thread launches while the other fetches.
    """
    budget, threads = local_budget(work, memory), 2
    if not budget.wide:
        threads = int(max(min(workers() // budget.devices, budget.memory // work.least_memory), 1))
        budget = budget._replace(memory=budget.memory / threads)
    return Launcher(work, budget).chunks(tasks_of(work, chunks, budget), threads)
