"""P(score >= threshold) under the null by the route that suits the rank, and the p-value."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.classical import log_closed_form
from fabjax.core.null.cubature import cubature_tail
from fabjax.core.null.line import line_tail, log_upper_tail
from fabjax.core.null.sampler import sampled_tail
from fabjax.core.null.surface import LOG_ZERO, Tail, empty_surface, score_change
from fabjax.core.numerics import epsilon, first_order_only
from fabjax.core.score import Score, height, resized, slope_along, tie_tolerance, value
from fabjax.core.settings import own_settings

SAMPLER_DRAWS = 20_000
ROUTES = ("line", "cubature", "sampler")


def route_of(rank: int) -> str:
    return ROUTES[(rank > 1) + (rank > 3)]


def routes_for(rank: Array) -> tuple[str, ...]:
    """The routes to compile: only one, if the rank is known."""
    return ROUTES if isinstance(rank, jax.core.Tracer) else (route_of(int(rank)),)


class Sampling(NamedTuple):
    """What the sampler needs above rank 3."""

    key: Array
    draws: Array


class PValue(NamedTuple):
    log_p: Array
    error: Array
    """Relative to p: a bound for quadrature, and a standard error for sampling."""


def _like(tail: Tail, model: Tail) -> Tail:
    """Cut or pad a tail's derivatives to the shapes of the model's."""

    def fit(field: Array, target: Array) -> Array:
        margins = [
            (0, want - have, 0) for have, want in zip(field.shape, target.shape, strict=True)
        ]
        return lax.pad(field, jnp.zeros((), field.dtype), margins)

    return jax.tree.map(fit, tail, model)


def tail_of(
    score: Score,
    threshold: Array,
    sampling: Sampling,
    omit: Array,
    needed: Array,
    routes: tuple[str, ...] = ROUTES,
    gradient: bool = False,
) -> Tail:
    """The tail, or p = 1 where not `needed`. Only the given routes are compiled."""
    size, rank = len(score.pull), score.rank
    zero = jnp.zeros_like(threshold)
    start = Tail(zero, zero, empty_surface(score, gradient))
    rounding = 8 * epsilon(zero) * (jnp.abs(threshold) + float(len(score.offset) > 1))

    def compute(route: str, level: Array) -> Tail:
        if route == "line":
            return line_tail(resized(score, 1), level, omit, gradient)
        if route == "cubature":
            return cubature_tail(resized(score, 3), level, gradient)
        return sampled_tail(score, level, *sampling, gradient)

    def attempt(route: str, state: tuple[Array, Array, Tail]) -> tuple[Array, Array, Tail]:
        # A rejection region too small for rounding to show is widened once, which bounds p.
        _, again, _ = state
        tail = _like(compute(route, threshold - jnp.where(again, 200 * rounding, 0)), start)
        lost = (tail.log_p < LOG_ZERO / 4) & ~again & (route != "line")
        return lost, lost, tail._replace(error=jnp.where(again, 1, tail.error))

    tail = start
    ranks = {"line": (1, 1), "cubature": (2, 3), "sampler": (4, size)}
    for route in routes:
        least, most = ranks[route]
        if size >= least:
            # Unlike `lax.cond`, a loop is still skipped under `vmap` when no lane needs it.
            state = (needed & (rank >= least) & (rank <= most), jnp.array(False), tail)
            tail = lax.while_loop(lambda s: s[0], functools.partial(attempt, route), state)[2]
    return tail._replace(error=tail.error + rounding * tail.surface.rate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_tail(routes: tuple[str, ...], *arguments: Any) -> tuple[Array, Array]:
    return tail_of(*arguments, routes=routes)[:2]  # type: ignore[misc]


@_log_tail.defjvp
@own_settings()
def _log_tail_jvp(routes: tuple[str, ...], primals: Any, tangents: Any) -> tuple[Any, Any]:
    tail = tail_of(*first_order_only(primals), routes=routes, gradient=True)  # type: ignore[misc]
    change = score_change(tail.surface, tangents[0]) - tail.surface.rate * tangents[1]
    return tail[:2], (change, jnp.zeros_like(change))


class Shape(NamedTuple):
    """Which test with a closed form, if any, a score amounts to."""

    round: Array
    """It depends on |u| alone: the F-test."""
    cone: Array
    constant: Array


def shape_of(score: Score) -> Shape:
    """Judged to within rounding, which is all that keeps a g-prior's score from being round."""
    slack = 1e-11 if score.pull.dtype == jnp.float64 else 1e-5
    used = jnp.arange(len(score.pull), dtype=score.rank.dtype) < score.rank
    cov = score.predictive.cov
    live = score.offset > LOG_ZERO / 2
    uneven = jnp.abs(cov - jnp.where(jnp.diag(used)[:, :, None], cov[0, 0], 0)) > slack * cov[0, 0]
    pulled, spread = ((field != 0) & live for field in (score.pull, cov))
    is_round = ~pulled.any() & ~(uneven & live).any()
    cone = ~spread.any() & (len(score.predictive.parts) == 1) & (score.n > 1)
    if score.statistic == "afab":
        # Its parabola turns up again at r = -2 sqrt(n).
        cone &= ((score.pull**2).sum(0) < 4 * score.n).all()
    constant = is_round & (~spread.any() | (score.residual_df == 0)) | (score.rank == 0)
    return Shape(is_round & ~constant, cone & ~constant, constant)


def log_pvalue(
    score: Score,
    point: Array,
    rest: Array,
    sampling: Sampling,
    routes: tuple[str, ...] = ROUTES,
) -> PValue:
    """The p-value of the observed point u, where rest = 1 - |u|^2. Differentiable once."""
    observed = value(score, point, rest)
    fixed, at, left = lax.stop_gradient((score, point, rest))
    threshold = observed - tie_tolerance(fixed, lax.stop_gradient(observed))
    shape = shape_of(fixed)

    # At rank 1 the observed point is itself one end of the accepted interval.
    first_axis = jnp.zeros_like(at).at[0].set(1)
    rising = slope_along(fixed, height(fixed, at, left), at, first_axis) >= 0
    on_line = (fixed.rank == 1) & (fixed.residual_df > 0)
    side = jnp.where(on_line, jnp.where(rising, 1, -1), 0).astype(rest.dtype)
    needed = ~shape.constant & jnp.isfinite(lax.stop_gradient(observed))
    log_p, error = _log_tail(routes, score, threshold, sampling, side, needed)
    if "line" in routes:
        own = log_upper_tail(side * point[0], jnp.where(on_line, rest, 1), fixed.residual_df)
        total = jnp.where(on_line, jnp.minimum(jnp.logaddexp(own, log_p), 0), log_p)
        log_p, error = total, error * jnp.exp(log_p - total)

    if score.statistic == "fab":
        # Where no rejection region is found at all, Markov's inequality gives p <= 1 / LR.
        lost = (log_p < LOG_ZERO / 4) & (left > 0)
        bound = jnp.minimum(32 * epsilon(rest) * jnp.abs(observed) - observed - score.level, 0)
        log_p, error = jnp.where(lost, bound, log_p), jnp.where(lost, 1, error)

    # A closed form gives the value. The derivative stays the general one, since a change in the
    # prior leads away from the closed form.
    closed = jnp.array(False)
    if routes != ("line",):  # That route is as precise as they are.
        closed, direction = shape.round | shape.cone, fixed.pull.sum(1)
        exact = log_closed_form(
            at, left, fixed.n, jnp.maximum(fixed.rank, 1), direction, shape.cone
        )
        log_p = jnp.where(closed, exact + (log_p - lax.stop_gradient(log_p)), log_p)
    # The expansion of h is least accurate at n = 1, and the error falls as n^-4.
    floor = 1e3 * epsilon(rest) * (1 + jnp.abs(jnp.maximum(lax.stop_gradient(log_p), -1e3)))
    error = floor + jnp.where(closed, 0, lax.stop_gradient(error) + 1e-8 + 1e-3 / fixed.n**5)
    log_p, error = jnp.where(shape.constant, 0, log_p), jnp.where(shape.constant, 0, error)
    broken = ~jnp.isfinite(observed)
    return PValue(jnp.where(broken, jnp.nan, log_p), jnp.where(broken, jnp.nan, error))
