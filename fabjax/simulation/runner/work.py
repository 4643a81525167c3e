"""All that the runner knows of a sweep.

A *unit* is one replicate, or one block of them. Its random numbers follow from the seed and its
number, and its results from a few pure steps. A *chunk* sums the units of some cells. The chunks
depend on the spec alone, so they can be computed anywhere, in any order.
"""

import abc
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fabjax.errors import InputError
from fabjax.simulation.functions import Functions

MOST_CHUNKS = 10**6
Results = dict[Hashable, Any]
"""Each step's result by its name, with the units on the first axis."""


class Unit(NamedTuple):
    key: Array
    number: Array


class Step(NamedTuple):
    """One compiled program, which computes `function(unit, *data, *inputs, **static)`."""

    function: Callable[..., Any]
    data: tuple[Any, ...] = ()
    """Arrays that are the same for every unit. Steps that differ only here share a program."""
    static: Mapping[str, Hashable] = {}
    inputs: tuple[Hashable, ...] = ()
    """The names of earlier steps, whose results stay on the device."""
    fetched: Callable[[Any], Any] = lambda result: result
    """Picks the part of the result that the host needs."""


class Budget(NamedTuple):
    memory: float
    """The bytes that each device has for working arrays."""
    wide: bool
    """An accelerator is wide. A CPU is fastest on one thing at a time, which stays in its cache."""
    devices: int = 1

    def room_for(self, each: float, most: int) -> int:
        """Give how many things of `each` bytes fit in half the memory: `most`, or a power of 2."""
        fitting = max(int(self.memory / 2 // each), 1)
        return most if fitting >= most else 1 << fitting.bit_length() - 1


class Chunk(NamedTuple):
    counts: np.ndarray
    """Sums over the replicates, in the shape (cells, tests, sums)."""
    kept: np.ndarray | None = None
    """Each replicate's figures, if they are wanted, in the shape (replicates, tests, figures)."""


class Work(abc.ABC):
    """Each kind of sweep says, in a subclass, how its units are computed and summed."""

    block = 1
    """A unit has this many replicates."""
    cpu_launch: int
    """A CPU takes up to this many units in a launch, one after another."""
    keep = False
    whole = True
    """Whether the sums are whole numbers."""
    sums_shape: tuple[int, int]
    """A cell's sums have the shape (tests, sums)."""
    least_memory: float
    """One unit of the largest cell needs this many bytes."""

    def __init__(
        self,
        description: dict[str, Any],
        functions: Functions,
        cells: int,
        chunk: tuple[int, int],
    ) -> None:
        """A `chunk` has so many cells by so many replicates.

        The `description`, in plain values, and the user's `functions`, by title, are all that the
        sums depend on.
        """
        self.description, self.functions = description | {"chunk": chunk}, functions
        self.replicates: int = description["replicates"]
        self.seed: int = description["seed"]
        self.dtype: str = description["dtype"]
        self.cells, (self.tile, self.span) = cells, chunk
        self.spans = -(-self.replicates // self.span)
        self.chunks = -(-cells // self.tile) * self.spans
        if self.chunks > MOST_CHUNKS:
            raise InputError(
                f"This sweep would have {self.chunks:,} chunks, and the limit is {MOST_CHUNKS:,}. "
                "Use fewer cells or replicates."
            )

    def cells_of(self, chunk: int) -> range:
        first = chunk // self.spans * self.tile
        return range(first, min(first + self.tile, self.cells))

    def replicates_of(self, chunk: int) -> range:
        first = chunk % self.spans * self.span
        return range(first, min(first + self.span, self.replicates))

    def width(self, cells: range, budget: Budget) -> int:
        """Give the units that each device takes in a launch. They have half its memory."""
        most = -(-self.replicates // (self.block * budget.devices))
        return budget.room_for(self.unit_bytes(cells), most if budget.wide else self.cpu_launch)

    def unit_bytes(self, cells: range) -> float:
        return self.least_memory

    @abc.abstractmethod
    def steps(self, cells: range, budget: Budget) -> dict[Hashable, Step]:
        """Give the named steps of a unit, in order. Their inner loops may fill half the budget."""

    @abc.abstractmethod
    def figures(self, cells: range, results: Results) -> np.ndarray:
        """Turn the steps' results into one array, with the units on its first axis."""

    @abc.abstractmethod
    def summed(self, figures: np.ndarray) -> Chunk:
        """Sum the figures of a chunk's units."""
