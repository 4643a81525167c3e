"""Critical scores under a g-prior, by quadrature in two dimensions at any rank.

Such a score depends only on u_1 = sin(psi), the coordinate along the prior's mean, and on the share
w = sin(phi)^2 of the rest of the unit vector that lies in the span of X. Under the null these are
independent, and w is Beta((rank - 1)/2, (n - rank)/2). The score is convex in u_1 and rises with w,
so the p-value is an integral over psi of a beta tail at a root.

The other routes need a program for each rank, and take seconds at a high one. This takes NumPy
arrays of many settings at once, and must be called under `host_settings`. An angle is held as the
tangent of its half, which needs no trigonometry on the device.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from fabjax.backend.device import host_is_cpu
from fabjax.core.lanes import map_first
from fabjax.core.numerics.roots import MOST_STEPS, Bracket, narrowed, secant
from fabjax.core.score.height import height
from fabjax.core.score.predictive import g_predictive, hedge_predictive
from fabjax.core.score.scores import Score, make_score
from fabjax.core.score.statistics import CLASSICAL
from fabjax.tree_utils import take
from fabjax.type_hints import NumPyOrJax

TILE = 64
"""A CPU takes this many cells at once, with padding, so that one program serves every grid."""
WIDE_TILE = 2048
"""An accelerator takes this many. Their working arrays need a few tens of MB."""
NODES = 32
"""The quadrature has this many Gauss-Legendre nodes on each side of the accepted region."""
HALVINGS = 28
"""A bisection for the edge of the accepted region takes this many steps."""
NEGLIGIBLE = 1e-7
"""The quadrature may leave out this share of alpha in each tail."""
TOLERANCE = 2e-6
"""The search for a critical score stops once the log of the level is this close to log(alpha)."""


class Setting(NamedTuple):
    """What a critical value depends on, with an entry for each cell."""

    n: np.ndarray
    rank: np.ndarray
    prior_effect: np.ndarray
    gamma: np.ndarray
    hedge: np.ndarray
    alpha: np.ndarray


def cells_at_once() -> int:
    """Give the number of cells whose critical values are found together."""
    return TILE if host_is_cpu() else WIDE_TILE


def simplest(cells: Setting) -> Setting:
    """Give settings for the same tests, without any component whose likelihood ratio is constant.

    Such a component would hide the others in rounding error. A prior of mean 0 gives the F-test,
    and where there are no residuals any other prior gives the cone test.
    """
    centred = (cells.prior_effect == 0) | (cells.hedge == 1)
    return cells._replace(
        gamma=np.where(centred & (cells.gamma + cells.hedge > 0), 1.0, cells.gamma),
        hedge=np.where(
            (cells.prior_effect == 0) | (cells.rank == cells.n) & ~centred, 0.0, cells.hedge
        ),
    )


@functools.partial(jax.jit, static_argnames=("statistics", "hedged"))
def _plane_scores(cells: Setting, *, statistics: tuple[str, ...], hedged: bool) -> list[Score]:
    def one(cell: Any) -> list[Score]:  # A Setting of traced scalars.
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
    """Give the cells' stacked scores, for each test that needs a score.

    Each score is a function on a plane, whose coordinates are u_1 and the length of the rest of u.
    """
    if not (scored := tuple(name for name in tests if name not in CLASSICAL)):
        return {}
    padded = jax.tree.map(lambda field: np.resize(np.asarray(field, float), cells_at_once()), cells)
    scores = jax.device_get(_plane_scores(padded, statistics=scored, hedged=hedged))
    return dict(zip(scored, take(scores, slice(len(cells.n))), strict=True))


class Segments(NamedTuple):
    """One cell's line segments in the plane of (psi, phi), and the test along them."""

    score: Score
    threshold: NumPyOrJax  # The test accepts a point whose score is below this.
    start: NumPyOrJax  # Accepted points, of shape (2, segments).
    end: NumPyOrJax


class Boundary(NamedTuple):
    fraction: Any  # The test accepts this fraction of the segment, counted from its start.
    value: Any  # The score at the last point that was tried.


@functools.partial(jax.jit, static_argnames="wide")
def bisect(stacked: Segments, count: Array, steps: Array, *, wide: bool) -> Boundary:
    """Find how far along each segment the test accepts, for the first `count` cells.

    A `wide` device takes all the cells and every halving, so that the host waits for no loop.
    """

    def one(each: Segments) -> Boundary:
        score, threshold, start, end = each

        def halve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            reached, step, _ = state  # Each segment is accepted up to the fraction `reached`.
            half = start + (reached + step) * (end - start)
            sine, cosine = 2 * half / (1 + half * half), (1 - half) * (1 + half) / (1 + half * half)
            points = jnp.stack([sine[0], cosine[0] * sine[1]])
            value = height(score, points, (cosine[0] * cosine[1]) ** 2).value
            reached = jnp.where(value < threshold, reached + step, reached)
            return reached, step / 2, value

        zeros = jnp.zeros_like(start[0])
        first = zeros, 0.5 + 0 * threshold, zeros
        reached, step, value = lax.fori_loop(0, HALVINGS if wide else steps, halve, first)
        return Boundary(reached + step, value)

    return map_first(one, stacked, count, len(stacked.start) if wide else 1)


def _search(
    scores: Score, threshold: np.ndarray | float, start: tuple, end: tuple, steps: int
) -> Boundary:
    """Run `bisect` from the host, with the cells and the segments padded to a fixed shape.

    `start` and `end` are pairs (psi, phi) that broadcast to (cells, at most 2 NODES).
    """
    ends = np.stack(np.broadcast_arrays(*start, *end), axis=1)
    count, _, width = ends.shape
    ends = ends[:, :, np.arange(2 * NODES) % width]
    stacked = Segments(scores, threshold + np.zeros(count), ends[:, :2], ends[:, 2:])
    args = (take(stacked, np.arange(cells_at_once()) % count), np.int32(count), np.int32(steps))
    found = jax.device_get(bisect(*args, wide=not host_is_cpu()))
    return take(found, (slice(count), slice(width)))


def _scores_at(scores: Score, psi: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Give the scores at these points, by one step of bisection on segments of length 0."""
    return _search(scores, 0.0, (psi, phi), (psi, phi), 1).value


def _psi_above(cells: Setting, tail: np.ndarray) -> np.ndarray:
    """Give the psi that is exceeded with probability `tail` under the null."""
    return np.tan(np.arctan(-special.stdtrit(cells.n - 1, tail) / np.sqrt(cells.n - 1)) / 2)


def _beta_shapes(cells: Setting) -> tuple[np.ndarray, np.ndarray]:
    """Give the shapes of the beta distribution of 1 - w, or stand-ins where w is a constant."""
    return np.maximum(cells.n - cells.rank, 1) / 2, np.maximum(cells.rank - 1, 1) / 2


def _phi_above(cells: Setting, tail: np.ndarray) -> np.ndarray:
    """Give the phi that is exceeded with probability `tail` under the null."""
    cosine = np.sqrt(special.betaincinv(*_beta_shapes(cells), tail))
    phi = np.sqrt((1 - cosine) / (1 + cosine))
    return np.where(cells.rank == 1, 0, np.where(cells.rank == cells.n, 1, phi))


def _psi_of_least_score(scores: Score, edge: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Find the psi within +-`edge` that has the least score at this phi, on ever finer grids."""
    centre, reach = 0 * edge, edge
    for _ in range(3):
        grid = np.clip(centre + reach * np.linspace(-1, 1, 2 * NODES), -edge, edge)
        centre = np.take_along_axis(grid, _scores_at(scores, grid, phi).argmin(1)[:, None], axis=1)
        reach = reach / (NODES - 1)
    return centre


def _null_tail(
    scores: Score,
    cells: Setting,
    edge: np.ndarray,
    phi: np.ndarray,
    centres: np.ndarray,
    threshold: np.ndarray,
) -> np.ndarray:
    """Give P(score >= threshold) under the null.

    The integral covers psi within +-`edge`, and phi between the two columns of `phi`. `centres`
    holds the psi of the least score at each of those two values.
    """
    start, end = np.repeat(centres, 2, axis=1), edge * np.array([-1, 1, -1, 1])
    slices = np.repeat(phi, 2, axis=1)
    along_psi = _search(scores, threshold, (start, slices), (end, slices), HALVINGS)
    ends = start + (end - start) * along_psi.fraction
    # Beyond the outer ends every phi is rejected, and between the inner ends none is.
    outer = ends[:, :2]
    inner = np.clip(ends[:, 2:], outer[:, :1], outer[:, 1:])
    slopes = np.sqrt(cells.n - 1) * np.tan(2 * np.arctan(outer))
    beyond = special.stdtr(cells.n - 1, slopes * np.array([1, -1])).sum(1)

    # The change of variable to a sine removes the beta tail's half powers at both ends.
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    length = (outer - inner)[:, :, None]
    psi = (inner[:, :, None] + length * (1 + np.sin(np.pi / 2 * nodes)) / 2).reshape(len(edge), -1)
    weights = (np.abs(length) * weights * np.pi / 4 * np.cos(np.pi / 2 * nodes)).reshape(psi.shape)
    low, high = phi[:, :1], phi[:, 1:]
    along_phi = _search(scores, threshold, (psi, low), (psi, high), HALVINGS)
    root = low + (high - low) * along_phi.fraction
    tail = special.betainc(*_beta_shapes(cells), ((1 - root**2) / (1 + root**2)) ** 2)
    density = ((1 - psi**2) / (1 + psi**2)) ** (cells.n - 2) * 2 / (1 + psi**2)
    return beyond + (weights * tail * density / special.beta(0.5, (cells.n - 1) / 2)).sum(1)


def _solve(excess: Callable[[np.ndarray, np.ndarray], np.ndarray], ends: np.ndarray) -> np.ndarray:
    """Give a root between each pair of `ends`. Each search stops independently of the others."""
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
    """Give the least score that rejects, for up to `cells_at_once` cells.

    It is infinite where the score is constant, so that nothing is rejected.
    """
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
    centres = np.hstack([_psi_of_least_score(scores, edge, each[:, None]) for each in phi.T])
    # The scores at two corners bracket the threshold. The score is higher everywhere beyond the
    # first corner, and within the box that the second one bounds it is greatest at that corner.
    share = np.minimum(np.sqrt(cells.alpha), 0.5)
    psi = _psi_above(cells, np.hstack([share, cells.alpha / 4]))
    bracket = _scores_at(
        scores, psi, _phi_above(cells, cells.alpha / np.hstack([share, 2 + 0 * share]))
    )

    def excess(index: np.ndarray, threshold: np.ndarray) -> np.ndarray:
        some = take((scores, cells, edge, phi, centres), index)
        tail = _null_tail(*some, threshold=threshold)
        return np.log(tail / cells.alpha[index, 0])

    thresholds[varying] = _solve(excess, bracket)
    return thresholds[copies]


def classical_critical(statistic: str, n: Any, rank: Any, alpha: Any) -> np.ndarray:
    """Give the least -(1 - |u|^2) that the F-test rejects, or the cone test's least cosine."""
    if statistic == "cone":
        return np.sin(np.arctan(-special.stdtrit(n - 1, alpha) / np.sqrt(n - 1)))
    rest = special.betaincinv(np.maximum(n - rank, 1) / 2, rank / 2, alpha)
    return np.where(n > rank, -rest, np.inf)


def thresholds(scores: dict[str, Score], cells: Setting) -> dict[str, np.ndarray]:
    """Give the critical values of these scores and of the classical tests, by name."""
    found = {name: classical_critical(name, cells.n, cells.rank, cells.alpha) for name in CLASSICAL}
    found["cone"] = np.where(cells.prior_effect > 0, found["cone"], np.inf)
    return found | {name: critical_scores(score, cells) for name, score in scores.items()}
