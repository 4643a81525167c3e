"""A plan divides a sweep into chunks, each of which covers some cells and some replicates.

The division depends on the spec alone, and a chunk's result is whole numbers. So chunks can be
computed anywhere, in any order, and still add up to the same table.
"""

import abc
import dataclasses
from typing import Any

import numpy as np

from fabjax.config import host_settings, seeded_key
from fabjax.errors import InputError
from fabjax.runtime.programs import Recent
from fabjax.runtime.sharding import Job
from fabjax.simulation.custom import Custom
from fabjax.simulation.functions import Call, UserFunction, identify
from fabjax.simulation.spec import Spec

MOST_CHUNKS = 10**6


class Plan(abc.ABC):
    """Each kind of sweep has a subclass of this, which says how to compute a chunk's counts."""

    fields = 1
    """A chunk has this many counts for each cell and test."""

    def __init__(self, spec: Spec, tile: int, span: int) -> None:
        """Divide the sweep into chunks of `tile` cells by `span` replicates."""
        self.spec, self.tile, self.span = spec, tile, span
        self.spans = -(-spec.replicates // span)
        self.chunks = -(-spec.size // tile) * self.spans
        self.digests: dict[str, str] = {}
        self.functions: dict[str, UserFunction] = {}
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

    def blocks_of(self, chunk: int, block: int) -> range:
        """Give the indices of the blocks, of `block` replicates each, that cover this chunk."""
        replicates = self.replicates_of(chunk)
        return range(replicates.start // block, -(-replicates.stop // block))

    def shape_of(self, chunk: int) -> tuple[int, int, int]:
        return len(self.cells_of(chunk)), len(self.spec.tests), self.fields

    def description(self) -> dict[str, Any]:
        """Describe everything that the counts depend on, for the sweep's folder."""
        digests = self.digests | {title: each.digest for title, each in self.functions.items()}
        spec = dataclasses.asdict(self.spec)
        if spec["components"] == 1:  # Folders that lack this key must still resume.
            del spec["components"]
        return {**spec, "chunk": [self.tile, self.span], **digests}

    def identify_functions(
        self, custom: Custom, calls: list[tuple[Call, Call]]
    ) -> tuple[tuple[tuple[str, UserFunction | None], ...], UserFunction | None]:
        """Identify the user's statistics and generator, and record them in `self.functions`.

        `calls` has a pair for each shape: the generator's call without its key, and a statistic's
        call. The first result pairs each test's name with the user's function for it, or with None.
        The second is the generator, or None.
        """

        def identified(title: str, function: Any, calls: list[Call]) -> UserFunction | None:
            if function is not None:
                self.functions[title] = identify(title, function, calls)
            return self.functions.get(title)

        with host_settings(self.spec.dtype):
            key = seeded_key(0)
            generating = [call._replace(args=(key, *call.args)) for call, _ in calls]
            testing = [call for _, call in calls]
            generator = identified("generator", custom.generator, generating)
            tests = tuple(
                (name, identified(f"statistic {name!r}", custom.statistics.get(name), testing))
                for name in self.spec.tests
            )
        return tests, generator

    def changed_functions(self) -> list[str]:
        """Name the functions that no longer compute what they did when the plan was made."""
        with host_settings(self.spec.dtype):
            return [
                title
                for title, each in self.functions.items()
                if identify(title, each.function, each.calls).digest != each.digest
            ]

    @abc.abstractmethod
    def least_memory(self) -> float:
        """Give the bytes that the largest chunk needs on a device, if nothing runs in parallel."""

    @abc.abstractmethod
    def job(self, chunk: int, memory: float) -> Job:
        """Give the chunk's job, for devices that each have `memory` bytes."""

    @abc.abstractmethod
    def count(self, chunk: int, memory: float) -> np.ndarray:
        """Compute the chunk's counts, in an array of shape (cells, tests, fields)."""

    @abc.abstractmethod
    def measures(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Turn the summed counts into the table's columns, each of shape (cells, tests)."""
