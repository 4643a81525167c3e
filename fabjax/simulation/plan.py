"""A plan divides a sweep into chunks, each of which covers some cells and some replicates.

The division depends on the spec alone, and the chunks' results are added exactly. So chunks can be
computed anywhere, in any order, and still add up to the same table. A *task* is a run of chunks of
the same cells, which a device computes together.
"""

import abc
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fabjax.config import host_settings, seeded_key
from fabjax.errors import InputError
from fabjax.runtime.programs import Recent
from fabjax.runtime.sharding import Job, start_units
from fabjax.simulation.functions import Call, UserFunction, identify
from fabjax.simulation.spec import Spec
from fabjax.simulation.widths import Budget, local_budget

MOST_CHUNKS = 10**6


class Chunk(NamedTuple):
    """This is the result of a chunk."""

    counts: np.ndarray
    """These sums over the replicates have the shape (cells, tests, fields)."""
    kept: np.ndarray | None = None
    """If they are wanted, these figures have the shape (replicates, tests, figures)."""


class Plan(abc.ABC):
    """Each kind of sweep has a subclass of this, which says how to compute a chunk's counts."""

    fields = 1
    """A chunk has this many counts for each cell and test."""
    block = 1
    """A unit of the job is a block of this many replicates."""
    whole = True
    """This tells whether the counts are whole numbers."""
    keep = False
    """This tells whether each replicate's figures are wanted."""

    def __init__(self, spec: Spec, tile: int, span: int) -> None:
        """Divide the sweep into chunks of `tile` cells by `span` replicates."""
        self.spec, self.tile, self.span = spec, tile, span
        self.spans = -(-spec.replicates // span)
        self.chunks = -(-spec.size // tile) * self.spans
        self.units = -(-spec.replicates // self.block)
        self.kept_names: list[str] = []
        """These are the names of the figures that a replicate can keep."""
        self.digests: dict[str, str] = {}
        self.functions: dict[str, UserFunction] = {}
        self.untraced: list[str] = []
        """These are the titles of the user's functions that no digest can identify."""
        self.prepared = Recent(32)
        if self.chunks > MOST_CHUNKS:
            raise InputError(
                f"This sweep would have {self.chunks:,} chunks, and the limit is {MOST_CHUNKS:,}. "
                "Use fewer cells or replicates."
            )

    def cells_of(self, chunk: int) -> range:
        first = chunk // self.spans * self.tile
        return range(first, min(first + self.tile, self.spec.size))

    def replicates_of(self, chunk: int) -> range:
        first = chunk % self.spans * self.span
        return range(first, min(first + self.span, self.spec.replicates))

    def units_of(self, task: range) -> range:
        """Give the indices of the blocks of replicates that cover these chunks."""
        first, last = self.replicates_of(task[0]), self.replicates_of(task[-1])
        return range(first.start // self.block, -(-last.stop // self.block))

    def parts_of(self, task: range) -> list[slice]:
        """Give each chunk's places among the task's units."""
        each = self.span // self.block
        return [slice(place * each, (place + 1) * each) for place in range(len(task))]

    def shape_of(self, chunk: int) -> tuple[int, int, int]:
        return len(self.cells_of(chunk)), len(self.spec.tests), self.fields

    def budget(self, memory: float | None) -> Budget:
        return local_budget(self.spec.dtype, memory, self.least_memory())

    def tasks(self, chunks: list[int], budget: Budget) -> Iterator[range]:
        """Join neighbouring chunks into tasks, each of which is enough to fill a launch."""
        task, most = range(0), 0
        for chunk in chunks:
            if len(task) < most and chunk == task.stop and chunk % self.spans:
                task = range(task.start, chunk + 1)
                continue
            if task:
                yield task
            at_once = self.widths(chunk, budget)[0] * budget.devices * self.block
            task, most = range(chunk, chunk + 1), -(-at_once // self.span)
        if task:
            yield task

    def description(self) -> dict[str, Any]:
        """Describe everything that the counts depend on, for the sweep's folder."""
        digests = self.digests | {title: each.digest for title, each in self.functions.items()}
        digests |= dict.fromkeys(self.untraced, "not traced")
        return {**self.spec.description(), "chunk": [self.tile, self.span], **digests}

    def identified(
        self, title: str, function: Callable[..., Any], calls: list[Call], keyed: bool = False
    ) -> UserFunction:
        """Identify a function of the user's, and record it in `self.functions`.

        If it is `keyed`, a random key comes before the arguments of each call.
        """
        if title not in self.functions:
            with host_settings(self.spec.dtype):
                key = (seeded_key(0),) * keyed
            calls = [call._replace(args=(*key, *call.args)) for call in calls]
            self.functions[title] = identify(title, function, calls, self.spec.dtype)
        return self.functions[title]

    def changed_functions(self) -> list[str]:
        """Name the functions that no longer compute what they did when the plan was made."""
        return [
            title
            for title, each in self.functions.items()
            if identify(title, each.function, each.calls, each.dtype).digest != each.digest
        ]

    def start(self, task: range, budget: Budget) -> Callable[[], list[Chunk]]:
        """Launch the task, and give a function that waits for its chunks' results."""
        job = self.job(task.start, budget)
        pending = start_units(job, self.spec.seed, self.units_of(task))
        return lambda: self.count(task, job, pending())

    @abc.abstractmethod
    def least_memory(self) -> float:
        """Give the bytes that the largest chunk needs on a device, if nothing runs in parallel."""

    @abc.abstractmethod
    def widths(self, chunk: int, budget: Budget) -> tuple[int, ...]:
        """Give the units that a device takes in a launch, and then the widths of inner loops."""

    @abc.abstractmethod
    def job(self, chunk: int, budget: Budget) -> Job:
        """Give the job that computes the units of this chunk's cells."""

    @abc.abstractmethod
    def count(self, task: range, job: Job, results: dict[Hashable, Any]) -> list[Chunk]:
        """Turn the results of the task's units into those of its chunks."""

    @abc.abstractmethod
    def measures(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Turn the summed counts into the table's columns, each of shape (cells, tests)."""
