"""P(score >= threshold) under the null, by the route that suits the rank."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fabjax.backend.device import default_width
from fabjax.config import own_settings
from fabjax.core.lanes import map_lanes, pooled
from fabjax.core.null.cubature.tail import cubature_tail
from fabjax.core.null.line import line_tail
from fabjax.core.null.rule.surface import held_surface
from fabjax.core.null.rule.tail import RAYS, rule_tail
from fabjax.core.null.surface import Tail, empty_surface, rate, tail_change
from fabjax.core.numerics.elementary import cut_or_padded, epsilon, last_derivative
from fabjax.core.score.height import sum_size
from fabjax.core.score.scores import Score, fixed_counts, resized
from fabjax.core.score.weights import LOG_ZERO
from fabjax.tree_utils import choose

WIDENING = 200
"""If rounding hides a rejection region, the threshold is lowered by this many rounding errors. The
wider region gives an upper bound on p."""


class Route(NamedTuple):
    """A route is one way to compute a tail, and serves a range of ranks."""

    least_rank: int
    most_rank: float
    rays: int  # One group takes this many rays at a time, which sets the memory that it needs.
    cpu_width: int  # A CPU computes this many groups at once.


ROUTES = {
    "line": Route(1, 1, 2, 512),
    "cubature": Route(2, 3, 384, 1),
    "rule": Route(4, float("inf"), RAYS, 8),
}


def routes_for(ranks: ArrayLike | Sequence[int]) -> tuple[str, ...]:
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
    """How a null distribution is computed: with which draws, and by which routes."""

    key: Array
    draws: Array
    routes: tuple[str, ...] = dataclasses.field(default=tuple(ROUTES), metadata={"static": True})
    width: int | None = dataclasses.field(default=None, metadata={"static": True})
    """How many groups of a batch are computed at once. None picks a number for the device."""
    screen: Array | None = None
    """With Monte Carlo, a group stops drawing if its first draws give a p-value above this."""


Group = tuple[Score, Array, Sampling, Array]
"""One group's score, threshold, sampling and omitted end."""


@jax.custom_jvp
def log_tail(
    score: Score, threshold: Array, sampling: Sampling, omit: Array, needed: Array
) -> tuple[Array, Array]:
    """Give the log p and error of `tail_of`, with derivatives in the score and the threshold."""
    tail = tail_of(score, threshold, sampling, omit, needed, gradient=False)
    return tail.log_p, tail.error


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

    At rank 1, the end of the line whose sign is `omit` is left out. A caller that is `searching`
    for a threshold promises two things. It calls only while some group needs a tail, and it steps
    back by itself from a region that rounding hides.
    """
    return _pool(gradient, searching)(((score, threshold, sampling, omit), needed), None)


@functools.cache
def _pool(gradient: bool, searching: bool) -> Callable[[tuple[Group, Array], None], Tail]:
    return pooled(functools.partial(_tails, gradient, searching))


def _tails(gradient: bool, searching: bool, stacked: tuple[Group, Array], shared: None) -> Tail:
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


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _by_route(route: str, gradient: bool, searching: bool, group: Group) -> Tail:
    """Give one group's tail by the named route, with the error of rounding added."""
    score, threshold, sampling, omit = group
    zero = jnp.zeros_like(threshold)
    blank = Tail(zero, zero, empty_surface(score, gradient))
    rounding = 8 * epsilon(zero) * (jnp.abs(threshold) + sum_size(score))

    def beyond(level: Array, needed: Array) -> Tail:
        if route == "line":
            tail = line_tail(resized(score, 1), level, omit, gradient)
        elif route == "cubature":
            tail = cubature_tail(resized(score, 3), level, needed, gradient)
        else:
            tail = rule_tail(score, level, sampling.key, sampling.draws, needed, gradient)
        return tail._replace(surface=_shaped_like(blank.surface, tail.surface))

    def attempt(state: tuple[Array, Array, Tail]) -> tuple[Array, Array, Tail]:
        """If rounding hides the rejection region, ask for one more attempt, on a wider one."""
        needed, widened, _ = state
        tail = beyond(threshold - jnp.where(widened, WIDENING * rounding, 0), needed)
        lost = (tail.log_p < LOG_ZERO / 4) & ~widened
        return lost, lost, tail._replace(error=jnp.where(widened, 1, tail.error))

    if route == "line" or searching:
        tail = beyond(threshold, jnp.array(True))
    else:
        start = jnp.array(True), jnp.array(False), blank
        _, _, tail = lax.while_loop(lambda state: state[0], attempt, start)
    return tail._replace(error=tail.error + rounding * rate(tail.surface))


def _shaped_like(model: Array, surface: Array) -> Array:
    """Undo `resized` on a surface."""
    rows, _, columns = model.shape
    return cut_or_padded(cut_or_padded(surface, rows, 0), columns, 2)


@log_tail.defjvp
@own_settings()
def _log_tail_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    in_score, in_threshold, *_ = tangents
    tail = _with_surface(*primals)
    change = tail_change(tail.surface, in_score, in_threshold)
    return (tail.log_p, tail.error), (change, jnp.zeros_like(change))


@jax.custom_jvp
def _with_surface(
    score: Score, threshold: Array, sampling: Sampling, omit: Array, needed: Array
) -> Tail:
    return tail_of(score, threshold, sampling, omit, needed, gradient=True)


@_with_surface.defjvp
@own_settings()
def _with_surface_jvp(primals: tuple, tangents: tuple) -> tuple[Tail, Tail]:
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
        score = fixed_counts(resized(score, size))
        return _shaped_like(tail.surface, held_surface(score, threshold, sampling.key, omit, log_p))

    surface, change = jax.jvp(held, (score, threshold), (in_score, in_threshold))
    scale = jnp.where(exists & (rate(surface) > 0), rate(tail.surface) / rate(surface), 0)
    return scale * (change - surface * tail_change(scale * surface, in_score, in_threshold))
