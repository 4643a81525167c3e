"""The tests of many summaries, each under its own prior, from the host."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fabjax.core.classical import log_f_pvalue
from fabjax.core.null.monte_carlo import chunk_size, count_hits, counted_pvalue
from fabjax.core.null.permutation import Rows, count_permutation_hits
from fabjax.core.null.tail import Sampling, log_pvalue, route_of
from fabjax.core.numerics import fitted
from fabjax.core.predictive import hedge_predictive, predict
from fabjax.core.priors import AnyPrior
from fabjax.core.programs import (
    Program,
    Progress,
    hot_program,
    in_batches,
    map_first,
    run_all,
    take,
    workers,
)
from fabjax.core.reduction import Regressions, group_rows
from fabjax.core.score import Score, log_ratio, make_score, resized
from fabjax.core.settings import seeded_key
from fabjax.core.summaries import Summary, unit_point

BATCH = 64
BLOCK = 4
"""Groups of one n that share a Monte Carlo draw, or a permutation."""


class Method(NamedTuple):
    statistic: str = "fab"
    name: str = "auto"
    draws: int = 20_000
    seed: int = 0
    hedge: float = 0.0


class Scored(NamedTuple):
    score: Score
    point: Any
    rest: Any
    log_lr: Any
    log_p_f: Any


def score_group(summary: Summary, prior: AnyPrior, hedge: Array | None, statistic: str) -> Scored:
    predictive = predict(summary.factor, prior)
    if hedge is not None:
        predictive = hedge_predictive(predictive, hedge, summary.rank)
    full = make_score(predictive, summary.n, summary.rank)
    score = (
        full if statistic == "fab" else make_score(predictive, summary.n, summary.rank, statistic)
    )
    return Scored(score, *unit_point(summary), log_ratio(full, summary), log_f_pvalue(summary))


@Program
def _score_batch(batch: tuple[Summary, AnyPrior], hedge: Array | None, *, statistic: str) -> Scored:
    return jax.vmap(functools.partial(score_group, hedge=hedge, statistic=statistic))(*batch)


@Program
def _line_batch(batch: Scored, count: Array, seed: Array, draws: Array, *, route: str) -> Any:
    sampling = Sampling(seeded_key(seed), draws)
    return jax.vmap(functools.partial(log_pvalue, sampling=sampling, routes=(route,)))(*batch[:3])


@hot_program
def _tail_batch(batch: Scored, count: Array, seed: Array, draws: Array, *, route: str) -> Any:
    """These routes adapt to each group in turn, and vectorise over its rays."""
    sampling = Sampling(seeded_key(seed), draws)
    return map_first(
        lambda each: log_pvalue(each[0], each[1], each[2], sampling, (route,)), batch[:3], count
    )


@hot_program
def _monte_carlo_batch(blocks: Scored, seed: Array, draws: Array, span: Array) -> Array:
    return count_hits(*blocks[:3], seeded_key(seed), draws, span)


@hot_program
def _permutation_batch(scores: Score, rows: Rows, count: Array, seed: Array, draws: Array) -> Array:
    return count_permutation_hits(scores, rows, count, seeded_key(seed), draws)


def score_groups(summary: Summary, priors: AnyPrior, method: Method) -> Scored:
    hedge = np.float64(method.hedge) if method.hedge else None

    def run(batch: Any, _: Any) -> Scored:
        return _score_batch(batch, hedge, statistic=method.statistic)

    return in_batches(run, (summary, priors), 8 * BATCH if summary.effects.shape[1] < 8 else BATCH)


def _by_route(rank: np.ndarray) -> dict[str, np.ndarray]:
    routes = np.array([route_of(each) for each in range(int(rank.max()) + 1)])[rank.astype(int)]
    return {str(route): np.flatnonzero(routes == route) for route in np.unique(routes)}


def tail_pvalues(scored: Scored, method: Method, progress: Progress | None = None) -> np.ndarray:
    """log p and its relative error, stacked. Only the routes that the ranks need are compiled."""
    numbers = (np.int64(method.seed), np.int32(method.draws))

    def run(route: str, members: np.ndarray) -> Any:
        # Up to rank 3 one program serves every number of coefficients.
        part, width = take(scored, members), {"line": 1, "cubature": 3}.get(route)
        if width:
            part = part._replace(
                score=resized(part.score, width), point=fitted(part.point, width, 1)
            )
        program, size = (_line_batch, 8 * BATCH) if route == "line" else (_tail_batch, BATCH // 2)
        return in_batches(
            lambda batch, count: program(batch, count, *numbers, route=route),
            part,
            size,
            "P-values",
            progress,
        )

    results, routes = np.empty((2, len(scored.rest))), _by_route(np.asarray(scored.score.rank))
    if len(routes) > 1:  # One group of each route first, to compile them side by side.
        run_all(functools.partial(run, route, members[:1]) for route, members in routes.items())
    for route, members in routes.items():
        results[:, members] = run(route, members)
    return results


def _blocks(members: np.ndarray, size: int) -> np.ndarray:
    return np.resize(members, (-(-len(members) // size), size))


def monte_carlo_hits(
    scored: Scored, method: Method, progress: Progress | None = None
) -> np.ndarray:
    n = scored.score.n
    size, components = scored.score.pull.shape[1:]
    block = BLOCK if len(n) > 1 and components == 1 else 1
    blocks = np.concatenate([_blocks(np.flatnonzero(n == each), block) for each in np.unique(n)])
    capacity = 1 if len(n) == 1 else 256 if size * components <= 8 else 32
    chunks = -(-method.draws // chunk_size(size, components))
    edges = np.unique(np.linspace(0, chunks, max(workers(), chunks // 16) + 1).astype(np.int32))

    def run(part: np.ndarray, first: int, last: int) -> np.ndarray:
        stacked = take(scored, np.resize(part, (capacity, block)))
        span = np.array([first, last, len(part)], np.int32)
        return _monte_carlo_batch(stacked, np.int64(method.seed), np.int32(method.draws), span)

    hits = np.zeros(len(n), np.int64)
    parts = np.array_split(blocks, -(-len(blocks) // capacity))
    jobs = [(part, *span) for part in parts for span in itertools.pairwise(edges)]
    counts = run_all((functools.partial(run, *job) for job in jobs), "Monte Carlo", progress)
    for index, part in enumerate(parts):
        spans = len(edges) - 1
        hits[part] = sum(counts[index * spans : (index + 1) * spans])[: len(part)]  # type: ignore[index]
    return hits


def permutation_hits(
    scored: Scored,
    groups: np.ndarray,
    data: Regressions,
    method: Method,
    progress: Progress | None = None,
) -> np.ndarray:
    """`groups` holds the code in `data` of each score."""
    position = np.full(data.groups, -1)
    position[groups] = np.arange(len(groups))
    hits = np.zeros(len(groups), np.int64)

    def run(where: np.ndarray, rows: Rows, count: int) -> None:
        extra = max(1 << (count - 1).bit_length(), 32) - count
        padded = (np.pad(f[..., :count], [(0, 0)] * (f.ndim - 1) + [(0, extra)]) for f in rows[:3])
        numbers = (np.int32(count), np.int64(method.seed), np.int32(method.draws))
        hits[where] = _permutation_batch(
            take(scored.score, where), Rows._make([*padded, rows.flip]), *numbers
        )

    tasks = []
    for codes, count, rows in group_rows(data):
        size = 2 * BLOCK if count <= 256 and len(groups) > 1 else 1
        for block in _blocks(np.flatnonzero(position[codes] >= 0), size):
            tasks.append(functools.partial(run, position[codes[block]], take(rows, block), count))
    run_all(tasks, "Permutations", progress)
    return hits


def pvalues(
    scored: Scored,
    groups: np.ndarray,
    data: Regressions,
    method: Method,
    progress: Progress | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The p-values by the chosen method, and their errors."""
    if method.name == "auto":
        log_p, error = tail_pvalues(scored, method, progress)
        return np.exp(log_p), error * np.exp(log_p)
    if method.name == "monte-carlo":
        hits = monte_carlo_hits(scored, method, progress)
    else:
        hits = permutation_hits(scored, groups, data, method, progress)
    return counted_pvalue(hits, method.draws)  # type: ignore[return-value,arg-type]


def f_statistics(summary: Summary) -> np.ndarray:
    """Infinite for a perfect fit, and NaN where undefined."""
    df = summary.n - summary.rank
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (summary.effects**2).sum(-1) / summary.rank / (summary.rss / df)
    return np.where((df > 0) & (summary.rank > 0), ratio, np.nan)
