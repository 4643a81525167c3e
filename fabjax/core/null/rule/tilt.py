"""Where the null's mass meets the edge of the rejection region, in closed form.

For one normal prior with N = I - M and pull b, the null is tilted by a number t. In the
eigenbasis of N, whose eigenvalues are w, the tilted u is close to normal, with

    v = 1 / (1 - t w),    m = b v,    s = sum(v) + df,    a = w'v / s,
    g = t sqrt((1 - a) / (t^2 (m'Nm - a m'm) + t b'm + n)),
    mean = g m,    variances = (1 - |mean|^2) v / s.

t = 0 is the null and t = 1 is the prior's own predictive. Bisection finds the t at which a typical
u has the threshold for its score. Near any one point a mixture acts as one normal: the average of
its components, by their shares of the likelihood ratio there. So each part of a mixture is tilted
in turn, and then again with the shares at the place where it arrived.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.null.rays import Tangent
from fabjax.core.numerics.elementary import epsilon, tiny
from fabjax.core.numerics.matrices import eigh
from fabjax.core.score.height import Height, height_from_forms
from fabjax.core.score.scores import Score
from fabjax.tree_utils import choose

MIXTURE_ROUNDS = 3
LEAST_HALVINGS = 12
CLOSE_DIVERGENCE = 0.02
"""The search goes on until the divergences at the two ends of its bracket are this close."""
MOST_DOWNWARDS = 1.0
"""A downward tilt has at most this divergence. Its path need not lead to the accepted region, and
near p = 1 only an absolute error matters."""
LEAST_LOG_PUSH = -8
"""The search starts from this tilt, in units of the prior's strength. It is as good as none."""


class Tilted(NamedTuple):
    """A tilted null, a normal distribution of u. Several stack on a leading axis."""

    axes: Array  # The eigenvectors of N as columns, with that of the largest eigenvalue first.
    mean: Array  # The mean and the next three fields are given along those axes.
    variances: Array  # 0 on the axes beyond the rank.
    slope: Array  # The gradient of the tilt's exponent at the mean, per standard deviation.
    bend: Array  # The exponent's second derivatives, in the same units.
    divergence: Array
    """Kullback-Leibler's, from the null. The mass beyond is near exp(-divergence)."""
    tangent: Tangent | None = None  # The score's tangent plane at a typical u.


class _Normal(NamedTuple):
    """The normal prior that a mixture acts as, in the eigenbasis of its N."""

    axes: Array
    shrinkage: Array  # The eigenvalues of N.
    precision: Array  # 1 less each eigenvalue, held separately so that it keeps all its digits.
    pull: Array


class _Trial(NamedTuple):
    """One end of the bisection's bracket."""

    log_push: Array
    excess: Array  # The typical score less the threshold, or infinity if the tilt is not valid.
    divergence: Array


def _averaged(score: Score, shares: Array, by_shrinkage: Array) -> _Normal:
    """Average the components into one normal prior.

    The weights are the fields of a `Height`, so that the gradient at its point keeps its direction.
    """
    weights, used = by_shrinkage / by_shrinkage.sum(), score.used
    shrinkage, precision = score.shrinkage @ weights, score.precision @ weights
    # The smaller of the two matrices gives the eigenvalues more precisely.
    strong = 2 * jnp.trace(shrinkage) > score.rank
    matrix = jnp.where(used & used[:, None], jnp.where(strong, precision, -shrinkage), 0)
    last = 2 * jnp.abs(jnp.trace(matrix)) + tiny(matrix) ** 0.25
    values, axes = eigh(matrix + jnp.diag(jnp.where(used, 0, last)))
    values = jnp.minimum(jnp.abs(values), 1)
    return _Normal(
        axes,
        jnp.where(used, jnp.where(strong, 1 - values, values), 0),
        jnp.where(used, jnp.where(strong, values, 1 - values), 1),
        jnp.where(used, score.pull @ jnp.sqrt(shares * weights) @ axes, 0),
    )


def _tilted_by(score: Score, normal: _Normal, push: Array) -> tuple[Tilted, Array]:
    """Give the null tilted by `push`, and its mean of 1 - |u|^2.

    A negative `push` is t itself. A positive one gives t = push / (1 + push max w), which stays
    below the pole of v. The formulas are arranged so that nothing cancels under a strong prior.
    Too great a push gives variances of 0.
    """
    axes, w, precision, pull = normal
    used, df, up = score.used, score.residual_df, jnp.maximum(push, 0)
    below_top = jnp.maximum(jnp.where(w[0] > 0.5, precision - precision[0], w[0] - w), 0)
    scale = 1 + up * w[0]
    t, v = push / scale, jnp.where(used, scale / (1 + up * below_top + (up - push) * w), 0)
    m, s = pull * v, v.sum() + df
    mean_precision, square = ((precision * v).sum() + df) / s, (m * m).sum()
    # |mean|^2 and 1 - |mean|^2 are in the ratio of these two.
    length, room = (
        t * t * mean_precision * square,
        score.n + t * (1 - up * precision[0]) / scale * square,
    )
    mean, unit = t * jnp.sqrt(mean_precision / (room + length)) * m, room / (room + length) / s
    growth = jnp.log1p(t * (w * v).sum() / score.n) + jnp.log1p(length / room)
    divergence = (score.n * growth - jnp.log(jnp.where(used, v, 1)).sum()) / 2
    variances, slope = jnp.where(room > 0, unit * v, 0), mean * jnp.sqrt(v / unit)
    return Tilted(axes, mean, variances, slope, t * w * v, divergence), unit * df


def _tilted_to(
    score: Score, threshold: Array, sign: Array, tilts: Array, normal: _Normal
) -> tuple[Tilted, Height]:
    """Tilt the null until a typical u scores the threshold, and give it with the score there.

    The tilt is upwards for a `sign` of 1 and downwards for -1. There is none unless `tilts` is
    true.
    """
    matrices = jnp.stack([score.precision, score.shrinkage])
    matrices = jnp.einsum("aijc,ip,jq->acpq", matrices, normal.axes, normal.axes)
    pulls, diagonals = score.pull.T @ normal.axes, jnp.einsum("acpp->acp", matrices)
    square = normal.pull @ normal.pull
    strength = normal.shrinkage[0] + jnp.sqrt(square) + square / score.n + tiny(sign) ** 0.25

    def at(log_push: Array) -> tuple[Tilted, Height]:
        tilted, rest = _tilted_by(score, normal, sign * jnp.exp(log_push) / strength)
        mean, variances = tilted.mean, tilted.variances
        precision_form, shrinkage_form = (
            (matrices * mean).sum(-1) * mean + diagonals * variances
        ).sum(-1)
        pull_form = (pulls * mean).sum(-1)
        found = height_from_forms(score, precision_form + rest, shrinkage_form, pull_form)
        intercept = (
            found.value - (found.by_shrinkage * shrinkage_form + found.by_pull * pull_form).sum()
        )
        return tilted._replace(tangent=Tangent(found.by_shrinkage, found.by_pull, intercept)), found

    def halve(state: tuple[Array, _Trial, _Trial]) -> tuple[Array, _Trial, _Trial]:
        count, low, high = state
        log_push = (low.log_push + high.log_push) / 2
        tilted, found = at(log_push)
        # The score cannot tell apart directions that are closer than its rounding allows.
        least = epsilon(log_push) * (tilted.mean**2 + tilted.variances).sum()
        resolved = ((tilted.variances > least) | ~score.used).all()
        excess = sign * (found.value - threshold)
        excess = jnp.where(
            sign > 0, excess, jnp.maximum(excess, tilted.divergence - MOST_DOWNWARDS)
        )
        figures = excess, tilted.divergence
        middle = _Trial(log_push, *choose(resolved, figures, jnp.inf))
        return count + 1, *choose(middle.excess < 0, (middle, high), (low, middle))

    def is_wide(state: tuple[Array, _Trial, _Trial]) -> Array:
        count, low, high = state
        differ = high.divergence - low.divergence > CLOSE_DIVERGENCE
        return (count < LEAST_HALVINGS) | differ & (count < bits - 2)

    zero, bits = jnp.zeros_like(sign), jnp.finfo(sign.dtype).nmant
    first = _Trial(zero + LEAST_LOG_PUSH, zero, zero)
    last = _Trial(jnp.log1p(square / score.n) + 0.8 * bits, zero + jnp.inf, zero + jnp.inf)
    _, low, high = lax.while_loop(is_wide, halve, (jnp.int32(0), first, last))
    # The secant's root moves with the prior, where the bracket's ends would jump.
    share = jnp.nan_to_num(low.excess / (low.excess - high.excess))
    log_push = low.log_push + share * (high.log_push - low.log_push)
    return at(jnp.where(tilts, log_push, LEAST_LOG_PUSH))


def is_below_typical(score: Score, threshold: Array) -> Array:
    """Tell whether a typical null u is rejected, so that p is above about a half."""
    shrinkage_form = jnp.trace(score.shrinkage) / score.n
    diagonals = jnp.where(score.used[:, None], jnp.einsum("iic->ic", score.precision), 0)
    precision_form = (diagonals.sum(0) + score.residual_df) / score.n
    typical = height_from_forms(score, precision_form, shrinkage_form, 0 * shrinkage_form)
    return typical.value > threshold


def tilted_nulls(score: Score, threshold: Array, downwards: Array, starts: np.ndarray) -> Tilted:
    """Give a tilted null for each row of `starts`, which marks the components that it starts from.

    Going downwards from one part of a mixture leads nowhere, since the other parts then hold the
    score up. So only the first row is tilted downwards, and the others stay at the null.
    """
    sign = jnp.where(downwards, -1, 1).astype(threshold.dtype)

    def follow(row: tuple[Array, Array]) -> Tilted:
        start, first = row

        def again(weights: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Tilted]:
            normal = _averaged(score, *weights)
            tilted, found = _tilted_to(score, threshold, sign, first | ~downwards, normal)
            return (found.share, found.by_shrinkage), tilted

        shares = jax.nn.softmax(jnp.where(start, score.offset, -jnp.inf))
        rounds = MIXTURE_ROUNDS if len(shares) > 1 else 1
        _, each = lax.scan(again, (shares, shares), length=rounds)
        return jax.tree.map(lambda field: field[-1], each)

    return lax.map(follow, (starts, np.arange(len(starts)) == 0))
