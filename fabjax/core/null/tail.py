"""This module gives P(score >= threshold) under the null, by the route that suits the rank."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.device import default_width
from fabjax.config import own_settings
from fabjax.core.lanes import map_lanes, pooled
from fabjax.core.null.cubature.tail import cubature_tail
from fabjax.core.null.line import line_tail
from fabjax.core.null.rule.surface import held_surface
from fabjax.core.null.rule.tail import RAYS, rule_tail
from fabjax.core.null.surface import Tail, empty_surface, rate, tail_change
from fabjax.core.numerics.derivatives import last_derivative
from fabjax.core.numerics.elementary import cut_or_padded, epsilon
from fabjax.core.score.height import ROUND_SLACK, Score, fixed_counts, is_round, resized, sum_size
from fabjax.core.score.statistics import STATISTICS
from fabjax.core.score.weights import LOG_ZERO, has_weight
from fabjax.tree_utils import choose

WIDENING = 200
"""If rounding hides a rejection region, the threshold is lowered by this many rounding errors. The
wider region gives an upper bound on p."""


class Route(NamedTuple):
    """A route is one way to compute a tail, and serves a range of ranks."""

    least_rank: int
    most_rank: float
    rays: int
    """One group takes this many rays at a time, which sets the memory that it needs."""
    cpu_width: int
    """A CPU computes this many groups at once."""


ROUTES = {
    "line": Route(1, 1, 2, 512),
    "cubature": Route(2, 3, 384, 1),
    "rule": Route(4, float("inf"), RAYS, 8),
}


def routes_for(ranks: Any) -> tuple[str, ...]:
    """Give the routes that these ranks need, or all routes if the ranks are traced."""
    if isinstance(ranks, jax.core.Tracer):
        return tuple(ROUTES)
    ranks = np.maximum(np.asarray(ranks), 1)
    return tuple(
        name
        for name, route in ROUTES.items()
        if ((ranks >= route.least_rank) & (ranks <= route.most_rank)).any()
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampling:
    """This says how a null distribution is computed: with which draws, and by which routes."""

    key: Array
    draws: Array
    routes: tuple[str, ...] = dataclasses.field(default=tuple(ROUTES), metadata={"static": True})
    width: int | None = dataclasses.field(default=None, metadata={"static": True})
    """This many groups of a batch are computed at once. None picks a number for the device."""
    screen: Array | None = None
    """With Monte Carlo, a group stops drawing if its first draws give a p-value above this."""


class _Attempt(NamedTuple):
    """This is the state of a loop that tries again if rounding hides the rejection region."""

    needed: Array
    """It is true while an attempt remains to be made."""
    widened: Array
    """It is true if that attempt is the second, which lowers the threshold."""
    tail: Tail


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _by_route(
    route: str, gradient: bool, searching: bool, group: tuple[Score, Array, Sampling, Array]
) -> Tail:
    """Give one group's tail by the named route, with the error of rounding added."""
    score, threshold, sampling, omit = group
    zero = jnp.zeros_like(threshold)
    blank = Tail(zero, zero, empty_surface(score, gradient))
    rounding = 8 * epsilon(zero) * (jnp.abs(threshold) + sum_size(score))

    def beyond(score: Score, level: Array, needed: Array) -> Tail:
        if route == "line":
            tail = line_tail(resized(score, 1), level, omit, gradient)
        elif route == "cubature":
            tail = cubature_tail(resized(score, 3), level, needed, gradient)
        else:
            tail = rule_tail(score, level, sampling.key, sampling.draws, needed, gradient)
        rows, _, columns = blank.surface.shape
        return tail._replace(
            surface=cut_or_padded(cut_or_padded(tail.surface, rows, 0), columns, 2)
        )

    def attempt(state: _Attempt) -> _Attempt:
        level = threshold - jnp.where(state.widened, WIDENING * rounding, 0)
        tail = beyond(score, level, state.needed)
        lost = (tail.log_p < LOG_ZERO / 4) & ~state.widened
        return _Attempt(lost, lost, tail._replace(error=jnp.where(state.widened, 1, tail.error)))

    if route == "line" or searching:
        tail = beyond(score, threshold, jnp.array(True))
    else:
        start = _Attempt(jnp.array(True), jnp.array(False), blank)
        tail = lax.while_loop(lambda state: state.needed, attempt, start).tail
    return tail._replace(error=tail.error + rounding * rate(tail.surface))


def _tails(gradient: bool, searching: bool, stacked: tuple[Any, Array], _: None) -> Tail:
    """Give the tails of a stack of groups, each by the route for its rank."""
    group, needed = stacked
    score, threshold, sampling, _ = group
    size, components = score.pull.shape[1:]
    zero = jnp.zeros_like(threshold)
    tails = Tail(zero, zero, empty_surface(score, gradient))
    routes = {name: ROUTES[name] for name in sampling.routes}
    if "rule" in routes and "cubature" not in routes:
        routes["rule"] = routes["rule"]._replace(least_rank=2)
    names = [name for name in routes if size >= routes[name].least_rank]
    for name in names:
        route, function = routes[name], functools.partial(_by_route, name, gradient, searching)
        lane_bytes = 8 * route.rays * (size + 16) * (components + 4)
        # One group of many components gives arrays that are wide enough.
        on_cpu = 1 if name == "rule" and components > 2 else route.cpu_width
        width = sampling.width or default_width(group, lane_bytes, on_cpu)
        if searching and len(needed) == len(names) == 1:
            return map_lanes(function, group, width)
        mine = needed & (score.rank >= route.least_rank) & (score.rank <= route.most_rank)
        tails = choose(mine, map_lanes(function, group, width, mine), tails)
    return tails


@functools.cache
def _pool(gradient: bool, searching: bool) -> Callable[[Any, None], Tail]:
    return pooled(functools.partial(_tails, gradient, searching))


def tail_of(
    score: Score,
    threshold: Array,
    sampling: Sampling,
    omit: Array,
    needed: Array,
    gradient: bool,
    searching: bool = False,
) -> Tail:
    """Give the tail, or p = 1 where not `needed`. Under `vmap` a group takes only its own route.

    A caller that is `searching` for a threshold promises two things. It calls only while some
    group needs a tail, and it steps back by itself from a region that rounding hides.
    """
    return _pool(gradient, searching)(((score, threshold, sampling, omit), needed), None)


@jax.custom_jvp
def log_tail(*arguments: Any) -> tuple[Array, Array]:
    """Give the log p and error of `tail_of`, with derivatives in the score and the threshold."""
    tail = tail_of(*arguments, gradient=False)  # type: ignore[misc]
    return tail.log_p, tail.error


@log_tail.defjvp
@own_settings()
def _log_tail_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    in_score, in_threshold, *_ = tangents
    tail = _with_surface(*primals)
    change = tail_change(tail.surface, in_score, in_threshold)
    return (tail.log_p, tail.error), (change, jnp.zeros_like(change))


@jax.custom_jvp
def _with_surface(*arguments: Any) -> Tail:
    return tail_of(*arguments, gradient=True)  # type: ignore[misc]


@_with_surface.defjvp
@own_settings()
def _with_surface_jvp(primals: Any, tangents: Any) -> tuple[Tail, Tail]:
    score, threshold, sampling, omit, _ = primals = last_derivative(primals)
    in_score, in_threshold, *_ = tangents
    tail = _with_surface(*primals)
    change = tail_change(tail.surface, in_score, in_threshold)
    in_surface = surface_change(score, threshold, sampling, omit, tail, in_score, in_threshold)
    return tail, Tail(change, jnp.zeros_like(change), in_surface)


@jax.jit
def surface_change(
    score: Score,
    threshold: Array,
    sampling: Sampling,
    omit: Array,
    tail: Tail,
    in_score: Score,
    in_threshold: Array,
) -> Array:
    """Give the change in a tail's surface, by the fixed rule whichever route gave the tail.

    Far in the tail its two terms nearly cancel, so both come from the same lines.
    """
    size = 1 if sampling.routes == ("line",) else len(score.pull)
    # A group with no surface may have any threshold, and must bring no NaN into a derivative.
    exists = rate(tail.surface) > 0
    threshold, log_p = choose(exists, (threshold, tail.log_p), 0)

    def held(score: Score, threshold: Array) -> Array:
        found = held_surface(
            fixed_counts(resized(score, size)), threshold, sampling.key, omit, log_p
        )
        rows, _, columns = tail.surface.shape
        return cut_or_padded(cut_or_padded(found, rows, 0), columns, 2)

    surface, change = jax.jvp(held, (score, threshold), (in_score, in_threshold))
    scale = jnp.where(exists & (rate(surface) > 0), rate(tail.surface) / rate(surface), 0)
    return scale * (change - surface * tail_change(scale * surface, in_score, in_threshold))


class Shape(NamedTuple):
    """This says which test with a closed form, if any, a score amounts to."""

    round: Array
    """The score depends on |u| alone, so its test is the F-test."""
    cone: Array
    """The score rises with u along one direction alone, so its test is the cone test."""
    constant: Array
    """The score is the same everywhere, so p is 1."""


def shape_of(score: Score) -> Shape:
    """Judge the score's shape to within rounding, since a g-prior's is only round to that."""
    even = is_round(score, ROUND_SLACK[score.n.dtype.name])
    varying = (score.predictive.cov != 0) & has_weight(score.offset)
    parts = score.predictive.parts
    has_pull = np.repeat(np.eye(len(parts), dtype=bool), parts, axis=1) & score.pull.any(0)
    cone = ~varying.any() & (has_pull.any(1).sum() <= 1) & (score.n > 1)
    if turning_point := STATISTICS[score.statistic].turning_point:
        cone &= ((score.pull**2).sum(0) < turning_point(score.n) ** 2).all()
    constant = even & (~varying.any() | (score.residual_df == 0)) | (score.rank == 0)
    return Shape(even & ~constant, cone & ~constant, constant)
