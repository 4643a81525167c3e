"""The null distribution above rank 3, by importance sampling of the directions of rays.

A ray from the origin gives its rejected mass exactly, as a beta tail. That fails when much is
rejected, and when there are no residual degrees of freedom. Then one point on the ray is tested,
with a narrow smooth step in place of the indicator, so that the result has a derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.beta import log_density, log_tails
from fabjax.core.null.proposal import Proposal, draw_directions, refit, uniform_proposal
from fabjax.core.null.rays import find_boundary, part_shares
from fabjax.core.null.surface import LOG_ZERO, Tail, empty_surface, integrate_surface
from fabjax.core.numerics import log_of, tiny
from fabjax.core.score import Score, height
from fabjax.trees import choose

RAYS_BELOW = 0.2
SMOOTHING = 0.03
"""The step's width, relative to the distance over which the tail changes by a factor of e."""
ELITE = 0.1
FITTING_ROUNDS = 40


class _Batch(NamedTuple):
    unit: Array
    log_weight: Array
    """The null density over the proposal's."""
    log_mass: Array
    log_flux: Array
    radius: Array
    rest: Array
    excess: Array
    """The score less the threshold, at the ray's end or at the tested point."""
    shares: Array


class _State(NamedTuple):
    step: Array
    proposal: Proposal
    use_rays: Array
    width: Array
    settled: Array
    """Counts the rounds whose weights were even enough to refit from. After two, draws count."""
    batches: Array
    scale: Array
    sums: Any


def _draw(score: Score, threshold: Array, state: _State, key: Array, size: int) -> _Batch:
    direction_key, radius_key = jax.random.split(key)
    unit, log_weight = draw_directions(state.proposal, score.rank, direction_key, size)
    df = score.residual_df
    a, b = score.rank / 2, jnp.maximum(df, 1) / 2

    def rays() -> _Batch:
        found = find_boundary(score, threshold, unit, 1.0)
        radius, rest = 1 - found.gap, found.gap * (2 - found.gap)
        log_mass = jnp.maximum(log_tails(a, b, radius**2, rest)[1], LOG_ZERO)
        log_flux = log_density(a, b, radius**2, rest) + jnp.log(2 / (radius * rest * found.slope))
        log_flux = jnp.where((found.gap > 0) & (found.slope > 0), log_flux, LOG_ZERO)
        return _Batch(
            unit, log_weight, log_mass, log_flux, radius, rest, found.at_end, found.shares
        )

    def points() -> _Batch:
        # The log odds of the squared radius come from a logistic distribution, and are reweighted.
        noise = jax.random.logistic(radius_key, (size,), unit.dtype)
        spread = 0.6 * jnp.sqrt(1 / a + 1 / b + 0.75 / b**2)
        log_odds = jnp.log(a / b) + spread * noise
        square, rest = jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)
        ratio = log_density(a, b, square, rest) + jnp.log(spread) - _log_bell(noise)
        radius, rest = jnp.where(df > 0, jnp.sqrt(square), 1), jnp.where(df > 0, rest, 0)
        at = height(score, radius * unit, rest)
        excess = at.value - threshold
        step = excess / state.width
        return _Batch(
            unit, log_weight + jnp.where(df > 0, ratio, 0), jax.nn.log_sigmoid(step),
            _log_bell(step) - jnp.log(state.width), radius, rest, excess,
            part_shares(score, at.share),
        )  # fmt: skip

    return lax.cond(state.use_rays, rays, points)


def _log_bell(x: Array) -> Array:
    """The log density of the logistic distribution."""
    return -jnp.abs(x) - 2 * jnp.log1p(jnp.exp(-jnp.abs(x)))


def _tempered(log_weights: Array) -> tuple[Array, Array]:
    """Weights raised to the highest power up to 1 that leaves enough of them; and if that is 1."""
    powers = 0.7 ** jnp.arange(24, dtype=log_weights.dtype)
    weights = jax.nn.softmax(powers[:, None] * log_weights, axis=1)
    enough = 1 / (weights**2).sum(1) >= 0.6 * ELITE * len(log_weights)
    return weights[jnp.argmax(enough.at[-1].set(True))], enough[0]


def _step_width(batch: _Batch) -> Array:
    """From the mean distance of the score to the threshold, on the side where that is shorter."""
    widths = []
    for side in (batch.excess > 0, batch.excess < 0):
        weights = jax.nn.softmax(jnp.where(side, batch.log_weight, LOG_ZERO))
        widths.append(weights @ jnp.abs(batch.excess))
    # If no draw is accepted, that side is shorter than the distance of the nearest draw.
    widths[1] = jnp.where((batch.excess < 0).any(), widths[1], batch.excess.min())
    return jnp.maximum(SMOOTHING * jnp.minimum(*widths), tiny(batch.excess) ** 0.5)


def _adapt(score: Score, state: _State, batch: _Batch) -> _State:
    """One round of the cross-entropy method. The first round only chooses rays or points."""
    first = state.step == 0
    rejected = jax.nn.softmax(batch.log_weight) @ (batch.excess >= 0).astype(state.width.dtype)
    common = first & (rejected >= RAYS_BELOW)
    bar = jnp.minimum(jnp.quantile(batch.excess, 1 - ELITE), 0)
    by_mass = state.use_rays & (bar == 0)
    elite = jnp.where(batch.excess >= bar, 0, LOG_ZERO).astype(bar.dtype)
    weights, even = _tempered(batch.log_weight + jnp.where(by_mass, batch.log_mass, elite))
    settled = state.settled + (even & (bar == 0) & ~first).astype(jnp.int32)
    return state._replace(
        proposal=choose(
            first, state.proposal, refit(state.proposal, batch.unit, weights, batch.shares)
        ),
        use_rays=jnp.where(first, ~common & (score.residual_df > 0), state.use_rays),
        width=_step_width(batch),
        settled=jnp.where(common | (state.step >= FITTING_ROUNDS), 2, settled),
    )


def _accumulate(score: Score, state: _State, batch: _Batch, gradient: bool) -> _State:
    scale = jnp.maximum(state.scale, (batch.log_weight + batch.log_mass).max())
    masses = jnp.exp(batch.log_weight + batch.log_mass - scale)
    flux = jnp.exp(batch.log_weight + batch.log_flux - scale)
    surface = integrate_surface(score, batch.radius * batch.unit, batch.rest, flux, gradient)
    weights = jnp.exp(batch.log_weight)
    total, square, cross, old_surface, plain = state.sums
    shrink = jnp.exp(state.scale - scale)
    sums = (
        total * shrink + masses.sum(),
        square * shrink**2 + masses @ masses,
        cross * shrink + masses @ weights,
        old_surface * shrink + surface,
        plain + jnp.stack([weights.sum(), weights @ weights]),
    )
    return state._replace(batches=state.batches + 1, scale=scale, sums=sums)


def sampled_tail(
    score: Score, threshold: Array, key: Array, draws: Array, needed: Array, gradient: bool
) -> Tail:
    """The error is a standard error. `draws` is rounded up to whole batches."""
    size = 2048 * -(-len(score.pull) // 24)

    def advance(state: _State) -> _State:
        batch = _draw(score, threshold, state, jax.random.fold_in(key, state.step), size)
        state = lax.cond(
            state.settled < 2,
            lambda: _adapt(score, state, batch),
            lambda: _accumulate(score, state, batch, gradient),
        )
        return state._replace(step=state.step + 1)

    zero, none = jnp.zeros_like(threshold), jnp.int32(0)
    sums = (zero, zero, zero, empty_surface(score, gradient), jnp.stack([zero, zero]))
    start = _State(
        none, uniform_proposal(score), jnp.array(False), zero + 1, none, none, zero + LOG_ZERO, sums
    )
    end = lax.while_loop(lambda state: needed & (state.batches < -(-draws // size)), advance, start)

    total, square, cross, surface, (weight, weight_square) = end.sums
    found = (total > 0) & (end.scale > LOG_ZERO / 2)
    count = end.batches.astype(total.dtype) * size
    # Where the proposal is the null's own, dividing by the weights' sum keeps p below 1.
    normalised = ~end.use_rays & (end.step == end.batches + 1)
    log_p = end.scale + jnp.log(total) + log_of(1 / jnp.where(normalised, weight, count))
    variance = square / total**2 + jnp.where(
        normalised, weight_square / weight**2 - 2 * cross / (total * weight), -1 / count
    )
    error = jnp.sqrt(jnp.maximum(variance, 0) + count**-2)
    surface = jnp.where(found, surface / total, 0)
    return Tail(
        jnp.where(found, jnp.minimum(log_p, 0), LOG_ZERO), jnp.where(found, error, 1), surface
    )
