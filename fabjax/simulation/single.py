"""Sweeps that test one group, many times over, against critical values that are found first.

Under a g-prior, with the first axis along X mean and X beta in the plane of the first two, a
replicate is two normal and two chi-squared variables, whatever n and p are.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.backend.tuned import compute_once
from fabjax.config import host_settings
from fabjax.core.lanes import map_first
from fabjax.core.null import plane
from fabjax.core.score.height import height
from fabjax.core.score.scores import Score
from fabjax.errors import InputError
from fabjax.runtime.programs import memo
from fabjax.simulation.functions import Functions
from fabjax.simulation.runner.work import Budget, Chunk, Results, Step, Unit, Work
from fabjax.simulation.spec import Spec
from fabjax.simulation.variates import chi_square, chi_square_rule
from fabjax.tree_utils import take

COUNTS: Hashable = "counts"
BLOCKS = 128
"""A chunk has at most this many blocks of replicates."""
TILE = 64
"""Under a g-prior, so many cells make a chunk, and all use the same four normal draws."""


def statistic_at(name: str, scores: dict[str, Score], points: Array, rest: Array) -> Array:
    """Give a statistic at points whose first coordinate lies along X mean."""
    if name in scores:
        return height(scores[name], points, rest).value
    return -rest if name == "f" else points[0]


def shifts(effect: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Give the coordinates of an effect that lies at `angle` degrees to the prior's mean."""
    return np.stack([effect * np.cos(np.radians(angle)), effect * np.sin(np.radians(angle))], -1)


class SingleGroup(Work):
    """What both kinds of sweep of one group share."""

    cpu_launch = BLOCKS

    def __init__(self, spec: Spec, functions: Functions, prior: object, tile: int) -> None:
        self.spec = spec
        spec.check_names(["rejection_rate"])
        chunk, cells = (tile, BLOCKS * self.block), spec.grid.cells
        super().__init__(spec.description(prior), functions, spec.grid.size, chunk)
        if wrong := set(cells["angle"][self.sizes(cells)[1] == 1].tolist()) - {0, 180}:
            raise InputError(
                f"With one coefficient the angle must be 0 or 180, not {min(wrong):g}."
            )

    @functools.cached_property
    def prepared(self) -> Callable[..., Any]:
        """A memo cannot be sent to a worker, so it is made where it is first used."""
        return memo(32)

    def sizes(self, cells: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Give the number of rows and the rank in each of these cells."""
        return cells["n"], np.minimum(cells["n"], cells["p"])

    def under_g_prior(self, cells: range) -> tuple[plane.Setting, dict[str, Score], dict[str, Any]]:
        """Give these cells' settings, and their scores and critical values by the test's name."""
        at_once, grid = plane.cells_at_once(), self.spec.grid
        first = cells.start - cells.start % at_once

        def of_batch() -> Any:
            batch = take(grid.cells, slice(first, first + at_once))
            numbers = (batch[name] for name in plane.Setting._fields[2:])
            setting = plane.simplest(plane.Setting(*self.sizes(batch), *numbers))
            tests = tuple(name for name in self.spec.arms if name not in self.spec.own.statistics)
            with host_settings():
                scores = plane.plane_scores(setting, tests, any(grid.values["hedge"]))
                return setting, scores, plane.thresholds(scores, setting)

        return take(self.prepared(first, of_batch), np.array(cells) - first)

    def summed(self, figures: np.ndarray) -> Chunk:
        return Chunk(figures.sum(0, dtype=np.int64))

    def columns(self, total: np.ndarray) -> dict[str, np.ndarray]:
        rate = total[..., 0] / self.replicates
        error = np.sqrt(rate * (1 - rate) / self.replicates)
        return {"rejection_rate": rate, "standard_error": error}


class _Cells(NamedTuple):
    """What is needed to test each cell of a tile."""

    shift: Any
    """The coordinates of X beta / sigma, along X mean and across it."""
    rank: Any
    pair: Any
    """The place of the cell's pair of chi-squared variables among the tile's pairs."""
    scores: dict[str, Score]
    thresholds: dict[str, Any]


def _count_in_plane(
    unit: Unit,
    cells: _Cells,
    rules: Array,
    used: Array,
    replicates: Array,
    *,
    tests: tuple[str, ...],
    width: int,
) -> Array:
    """Count the rejections of each cell and test in one block of replicates.

    `rules` make the distinct pairs of chi-squared variables: the squared length of the effects
    beyond their first two coordinates, and the rss. The first `used` cells and rules are real.
    """
    block = GPrior.block
    noise = compute_once(jax.random.normal(unit.key, (4, block), rules.dtype))
    wanted = jnp.arange(block, dtype=jnp.int32) < replicates - unit.number * block
    squares = map_first(
        lambda pair: chi_square(pair.T[..., None], noise[2:]), rules, used[1], width
    )

    def one(cell: _Cells) -> Array:
        along, (beyond, rss) = cell.shift[0] + noise[0], squares[cell.pair]
        across = jnp.where(cell.rank > 1, (cell.shift[1] + noise[1]) ** 2, 0) + beyond
        inverse = 1 / (along * along + across + rss)
        points = jnp.stack([along * jnp.sqrt(inverse), jnp.sqrt(across * inverse)])

        def rejections(name: str) -> Array:
            values = compute_once(statistic_at(name, cell.scores, points, rss * inverse))
            return ((values >= cell.thresholds[name]) & wanted).sum(dtype=jnp.int32)

        return jnp.stack([*map(rejections, tests)])

    return map_first(one, cells, used[0], width)


class GPrior(SingleGroup):
    block = 2048
    pair_bytes, cell_bytes = 4 * TILE * 8 * block, 32 * 8 * block
    least_memory = pair_bytes + cell_bytes

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, {}, None, TILE)
        self.sums_shape = len(spec.arms), 1

    def steps(self, cells: range, budget: Budget) -> dict[Hashable, Step]:
        grid = take(self.spec.grid.cells, cells)
        (n, rank, *_), scores, found = self.under_g_prior(cells)
        pairs, pair = np.unique(np.stack([rank - 2, n - rank], 1), axis=0, return_inverse=True)
        rules = np.array([[*map(chi_square_rule, each)] for each in np.resize(pairs, (TILE, 2))])
        stacked = _Cells(shifts(grid["effect"], grid["angle"]), rank, pair, scores, found)
        used = np.array([len(cells), len(pairs)])
        data = take(stacked, np.arange(TILE) % len(cells)), rules, used, self.replicates
        width = budget.room_for(self.width(cells, budget) * self.cell_bytes, TILE)
        static = {"tests": tuple(self.spec.arms), "width": width if budget.wide else 1}
        return {COUNTS: Step(_count_in_plane, data, static)}

    def figures(self, cells: range, results: Results) -> np.ndarray:
        return results[COUNTS][:, : len(cells), :, None]
