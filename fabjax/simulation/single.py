"""This module sweeps one group under a g-prior, at a cost that does not depend on n or p.

With the first axis along X mean and X beta in the plane of the first two, a replicate is two normal
and two chi-squared variables. All cells make theirs from the same four normal draws.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.backend.fusion import compute_once
from fabjax.core.score.height import Score, height
from fabjax.errors import InputError
from fabjax.runtime.batches import run_all
from fabjax.runtime.sharding import Job, Stage, Unit, load, map_first
from fabjax.simulation import calibration
from fabjax.simulation.calibration import SETTING_AXES, TILE, Setting
from fabjax.simulation.plan import Chunk, Plan
from fabjax.simulation.spec import Spec
from fabjax.simulation.variates import chi_square, chi_square_rule
from fabjax.simulation.widths import Budget
from fabjax.tree_utils import take
from fabjax.type_hints import NumPyOrJax

COUNTS: Hashable = "counts"
"""This names the one stage of a job."""
BLOCK = 2048
"""The kernel draws this many replicates at a time."""
SPAN = 128 * BLOCK
"""A chunk has at most this many replicates."""
TABLE_BYTES = 2 * (2 * TILE) * 8 * BLOCK
"""The chi-squared variables of one block of replicates take this many bytes."""
CELL_BYTES = 32 * 8 * BLOCK
"""Testing one cell on one block of replicates takes at most this many more."""


class Cell(NamedTuple):
    """This is what the kernel needs to test one cell."""

    shift: NumPyOrJax
    """These are the coordinates of X beta / sigma, along X mean and across it."""
    rank: NumPyOrJax
    pair: NumPyOrJax
    """This is the index of the cell's pair of chi-squared variables among the tile's pairs."""
    scores: dict[str, Score]
    thresholds: NumPyOrJax
    """These are the critical values, in the order of the tests."""


class Tile(NamedTuple):
    """A tile holds the cells of one chunk, stacked and padded to TILE entries."""

    cells: Cell
    count: Any
    """This many of the cells are not padding."""
    rules: NumPyOrJax
    """These are the `chi_square_rule`s of the distinct pairs of chi-squared variables.

    A pair is the squared length of the effects beyond their first two coordinates, and the residual
    sum of squares.
    """
    pairs: Any
    """This many of the pairs in `rules` are not padding."""
    replicates: Any


def count_block(static: tuple[tuple[str, ...], int], tile: Tile, unit: Unit) -> Array:
    """Count the rejections of each cell and test in one block of replicates."""
    (tests, width), (key, index) = static, unit
    noise = compute_once(jax.random.normal(key, (4, BLOCK), tile.rules.dtype))
    wanted = jnp.arange(BLOCK, dtype=jnp.int32) < tile.replicates - index * BLOCK
    squares = map_first(
        lambda rules: chi_square(rules.T[..., None], noise[2:]), tile.rules, tile.pairs, width
    )

    def one(cell: Cell) -> Array:
        along, (beyond, rss) = cell.shift[0] + noise[0], squares[cell.pair]
        across = jnp.where(cell.rank > 1, (cell.shift[1] + noise[1]) ** 2, 0) + beyond
        inverse = 1 / (along * along + across + rss)
        points, rest = (
            jnp.stack([along * jnp.sqrt(inverse), jnp.sqrt(across * inverse)]),
            rss * inverse,
        )
        values = {name: height(score, points, rest).value for name, score in cell.scores.items()}
        values |= {"f": -rest, "cone": points[0]}
        rejected = [
            compute_once(values[name]) >= cell.thresholds[j] for j, name in enumerate(tests)
        ]
        return jnp.stack([(each & wanted).sum(dtype=jnp.int32) for each in rejected])

    return map_first(one, tile.cells, tile.count, width)


def check_angles(angles: np.ndarray, ranks: np.ndarray) -> None:
    """Refuse an impossible angle. Both arrays have an entry for each cell."""
    if wrong := set(angles[ranks == 1].tolist()) - {0, 180}:
        raise InputError(f"With one coefficient the angle must be 0 or 180, not {min(wrong):g}.")


def shifts(effect: Any, angle: Any) -> np.ndarray:
    """Give the coordinates of an effect that lies at `angle` degrees to the prior's mean."""
    return np.stack([effect * np.cos(np.radians(angle)), effect * np.sin(np.radians(angle))], -1)


def binomial(hits: np.ndarray, replicates: int) -> dict[str, np.ndarray]:
    """Give the rejection rate and its standard error."""
    rate = hits / replicates
    return {"rejection_rate": rate, "standard_error": np.sqrt(rate * (1 - rate) / replicates)}


class SinglePlan(Plan):
    """This plan puts up to TILE cells in each chunk, and they share their random draws."""

    block = BLOCK

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, TILE, SPAN)
        cells = spec.grid.cells()
        check_angles(cells["angle"], cells["p"])

    def least_memory(self) -> float:
        return TABLE_BYTES + CELL_BYTES

    def widths(self, chunk: int, budget: Budget) -> tuple[int, int]:
        """Give the blocks in a launch, and the cells that are tested at once."""
        left = 1 - TABLE_BYTES / budget.memory
        cells = budget._replace(halvings=0).lanes(CELL_BYTES, TILE, left)
        blocks = budget._replace(halvings=0).launch_width(
            TABLE_BYTES + cells * CELL_BYTES, self.units
        )
        spare_halvings = max(budget.halvings - (blocks - 1).bit_length(), 0)
        blocks = budget.launch_width(TABLE_BYTES + cells * CELL_BYTES, self.units)
        return blocks, max(cells >> spare_halvings, 1)

    def _job(self, tile: Tile, budget: Budget) -> Job:
        blocks, cells = self.widths(0, budget)
        stages = {COUNTS: Stage(count_block, (self.spec.tests, cells), tile)}
        return Job(stages, blocks, self.spec.dtype, budget.memory, long_running=True)

    def _setting(self, cells: range) -> Setting:
        grid = self.spec.grid.cells(cells)
        rank = np.minimum(grid["n"], grid["p"])
        return calibration.simplest(Setting(grid["n"], rank, *(grid[key] for key in SETTING_AXES)))

    def _tile(self, cells: range, scores: dict[str, Score], thresholds: np.ndarray) -> Tile:
        """Pad these cells to a tile. The scores and thresholds have an entry for each of them."""
        grid, (n, rank, *_) = self.spec.grid.cells(cells), self._setting(cells)
        pairs, pair = np.unique(np.stack([rank - 2, n - rank], 1), axis=0, return_inverse=True)
        rules = np.array(
            [[chi_square_rule(df) for df in each] for each in np.resize(pairs, (TILE, 2))]
        )
        stacked = Cell(shifts(grid["effect"], grid["angle"]), rank, pair, scores, thresholds)
        padded = take(stacked, np.arange(TILE) % len(cells))
        return Tile(padded, len(cells), rules, len(pairs), self.spec.replicates)

    def _calibrated(self, batch: range, budget: Budget) -> tuple[dict[str, Score], np.ndarray]:
        """Give the scores of these cells, and their critical values in the order of the tests."""
        spec, setting = self.spec, self._setting(batch)
        scores = calibration.plane_scores(setting, spec.tests, any(spec.grid.values("hedge")))
        first = batch[:TILE]
        blank = self._tile(
            first, take(scores, slice(TILE)), np.zeros((len(first), len(spec.tests)))
        )
        # The kernel compiles while the critical values are found.
        found, _ = run_all(
            [
                lambda: calibration.thresholds(scores, setting),
                lambda: load(self._job(blank, budget), spec.seed),
            ]
        )
        return scores, np.stack([found[name] for name in spec.tests], axis=1)

    def job(self, chunk: int, budget: Budget) -> Job:
        cells = self.cells_of(chunk)
        batch = calibration.batch_around(cells.start, self.spec.size)
        found = self.prepared.get(batch, lambda: self._calibrated(batch, budget))
        return self._job(self._tile(cells, *take(found, np.array(cells) - batch.start)), budget)

    def count(self, task: range, job: Job, results: dict[Hashable, Any]) -> list[Chunk]:
        hits = results[COUNTS][:, : len(self.cells_of(task.start)), :, None]
        return [Chunk(hits[part].sum(0, dtype=np.int64)) for part in self.parts_of(task)]

    def measures(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        return binomial(counts[..., 0], self.spec.replicates)
