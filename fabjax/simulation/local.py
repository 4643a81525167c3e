"""This module computes a sweep's chunks on this machine."""

import concurrent.futures
import functools
import itertools
from collections.abc import Callable, Iterator

from fabjax.backend.device import workers
from fabjax.errors import InputError, is_out_of_memory
from fabjax.runtime.batches import on_this_device
from fabjax.simulation.plan import Chunk, Plan
from fabjax.simulation.widths import Budget

Finished = list[tuple[int, Chunk]]


class Launcher:
    """A launcher computes tasks, and halves its width whenever the devices run out of memory."""

    def __init__(self, plan: Plan, budget: Budget) -> None:
        self.plan, self.budget = plan, budget

    def _recover(self, error: Exception, task: range, tried: Budget) -> None:
        """Narrow the launches if the error is a lack of memory, and else raise it again."""
        if not is_out_of_memory(error):
            raise error
        narrower = tried._replace(halvings=tried.halvings + 1)
        if self.plan.widths(task.start, narrower) == self.plan.widths(task.start, tried):
            raise InputError(
                "The device ran out of memory, even with one thing computed at a time. Use fewer "
                "groups, rows or coefficients, or free some of its memory."
            ) from error
        if self.budget.halvings < narrower.halvings:
            self.budget = narrower

    def start(self, task: range) -> Callable[[], Finished]:
        """Launch the task's chunks, and give a function that waits for them."""
        while True:
            budget = self.budget
            try:
                pending = self.plan.start(task, budget)
                break
            except Exception as error:
                self._recover(error, task, budget)

        def finish() -> Finished:
            try:
                return list(zip(task, pending(), strict=True))
            except Exception as error:
                self._recover(error, task, budget)
            return self.compute(task)

        return finish

    def compute(self, task: range) -> Finished:
        return self.start(task)()


def _queued(launcher: Launcher, tasks: Iterator[range]) -> Iterator[tuple[int, Chunk]]:
    """Launch each task before the last one is counted, so that the device has work meanwhile."""
    finish: Callable[[], Finished] = list
    for task in tasks:
        following = launcher.start(task)
        yield from finish()
        finish = following
    yield from finish()


def _in_threads(
    launcher: Launcher, tasks: Iterator[range], threads: int
) -> Iterator[tuple[int, Chunk]]:
    running: set[concurrent.futures.Future[Finished]] = set()
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        while True:
            for task in itertools.islice(tasks, 2 * threads - len(running)):
                running.add(pool.submit(on_this_device(functools.partial(launcher.compute, task))))
            if not running:
                return
            done, running = concurrent.futures.wait(running, return_when="FIRST_COMPLETED")
            for future in done:
                yield from future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def compute_here(
    plan: Plan, chunks: list[int], memory: float | None
) -> Iterator[tuple[int, Chunk]]:
    """Yield each chunk's number with its result, as it is finished.

    A CPU device keeps about one core busy, so several chunks share the cores and the budget.
    """
    budget = plan.budget(memory)
    tasks = plan.tasks(chunks, budget)
    if budget.wide:
        return _queued(Launcher(plan, budget), tasks)
    threads = int(max(min(workers() // budget.devices, budget.memory // plan.least_memory()), 1))
    shared = budget._replace(memory=budget.memory / threads)
    return _in_threads(Launcher(plan, shared), tasks, threads)
