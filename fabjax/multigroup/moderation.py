"""Borrowing the other groups' error variances, for `moderate=True`.

The model is that of Smyth's moderated tests, in limma: sigma^2 is d0 s0^2 over a chi-squared on d0
degrees of freedom. It is fitted by the mean and the variance of the logarithms of the groups' mean
squares. A group then adds d0 s0^2 to its residual sum of squares, and d0 to its degrees of freedom.

The fit needs only a few sums over groups, so leaving each group out costs no more than one fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma, polygamma

from fabjax.core.numerics.elementary import first_order_only, quantiles
from fabjax.core.summaries import UNLIMITED_DF, Residuals, Summaries, unmoderated
from fabjax.tree_utils import choose, namespace

SCREENS = 10
"""Outliers are screened out this many times, each time without a share of the folds."""
START_REACH = 4.0
"""A screen starts from the groups within this many robust standard deviations of the median."""
SCREEN_ROUNDS = 3
NEAR, FEW, FEW_SHARE = 4.0, 2, 0.02
"""An outlier is near if so many standard errors of its log mean square would make it ordinary.

If more than a few groups are near, and more than this share, then others like them must be passing
for ordinary. They are all taken as part of the population.
"""
MOST_FOR_AN_OUTLIER = 1.5
"""A noisy outlier borrows only if d0 is at most this many times its own degrees of freedom."""


class Moderation(NamedTuple):
    """The fitted distribution of the error variance. With a `df` of 0 there is none."""

    df: Any
    """d0."""
    log_variance: Any
    """The logarithm of s0^2."""
    most: Any = np.inf
    """A group's own and borrowed degrees of freedom are together at most this."""


class MeanSquares(NamedTuple):
    """The groups' residuals. A table keeps each group's in units of its own."""

    rss: Any
    df: Any
    log_unit: Any
    """The rss in the data's units is `rss` times the exponential of this."""


class _Lenders(NamedTuple):
    """What each group adds to a fit. A group that cannot lend has harmless numbers."""

    lends: Array
    df: Array
    log_square: Array
    unbiased: Array
    """An unbiased estimate of the group's log sigma^2."""
    noise: Array
    """The sampling variance of that estimate."""


class _Sums(NamedTuple):
    """The terms of a fit, or their sums. The logarithms are taken about a centre."""

    groups: Array
    logs: Array
    squared_logs: Array
    noise: Array
    df: Array
    rss: Array


def mean_squares(summaries: Summaries, scale: Any = 1.0) -> MeanSquares:
    """Give the groups' own residuals, from the summaries of y / scale."""
    own, xp = unmoderated(summaries), namespace(summaries)
    df = (own.n - own.rank).astype(own.rss.dtype)
    return MeanSquares(own.rss, df, 2 * xp.log(scale * xp.ones_like(own.rss)))


def _lenders(squares: MeanSquares) -> _Lenders:
    """A perfect fit lends nothing, since its mean square of 0 comes from rounded or copied data."""
    lends = (squares.df > 0) & (squares.rss > 0) & jnp.isfinite(squares.rss + squares.log_unit)
    rss, df, log_unit = choose(lends, squares, 1)
    log_square = jnp.log(rss / df) + log_unit
    unbiased = log_square + jnp.log(df / 2) - digamma(df / 2)
    return _Lenders(lends, df, log_square, unbiased, polygamma(1, df / 2))


def _terms(lenders: _Lenders, kept: Array, centre: Array) -> _Sums:
    logs, log_square = choose(kept, (lenders.unbiased - centre, lenders.log_square - centre), 0)
    rss = lenders.df * jnp.exp(jnp.minimum(log_square, 50))
    return choose(
        kept, _Sums(jnp.ones_like(logs), logs, logs**2, lenders.noise, lenders.df, rss), 0
    )


def _inverse_trigamma(value: Array) -> Array:
    """Solve trigamma(x) = value. On logarithmic scales the function is almost a straight line."""

    def newton(x: Array, _: None) -> tuple[Array, None]:
        trigamma = polygamma(1, x)
        return x * jnp.exp(jnp.log(value / trigamma) * trigamma / (x * polygamma(2, x))), None

    # The start solves 1/x + 1/x^2 = value.
    return lax.scan(newton, (1 + jnp.sqrt(1 + 4 * value)) / (2 * value), length=4)[0]


def _fit(sums: _Sums, centre: Array, lends_to_itself: Array | bool = False) -> Moderation:
    """Fit d0 and s0 by moments.

    A group can have no more degrees of freedom than all the groups hold. So d0 is at most the
    lenders' total. It takes that value, with their pooled variance, if their mean squares vary no
    more than by chance. A group that is among its own lenders has its total capped, as in limma.
    """
    enough = sums.groups >= 2
    sums = choose(enough, sums, 2)
    mean = sums.logs / sums.groups
    excess = (sums.squared_logs - mean * sums.logs) / (sums.groups - 1) - sums.noise / sums.groups
    infinite, largest = UNLIMITED_DF[mean.dtype.name]
    most = jnp.where(lends_to_itself, infinite, jnp.minimum(sums.df, largest))
    half = _inverse_trigamma(jnp.maximum(excess, 1 / most))
    varied = 2 * half < most
    log_variance = jnp.where(
        varied, mean + digamma(half) - jnp.log(half), jnp.log(sums.rss / sums.df)
    )
    df = jnp.where(enough, jnp.where(varied, 2 * half, most), 0)
    return Moderation(df, centre + log_variance, jnp.where(lends_to_itself, sums.df, jnp.inf))


def _is_outlier(lenders: _Lenders, fit: Moderation, count: Array) -> Array:
    """Tell whether a mean square is too far out, on either side, to be one of `count` by chance.

    exp(-surprise) is Chernoff's bound on the tail of its F distribution.
    """
    df, log_ratio = lenders.df, lenders.log_square - fit.log_variance
    change = jnp.expm1(jnp.minimum(log_ratio, 80)) * df / (df + fit.df)
    log_mixed = jnp.log1p(change) + jnp.maximum(log_ratio - 80, 0)
    surprise = ((df + fit.df) * log_mixed - df * log_ratio) / 2
    return (fit.df > 0) & (surprise > jnp.log(10_000 + 50 * count.astype(df.dtype)))


def _screen(lenders: _Lenders, seen: Array) -> tuple[Array, Array]:
    """Judge every group by a robust fit to those `seen`. Give those to keep, and their centre."""
    centre = quantiles(lenders.unbiased, seen, [0.5])[0]
    distances = jnp.abs(lenders.unbiased - centre)
    spread = 1.4826 * quantiles(distances, seen, [0.5])[0]
    kept = distances <= START_REACH * jnp.maximum(spread, jnp.sqrt(lenders.noise))

    def refit(kept: Array, _: None) -> tuple[Array, None]:
        fit = _fit(jax.tree.map(jnp.sum, _terms(lenders, kept & seen, centre)), centre)
        reach = NEAR * jnp.sqrt(lenders.noise)
        nearer = lenders.log_square - jnp.clip(lenders.log_square - fit.log_variance, -reach, reach)
        outlying = _is_outlier(lenders, fit, seen.sum())
        far = _is_outlier(lenders._replace(log_square=nearer), fit, seen.sum())
        many = (seen & outlying & ~far).sum() > jnp.maximum(FEW, FEW_SHARE * seen.sum())
        return ~jnp.where(many, far, outlying), None

    return lenders.lends & lax.scan(refit, kept, length=SCREEN_ROUNDS)[0], centre


def _outside_each_fold(terms: Array, fold: Array) -> Array:
    """Sum the terms outside each fold, as those before it and those after it.

    The total less the fold's own terms would keep a trace of them, through rounding.
    """
    by_fold = jnp.pad(jax.ops.segment_sum(terms, fold, len(terms)), 1)
    return lax.cumsum(by_fold)[:-2] + lax.cumsum(by_fold, reverse=True)[2:]


def fit_moderation(squares: MeanSquares, folds: Array | int) -> Moderation:
    """Fit d0 and s0 for each group, without its fold. Group g lies in fold g mod `folds`.

    With one fold nothing is left out. The number of folds may be traced.
    """
    lenders = _lenders(first_order_only(squares))
    fold = (jnp.arange(len(lenders.df), dtype=jnp.int32) % folds).astype(jnp.int32)

    def of_screen(index: Array) -> tuple[_Sums, Array]:
        seen = lenders.lends & ((fold % SCREENS != index) | (folds == 1))
        kept, centre = _screen(lax.stop_gradient(lenders), seen)

        def summed(terms: Array) -> Array:
            return jnp.where(folds == 1, terms.sum(), _outside_each_fold(terms, fold))

        return jax.tree.map(summed, _terms(lenders, kept, centre)), centre

    sums, centres = jax.vmap(of_screen)(jnp.arange(SCREENS, dtype=jnp.int32))
    own = fold % SCREENS
    return _fit(jax.tree.map(lambda each: each[own, fold], sums), centres[own], folds == 1)


def borrowed(squares: MeanSquares, fit: Moderation) -> Residuals:
    """Give what each group adds to its rss and its n.

    A noisy outlier adds nothing if the others' variance would swamp its own, since it would then be
    declared significant whatever its effect.
    """
    lenders, df = _lenders(squares), squares.df
    rss = fit.df * jnp.exp(fit.log_variance - squares.log_unit)
    swamped = (fit.df > MOST_FOR_AN_OUTLIER * df) & (lenders.log_square > fit.log_variance)
    refuses = lenders.lends & swamped & _is_outlier(lenders, fit, (df > 0).sum())
    # The cap takes degrees of freedom away, and leaves the moderated variance as it is.
    taken = jnp.clip(fit.most - df, 0, fit.df)
    kept = (df + taken) / jnp.maximum(df + fit.df, 1)
    added = Residuals(
        jnp.where(taken < fit.df, kept * (squares.rss + rss) - squares.rss, rss), taken
    )
    return choose(~refuses & jnp.isfinite(rss) & (df + fit.df >= 1), added, 0)


def with_borrowed(summaries: Summaries, added: Residuals) -> Summaries:
    """Add to the groups' own rss and n, which are kept. A group with no rows stays as it is."""
    own = unmoderated(summaries)
    added, n = choose(own.n > 0, added, 0), own.n.astype(own.rss.dtype)
    return own._replace(
        rss=own.rss + added.rss, n=n + added.n, rows=None, own=Residuals(own.rss, own.n)
    )


def moderated(summaries: Summaries, folds: Array | int) -> Summaries:
    """Give the summaries in which each group has borrowed from those outside its fold."""
    squares = mean_squares(summaries)
    return with_borrowed(summaries, borrowed(squares, fit_moderation(squares, folds)))
