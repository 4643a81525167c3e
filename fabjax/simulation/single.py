"""Sweeps of one group under a g-prior, at a cost free of n and p.

With the first axis along X mean and X beta in the plane of the first two, a replicate is two
normal and two chi-squared variables. All cells make theirs from the same four normal draws.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.numerics import settle
from fabjax.core.programs import take
from fabjax.core.score import Score, height
from fabjax.errors import InputError
from fabjax.simulation import calibration
from fabjax.simulation.calibration import TILE, Setting
from fabjax.simulation.devices import Job, lanes, map_some, run_units
from fabjax.simulation.plan import Plan
from fabjax.simulation.spec import Spec
from fabjax.simulation.variates import chi_square, chi_square_rule

BLOCK = 2048
SPAN = 128 * BLOCK
CLASSICAL = ("f", "cone")
LANE_BYTES = 32 * 8 * BLOCK
"""For one cell and one block of replicates."""


class Cell(NamedTuple):
    shift: Any
    """X beta / sigma, along X mean and across it."""
    rank: Any
    rules: Any
    """For the squared length of z beyond its first two coordinates, and for rss."""
    scores: dict[str, Score]
    thresholds: Any


def count_block(static: tuple[tuple[str, ...], int], data: Any, key: Array, index: Array) -> Array:
    """The rejections of each cell and test in one block of replicates."""
    (tests, width), (cells, count, replicates) = static, data
    noise = settle(jax.random.normal(key, (4, BLOCK), cells.shift.dtype))
    wanted = jnp.arange(BLOCK, dtype=jnp.int32) < replicates - index * BLOCK

    def one(cell: Cell) -> Array:
        along = cell.shift[0] + noise[0]
        across = jnp.where(cell.rank > 1, (cell.shift[1] + noise[1]) ** 2, 0)
        across = across + chi_square(cell.rules[0], noise[2])
        rss = chi_square(cell.rules[1], noise[3])
        inverse = lax.rsqrt(along * along + across + rss)
        points, rest = (along * inverse, jnp.sqrt(across) * inverse), rss * inverse * inverse
        values = {"f": -rest, "cone": points[0]}
        for name, score in cell.scores.items():
            values[name] = height(score, jnp.stack(points), rest).value
        rejected = [(values[name] >= cell.thresholds[j]) & wanted for j, name in enumerate(tests)]
        return jnp.stack([each.sum(dtype=jnp.int32) for each in rejected])

    return map_some(one, cells, count, width)


def check_angles(spec: Spec, least_rank: int) -> None:
    if least_rank == 1 and (wrong := set(spec.values("angle")) - {0, 180}):
        raise InputError(f"With one coefficient the angle must be 0 or 180, not {min(wrong):g}.")


def shifts(effect: Any, angle: Any) -> np.ndarray:
    return np.stack([effect * np.cos(np.radians(angle)), effect * np.sin(np.radians(angle))], -1)


def binomial(hits: np.ndarray, replicates: int) -> dict[str, np.ndarray]:
    rate = hits / replicates
    return {"rejection_rate": rate, "standard_error": np.sqrt(rate * (1 - rate) / replicates)}


def calibrate(
    cells: Setting, tests: tuple[str, ...], hedged: bool
) -> tuple[dict[str, Score], dict[str, np.ndarray]]:
    """The scores of the tests that need one, and every test's thresholds."""
    scored = tuple(name for name in tests if name not in CLASSICAL)
    stacks = calibration.plane_scores(cells, scored, hedged) if scored else []
    scores = dict(zip(scored, stacks, strict=True))
    thresholds = {name: calibration.critical_scores(scores[name], cells) for name in scored}
    for name in CLASSICAL:
        thresholds[name] = calibration.classical_critical(name, cells.n, cells.rank, cells.alpha)
    thresholds["cone"] = np.where(cells.prior_effect > 0, thresholds["cone"], np.inf)
    return scores, thresholds


class SinglePlan(Plan):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, TILE, SPAN)
        check_angles(spec, min(spec.values("p")))

    def least_memory(self) -> float:
        return LANE_BYTES

    def _prepare(self, index: range) -> Cell:
        grid, tests = self.spec.cells(index), self.spec.tests
        n, rank = grid["n"], np.minimum(grid["n"], grid["p"])
        cells = Setting(n, rank, *(grid[name] for name in Setting._fields[2:]))
        scores, thresholds = calibrate(cells, tests, any(self.spec.values("hedge")))
        rules = np.array(
            [list(map(chi_square_rule, df)) for df in zip(rank - 2, n - rank, strict=True)]
        )
        stacked = np.stack([thresholds[name] for name in tests], axis=1)
        tile = Cell(shifts(grid["effect"], grid["angle"]), rank, rules, scores, stacked)
        return take(tile, np.arange(TILE) % len(index))

    def job(self, chunk: int, memory: float) -> Job:
        index = self.cells_of(chunk)
        tile = self.prepared.get(index, lambda: self._prepare(index))
        fitting = lanes(memory, 0, LANE_BYTES, on_cpu=2)
        width = min(fitting, TILE)
        data = (tile, len(index), self.spec.replicates)
        return Job(count_block, (self.spec.tests, width), data, fitting // width, self.spec.dtype)

    def count(self, chunk: int, memory: float) -> np.ndarray:
        hits = run_units(self.job(chunk, memory), self.spec.seed, self.blocks_of(chunk, BLOCK))
        return hits.sum(0, dtype=np.int64)[: len(self.cells_of(chunk)), :, None]

    def measures(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        return binomial(counts[..., 0], self.spec.replicates)
