"""Critical scores under a g-prior, by quadrature in two dimensions at any rank.

Such a score depends only on u_1 = sin(psi), the coordinate along the prior's mean, and on the
share w = sin(phi)^2 of the rest of the unit vector that lies in the span of X. Under the null
these are independent, and w is Beta((rank - 1)/2, (n - rank)/2). The score is convex in u_1 and
rises with w, so the p-value is an integral over psi of a beta tail at a root.

An angle is held as the tangent of its half, which needs no trigonometry on the device.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from fabjax.core.numerics.roots import MOST_STEPS, Bracket, narrowed, secant
from fabjax.core.score.height import Score, height, make_score
from fabjax.core.score.predictive import g_predictive, hedge_predictive
from fabjax.core.score.statistics import CLASSICAL
from fabjax.runtime.batches import Runner
from fabjax.runtime.sharding import map_first
from fabjax.tree_utils import take

TILE = 64
NODES = 32
HALVINGS = 28
NEGLIGIBLE = 1e-7
"""The share of alpha that the quadrature may leave out in each tail."""
TOLERANCE = 2e-6


class Setting(NamedTuple):
    """What a critical value depends on, for each of some cells."""

    n: Any
    rank: Any
    prior_effect: Any
    gamma: Any
    hedge: Any
    alpha: Any


def simplest(cells: Setting) -> Setting:
    """The same tests, less any component that is constant, in which rounding would hide the rest.

    A prior of mean 0 gives the F-test, and without residuals any other gives the cone test.
    """
    centred = (cells.prior_effect == 0) | (cells.hedge == 1)
    return cells._replace(
        gamma=np.where(centred & (cells.gamma + cells.hedge > 0), 1.0, cells.gamma),
        hedge=np.where(
            (cells.prior_effect == 0) | (cells.rank == cells.n) & ~centred, 0.0, cells.hedge
        ),
    )


def _plane_scores(cells: Setting, *, statistics: tuple[str, ...], hedged: bool) -> list[Score]:
    def one(cell: Setting) -> list[Score]:
        mean = jnp.stack([cell.prior_effect, 0 * cell.prior_effect])
        predictive = g_predictive(mean, cell.gamma, jnp.int32(2))
        if hedged:
            predictive = hedge_predictive(predictive, cell.hedge, jnp.int32(2))
        # The plane stands for `rank` coordinates, which all count in a component's determinant.
        others = (cell.rank - 2) / 2 * jnp.log1p(predictive.cov[0, 0])
        predictive = dataclasses.replace(predictive, log_weight=predictive.log_weight - others)
        return [make_score(predictive, cell.n, cell.rank, name) for name in statistics]

    return jax.vmap(one)(cells)


def plane_scores(cells: Setting, tests: tuple[str, ...], hedged: bool) -> dict[str, Score]:
    """Stacked scores at the points (u_1, the length of the rest of u), for tests that need one."""
    if not (scored := tuple(name for name in tests if name not in CLASSICAL)):
        return {}
    padded = jax.tree.map(lambda field: np.resize(np.asarray(field, float), TILE), cells)
    scores = Runner().call(_plane_scores, padded, statistics=scored, hedged=hedged)
    return dict(zip(scored, take(scores, slice(len(cells.n))), strict=True))


def bisect(stacked: tuple[Score, Array, Array, Array], count: Array, steps: Array) -> Any:
    """How far each segment from an accepted start is accepted, and the last score on the way."""

    def one(each: tuple[Score, Array, Array, Array]) -> tuple[Array, Array]:
        score, threshold, start, end = each

        def halve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            reached, step, _ = state
            half = start + (reached + step) * (end - start)
            sine, cosine = 2 * half / (1 + half * half), (1 - half) * (1 + half) / (1 + half * half)
            points = jnp.stack([sine[0], cosine[0] * sine[1]])
            value = height(score, points, (cosine[0] * cosine[1]) ** 2).value
            return jnp.where(value < threshold, reached + step, reached), step / 2, value

        zeros = jnp.zeros_like(start[0])
        reached, step, value = lax.fori_loop(0, steps, halve, (zeros, 0.5 + 0 * threshold, zeros))
        return reached + step, value

    return map_first(one, stacked, count)


def _search(scores: Score, threshold: Any, start: Any, end: Any, steps: int) -> Any:
    """`start` and `end` are pairs (psi, phi) that broadcast to (cells, at most 2 NODES)."""
    ends = np.stack(np.broadcast_arrays(*start, *end), axis=1)
    count, _, width = ends.shape
    ends = ends[:, :, np.arange(2 * NODES) % width]
    stacked = (scores, threshold + np.zeros(count), ends[:, :2], ends[:, 2:])
    args = (take(stacked, np.arange(TILE) % count), np.int32(count), np.int32(steps))
    return take(Runner().call(bisect, *args), (slice(count), slice(width)))


def _values(scores: Score, psi: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return _search(scores, 0.0, (psi, phi), (psi, phi), 1)[1]


def _psi_above(cells: Setting, tail: np.ndarray) -> np.ndarray:
    return np.tan(np.arctan(-special.stdtrit(cells.n - 1, tail) / np.sqrt(cells.n - 1)) / 2)


def _beta_shapes(cells: Setting) -> tuple[np.ndarray, np.ndarray]:
    """Those of 1 - w, with a stand-in where w is a constant."""
    return np.maximum(cells.n - cells.rank, 1) / 2, np.maximum(cells.rank - 1, 1) / 2


def _phi_above(cells: Setting, tail: np.ndarray) -> np.ndarray:
    cosine = np.sqrt(special.betaincinv(*_beta_shapes(cells), tail))
    phi = np.sqrt((1 - cosine) / (1 + cosine))
    return np.where(cells.rank == 1, 0, np.where(cells.rank == cells.n, 1, phi))


def _lowest(scores: Score, edge: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The psi of the least score at this phi."""
    centre, reach = 0 * edge, edge
    for _ in range(3):
        grid = np.clip(centre + reach * np.linspace(-1, 1, 2 * NODES), -edge, edge)
        centre = np.take_along_axis(grid, _values(scores, grid, phi).argmin(1)[:, None], axis=1)
        reach = reach / (NODES - 1)
    return centre


def _null_tail(
    scores: Score, cells: Setting, edge: Any, phi: Any, centres: Any, threshold: np.ndarray
) -> np.ndarray:
    """P(score >= threshold). `phi` holds its least and greatest values, with their `centres`."""
    start, end = np.repeat(centres, 2, axis=1), edge * np.array([-1, 1, -1, 1])
    slices = np.repeat(phi, 2, axis=1)
    ends = (
        start
        + (end - start) * _search(scores, threshold, (start, slices), (end, slices), HALVINGS)[0]
    )
    # Beyond the outer ends every phi is rejected, and between the inner ends none is.
    outer = ends[:, :2]
    inner = np.clip(ends[:, 2:], outer[:, :1], outer[:, 1:])
    slopes = np.sqrt(cells.n - 1) * np.tan(2 * np.arctan(outer))
    beyond = special.stdtr(cells.n - 1, slopes * np.array([1, -1])).sum(1)

    # The cosine takes away the beta tail's half powers at both ends.
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    length = (outer - inner)[:, :, None]
    psi = (inner[:, :, None] + length * (1 + np.sin(np.pi / 2 * nodes)) / 2).reshape(len(edge), -1)
    weights = (np.abs(length) * weights * np.pi / 4 * np.cos(np.pi / 2 * nodes)).reshape(psi.shape)
    low, high = phi[:, :1], phi[:, 1:]
    root = low + (high - low) * _search(scores, threshold, (psi, low), (psi, high), HALVINGS)[0]
    tail = special.betainc(*_beta_shapes(cells), ((1 - root**2) / (1 + root**2)) ** 2)
    density = ((1 - psi**2) / (1 + psi**2)) ** (cells.n - 2) * 2 / (1 + psi**2)
    return beyond + (weights * tail * density / special.beta(0.5, (cells.n - 1) / 2)).sum(1)


def _solve(excess: Callable[[np.ndarray, np.ndarray], np.ndarray], ends: np.ndarray) -> np.ndarray:
    """Give a root between each pair of `ends`. Each search stops whatever the others need."""
    everyone, (older, newer) = np.arange(len(ends)), ends.T.copy()
    bracket = Bracket(older, newer, excess(everyone, older), excess(everyone, newer))
    for _ in range(MOST_STEPS):
        distinct = (bracket.at_newer != bracket.at_older) & (bracket.newer != bracket.older)
        active = np.flatnonzero((np.abs(bracket.at_newer) > TOLERANCE) & distinct)
        if not len(active):
            break
        some = take(bracket, active)
        trial = np.asarray(secant(some))
        moved = narrowed(some, trial, excess(active, trial))
        for field, values in zip(bracket, moved, strict=True):
            np.put(np.asarray(field), active, values)
    return newer


def critical_scores(scores: Score, cells: Setting) -> np.ndarray:
    """For up to TILE cells. Infinite where the score is constant, so that nothing is rejected."""
    flat = (cells.rank == cells.n) | (cells.gamma == 0) & (cells.hedge == 0)
    constant = flat & (cells.prior_effect == 0) | (cells.rank == cells.n) & (cells.hedge == 1)
    _, first, copies = np.unique(np.stack(cells), axis=1, return_index=True, return_inverse=True)
    thresholds, varying = np.full(len(first), np.inf), ~constant[first]
    if not varying.any():
        return thresholds[copies]
    scores, cells = take(scores, first[varying]), take(cells, (first[varying], None))
    left_out = NEGLIGIBLE * cells.alpha
    edge = _psi_above(cells, left_out)
    phi = _phi_above(cells, np.hstack([1 - left_out, left_out]))
    centres = np.hstack([_lowest(scores, edge, each[:, None]) for each in phi.T])
    # The score rises beyond the first corner, and inside a box it is greatest at the second.
    share = np.minimum(np.sqrt(cells.alpha), 0.5)
    psi = _psi_above(cells, np.hstack([share, cells.alpha / 4]))
    bracket = _values(
        scores, psi, _phi_above(cells, cells.alpha / np.hstack([share, 2 + 0 * share]))
    )

    def excess(index: np.ndarray, threshold: np.ndarray) -> np.ndarray:
        some = take((scores, cells, edge, phi, centres), index)
        tail = _null_tail(*some, threshold=threshold)
        return np.log(tail / cells.alpha[index, 0])

    thresholds[varying] = _solve(excess, bracket)
    return thresholds[copies]


def classical_critical(statistic: str, n: Any, rank: Any, alpha: Any) -> np.ndarray:
    """The least -(1 - |u|^2) that the F-test rejects, or the least cosine of the cone test."""
    if statistic == "cone":
        return np.sin(np.arctan(-special.stdtrit(n - 1, alpha) / np.sqrt(n - 1)))
    rest = special.betaincinv(np.maximum(n - rank, 1) / 2, rank / 2, alpha)
    return np.where(n > rank, -rest, np.inf)


def thresholds(scores: dict[str, Score], cells: Setting) -> dict[str, np.ndarray]:
    """The critical values of these scores, and of the classical tests."""
    found = {name: classical_critical(name, cells.n, cells.rank, cells.alpha) for name in CLASSICAL}
    found["cone"] = np.where(cells.prior_effect > 0, found["cone"], np.inf)
    return found | {name: critical_scores(score, cells) for name, score in scores.items()}
