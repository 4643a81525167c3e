"""A score's value and slopes at points u of the unit ball.

Each component's term is g(r) - (n/2) log a, with r = u'b / sqrt(a), as `scores.py` sets out. The
code calls a = 1 - u'Nu the precision form, u'Nu the shrinkage form, and u'b the pull form.

Both M and N are held, and 1 - |u|^2 is carried beside u, so that a keeps its precision under a
strong prior and 1 - a under a weak one. Points have shape (k, ...), and components come first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import UNROLL_LIMIT, compute_once, contracted, log, rsqrt, summed
from fabjax.config import own_settings
from fabjax.core.numerics.elementary import epsilon, expm1_series, series_reach, tiny, with_tangent
from fabjax.core.numerics.expansion import SERIES_FROM, at_origin, growth
from fabjax.core.numerics.radial import tilted_log_integral
from fabjax.core.score.scores import Score, is_round
from fabjax.core.score.statistics import STATISTICS
from fabjax.core.score.weights import by_onset
from fabjax.core.summaries import Summaries, unit_point


class Height(NamedTuple):
    """The score at some points, with its derivatives in each component's parts."""

    value: Array
    by_shrinkage: Array  # The derivative in each component's u'Nu.
    by_pull: Array  # The derivative in each component's u'b.
    share: Array  # Each component's share of the likelihood ratio: the derivative in its offset.
    terms: Array  # The score that each component would give alone.


def linear(vectors: Array | np.ndarray, points: Array | np.ndarray) -> Array:
    """Give v'u for each component's vector v and each point u."""
    if len(points) > UNROLL_LIMIT:
        return jnp.tensordot(vectors, points, (0, 0))
    vectors = vectors.reshape(vectors.shape + (1,) * (points.ndim - 1))
    return contracted(vectors, points[:, None])


def bilinear(matrices: Array, left: Array, right: Array) -> Array:
    """Give left' A right for each component's matrix A."""
    if UNROLL_LIMIT < len(left) < matrices.shape[2]:
        return jnp.tensordot(matrices, right[:, None] * left, ((0, 1), (0, 1)))
    if len(left) > UNROLL_LIMIT:
        return (jnp.tensordot(matrices, right, (0, 0)) * left[:, None]).sum(0)
    matrices = matrices.reshape(matrices.shape + (1,) * (right.ndim - 1))
    return contracted(contracted(matrices, right[:, None, None]), left[:, None])


def height_from_forms(
    score: Score, precision_form: Array, shrinkage_form: Array, pull_form: Array
) -> Height:
    """Give the score from each component's three forms: a, u'Nu and u'b."""
    precision_form = jnp.maximum(precision_form, tiny(precision_form) ** 0.5)
    shrinkage_form = jnp.maximum(shrinkage_form, 0)
    term = STATISTICS[score.statistic].term
    terms, by_shrinkage, by_pull = term(
        precision_form, shrinkage_form, pull_form, score.n, score.coefficients
    )
    if len(terms) == 1:
        return Height(terms[0], by_shrinkage, by_pull, jnp.ones_like(terms), terms)
    found, share = _log_mean_exp(compute_once(terms), score.offset)
    return Height(compute_once(found), by_shrinkage * share, by_pull * share, share, terms)


def _log_mean_exp(terms: Array, log_weights: Array) -> tuple[Array, Array]:
    """Give the log of the mean of exp(terms) under weights that sum to 1, and each term's share.

    The plain sum would round a weak prior's score away, so near 0 the sum less 1 is taken.
    """
    offset = log_weights.reshape((-1,) + (1,) * (terms.ndim - 1))
    top, weights = lax.stop_gradient(terms + offset).max(0), compute_once(jnp.exp(offset))
    top = compute_once(jnp.where(abs(top - log_weights.max()) < 0.25, 0, top))
    share = jnp.exp(terms + offset - top)
    one = (top == 0).astype(terms.dtype)
    small = (top == 0) & (abs(terms) < series_reach(terms))
    less = summed(jnp.where(small, weights * expm1_series(terms), share - one * weights))
    return top + log(less + one, less + (one - 1)), share * (1 / (less + one))


def sum_size(score: Score) -> Array | float:
    """Give the scale of the rounding error in the sum over components.

    That error remains however near to 0 the score is.
    """
    if len(score.offset) == 1:
        return 0.0
    strength = jnp.abs(score.pull).sum(0) + jnp.trace(score.shrinkage)
    return jnp.exp(score.offset) @ jnp.minimum(strength / series_reach(strength), 1)


def radial_reach(score: Score) -> Array:
    """Give each component's greatest |r| in the ball, which is sqrt(mean'b)."""
    return jnp.sqrt(jnp.maximum((score.pull * score.predictive.mean).sum(0), 0))


def radial_growth(score: Score, r: Array) -> Array:
    """Give g(r) - g(0), where g is the statistic's function of r. Under FAB, g is h."""
    return at_origin(STATISTICS[score.statistic].term, r, score.n, score.coefficients).value


def _forms(score: Score, points: Array, rest: Array) -> tuple[Array, Array, Array]:
    """Give each component's precision form, shrinkage form and pull form at these points."""
    precision_form = bilinear(score.precision, points, points) + rest
    shrinkage_form = bilinear(score.shrinkage, points, points)
    return precision_form, shrinkage_form, linear(score.pull, points)


def height(score: Score, points: Array, rest: Array) -> Height:
    """Give the score at points u, where rest = 1 - |u|^2. To differentiate it, use `value`."""
    return height_from_forms(score, *_forms(score, points, rest))


def onset_slopes(score: Score, at: Height) -> Array:
    """Give the derivative of the score in each component's onset."""
    offset = score.unweighted_offset.reshape((-1,) + (1,) * at.value.ndim)
    return by_onset(at.terms + offset - at.value)


def moving_height(
    score: Score, precision_form: Array, shrinkage_form: Array, pull_form: Array
) -> Height:
    """Give `height_from_forms`, with true derivatives also at a cov of 0 and a weight of 0."""
    at = height_from_forms(*lax.stop_gradient((score, precision_form, shrinkage_form, pull_form)))
    # The derivative goes by u'Nu alone, and the floors on the forms must not halve it.
    precision_form = with_tangent(
        jnp.maximum(precision_form, tiny(precision_form) ** 0.5), -shrinkage_form
    )
    shrinkage_form = with_tangent(jnp.maximum(shrinkage_form, 0), shrinkage_form)
    term = STATISTICS[score.statistic].term(
        precision_form, shrinkage_form, pull_form, score.n, score.coefficients
    )
    weights = (score.offset, score.predictive.onset, score.unweighted_offset)
    offset, onset, unweighted = (
        each.reshape(-1, *[1] * (precision_form.ndim - 1)) for each in weights
    )
    ratios = term.value - lax.stop_gradient(at.value)
    masses = jnp.exp(ratios + offset) + onset * by_onset(ratios + unweighted)
    total = masses.sum(0)
    share = masses / total
    moving = jnp.log(total), term.by_shrinkage * share, term.by_pull * share, share, term.value
    return Height._make(map(with_tangent, at, moving))


def _slopes(score: Score, at: Height, points: Array, steps: Array) -> Array:
    bend = 2 * at.by_shrinkage * bilinear(score.shrinkage, steps, points)
    return bend + at.by_pull * linear(score.pull, steps)


def slope_along(score: Score, at: Height, points: Array, steps: Array) -> Array:
    """Give the derivative of the score at `points` in the directions `steps`."""
    return summed(_slopes(score, at, points, steps))


@jax.custom_jvp
def value(score: Score, points: Array, rest: Array) -> Array:
    """Give the score at points u, with derivatives in the score and in u."""
    return height(score, points, rest).value


@value.defjvp
@own_settings()
def _value_jvp(primals: tuple[Score, Array, Array], tangents: tuple) -> tuple:
    score, points, _ = primals
    change, steps, _ = tangents
    at = moving_height(score, *_forms(*primals))
    own = jnp.sum(
        at.by_shrinkage * bilinear(change.shrinkage, points, points)
        + at.by_pull * linear(change.pull, points)
        + at.share * change.offset.reshape((-1,) + (1,) * (points.ndim - 1))
        + _slopes(score, at, points, steps),
        axis=0,
    )
    if len(score.offset) > 1:
        own += jnp.tensordot(change.predictive.onset, onset_slopes(score, at), 1)
    return with_tangent(height(*lax.stop_gradient(primals)).value, at.value), own


def tie_tolerance(score: Score, observed: Array) -> Array:
    """Give the distance below the observed score at which a value still counts as a tie.

    With no residual degrees of freedom the statistic can be constant, up to the rounding in the
    prior's cov, so ties are then judged more widely. In float32 that would inflate a small p-value,
    so there it applies only to the scores that can tie.
    """
    size = jnp.abs(observed) + sum_size(score)
    wide: Array | float = 1e-9
    if observed.dtype != jnp.float64:
        wide = jnp.where((score.rank <= 1) | is_round(score, 1e-3), 2e-5, 4 * epsilon(observed))
    return size * jnp.where(score.residual_df > 0, 4 * epsilon(observed), wide).astype(size.dtype)


def _exact_terms(score: Score, summaries: Summaries) -> tuple[Array, Array]:
    """Give each component's r and -(n/2) log a, at the observed data."""
    precision_form, shrinkage_form, pull_form = _forms(score, *unit_point(summaries))
    r = pull_form * rsqrt(precision_form)
    return r, score.n / 2 * jnp.log1p(shrinkage_form / precision_form)


def log_ratio(score: Score, summaries: Summaries) -> Array:
    """Give log LR of the observed data, with h from the recursion where that applies.

    The recursion needs a whole n, and the difference of its values loses digits in proportion to n.
    Elsewhere h comes from the expansion.
    """
    r, log_a_term = _exact_terms(score, summaries)
    h = tilted_log_integral(score.n, jnp.append(r, jnp.zeros(1, r.dtype)))
    recurs = (score.n < SERIES_FROM**3) & (score.n == jnp.floor(score.n))
    radial = jnp.where(recurs, h[:-1] - h[-1], growth(r, score.n, score.coefficients))
    terms, mixed = radial + log_a_term, jax.nn.logsumexp(radial + log_a_term + score.offset)
    if len(terms) > 1:
        rising = score.predictive.onset @ by_onset(terms + score.unweighted_offset - mixed)
        mixed += jnp.log1p(rising)
    return score.level + mixed


def paper_statistic(score: Score, summaries: Summaries, variance: Array) -> Array:
    """Give T_FAB or T_AFAB on the paper's scale, for a prior of one component."""
    r, log_a_term = _exact_terms(score, summaries)
    if score.statistic == "fab":
        radial = tilted_log_integral(score.n, r)
    else:
        radial = radial_growth(score, r)
    return (radial + log_a_term)[0] + score.n / 2 * jnp.log(variance)
