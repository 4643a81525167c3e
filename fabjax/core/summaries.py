"""A group's summaries hold all that its test needs, in shapes that do not depend on its rows."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.numerics import rounding
from fabjax.core.numerics.elementary import epsilon
from fabjax.core.numerics.gram_schmidt import gram_schmidt, may_lack_a_column, remove
from fabjax.core.numerics.matrices import eliminate
from fabjax.tree_utils import all_finite, choose
from fabjax.type_hints import NumPyOrJax

UNLIMITED_DF = {"float64": (1e13, 1e10), "float32": (2.0**17, 2.0**15)}
"""The degrees of freedom that stand for a known variance, with one coefficient and with more.

A tail of t exceeds that of z by the share z^4 / (4 df). With two or more coefficients, rounding
adds df times the machine's precision, so there the number is smaller.
"""

ArrayT = TypeVar("ArrayT", covariant=True)


class Rows(NamedTuple):
    """A group row by row, followed by zeros, as permutations need it."""

    basis: NumPyOrJax  # U', of shape (k, rows).
    nuisance: NumPyOrJax  # An orthonormal basis of the nuisance terms, with a vector in each row.
    residuals: NumPyOrJax  # y, with the nuisance terms projected out.
    flip: NumPyOrJax  # Whether the mean is tested. No shuffle changes it, so signs are flipped.
    size: NumPyOrJax  # The number of rows before the zeros.


class Residuals(NamedTuple):
    """The two fields of a summary that borrowing a variance changes."""

    rss: NumPyOrJax
    n: NumPyOrJax


class Summaries(NamedTuple, Generic[ArrayT]):
    """All that a test needs, as a pytree from `summarise`, `summarise_estimates` or a result.

    With the projected X = U R and U orthonormal, z = U'y ~ N(R theta, sigma^2 I). Many groups stack
    on leading axes. Annotate with the type of the arrays, as in `Summaries[jax.Array]`.

    Attributes:
        factor: R, of shape (..., k, p). Its rows from `rank` on are zero.
        effects: z, of shape (..., k), and zero likewise.
        rss: The residual sum of squares, of shape (...).
        n: The rows, less the rank of the nuisance terms, of shape (...).
        rank: That of R, of shape (...).
        rows: What permutations need, or None. Its form is private.
        known: log |det R| if the variance is known, and else None. `rss` then holds sigma^2, and
            `n` is rank + 1.
        own: After `moderate`, the group's own `rss` and `n`, and else None. Its form is private.

    >>> summaries = fabjax.summarise([[1.0, 3.0], [2.0, 6.0], [5.0, 7.0]], [[1.0], [1.0]])
    >>> summaries.factor.shape, (summaries.n - summaries.rank).tolist()
    ((3, 1, 1), [1, 1, 1])
    """

    factor: ArrayT
    effects: ArrayT
    rss: ArrayT
    n: ArrayT
    rank: ArrayT
    rows: Any = None
    known: Any = None
    own: Any = None


def unmoderated(summaries: Summaries) -> Summaries:
    """Give the summaries without any borrowed variance, as every fit and likelihood needs them.

    What a group has borrowed comes from the other groups' responses, so a fit to moderated
    summaries would let those responses into their own priors.
    """
    if summaries.own is None:
        return summaries
    return summaries._replace(rss=summaries.own.rss, n=summaries.own.n, own=None)


def with_unlimited_df(summaries: Summaries) -> Summaries:
    """Prepare the summaries for a test, by giving a known variance so many df that t is z."""
    if summaries.known is None:
        return summaries
    dtype, size = summaries.rss.dtype, summaries.effects.shape[-1]
    df = UNLIMITED_DF[dtype.name][size > 1]
    n = (summaries.rank.astype(dtype) + df) * (summaries.n > 0).astype(dtype)
    return summaries._replace(rss=summaries.rss * df, n=n, known=None)


def without_residuals(summaries: Summaries) -> Summaries:
    """Prepare the summaries for a likelihood, where a known variance leaves only z as data."""
    if summaries.known is None:
        return unmoderated(summaries)
    return summaries._replace(rss=0 * summaries.rss, n=summaries.rank)


def of_estimate(estimate: Array, cov: Array) -> Summaries:
    """Give the summaries of an estimate with a known cov, for which R'R = cov^-1 and z = R
    estimate.

    They are NaN unless cov is symmetric and positive definite.
    """
    size, fixed = len(cov), lax.stop_gradient(cov)
    sd = jnp.sqrt(jnp.diagonal(fixed))
    correlations = fixed / sd / sd[:, None]
    sound = (jnp.diagonal(eliminate(correlations)) ** -2 > 8 * size * epsilon(cov)).all()
    sound &= jnp.abs(correlations - correlations.T).max() < 1e-3
    factor = eliminate(jnp.where(sound, (cov + cov.T) / 2, jnp.eye(size, dtype=cov.dtype))).T
    present = sound & all_finite(estimate)
    effects = jnp.where(present, factor @ jnp.where(present, estimate, 0), jnp.nan)
    return Summaries(
        jnp.where(sound, factor, jnp.nan), effects, jnp.where(present, 1, effects[0]),
        jnp.int32(size + 1), jnp.int32(size), None, jnp.log(jnp.diagonal(factor)).sum(),
    )  # fmt: skip


def of_studentised(estimate: Array, variance: Array, df: Array, size: Array) -> Summaries:
    """Give the summaries of one coefficient's estimate, whose `variance` estimates sigma^2 / size.

    That variance must stay out of R, or the test would be aimed with the group's own responses.
    """
    variance = variance[0, 0]
    sound = all_finite((estimate, variance, df, size)) & (variance > 0) & (df >= 1) & (size > 0)
    estimate, variance, df, size = choose(sound, (estimate, variance, df, size), 1)
    factor = jnp.sqrt(size)[None, None]
    data = choose(sound, (factor[0] * estimate, df * variance * size), jnp.nan)
    return Summaries(factor, *data, df + 1, jnp.int32(1))


def unit_point(summaries: Summaries) -> tuple[Array, Array]:
    """Give u = z / |y| and 1 - |u|^2. A response of zeros is put at the origin."""
    total = summaries.effects @ summaries.effects + summaries.rss
    empty = total == 0
    total = jnp.where(empty, 1, total)
    return summaries.effects * lax.rsqrt(total), jnp.where(empty, 1, summaries.rss / total)


def decompose(
    y: Array,
    design: Array,
    present: Array | None = None,
    nuisance: Array | None = None,
    *,
    size: int | None = None,
    keep_rows: bool = False,
) -> Summaries:
    """Give one regression's summaries by Gram-Schmidt, which has finite gradients at any rank.

    The factor has `size` rows, by default one for each column. A value that is not finite makes
    the summaries NaN, and reaches no gradient. So does a design whose rank float32 cannot tell.
    """
    nuisance = design[:, :0] if nuisance is None else nuisance
    count = jnp.int32(len(y)) if present is None else present.sum(dtype=jnp.int32)
    columns = jnp.concatenate([nuisance, design], axis=1)
    if present is not None:
        y, columns = choose(present, (y, columns), 0)
        if keep_rows:
            order = jnp.argsort(~present, stable=True)
            y, columns = y[order], columns[order]
    sound_design = all_finite(columns)
    sound = sound_design & all_finite(y)
    y, columns = choose(sound, y, 0), choose(sound_design, columns, 0)
    skipped = nuisance.shape[1]
    slots = skipped + (size or design.shape[1])
    found = gram_schmidt(columns, count, skipped, slots)
    basis, errors, factor, n, rank, _ = found
    if columns.dtype == jnp.float32:
        sound_design &= ~may_lack_a_column(found, columns, present)
        sound &= sound_design

    weights, residuals, noise = remove(basis, errors, y)
    effects, overflows = weights[skipped:], jnp.isinf(rounding.response_allowance(noise) ** 2)
    rss, real = rounding.judge_response(residuals @ residuals, effects @ effects, noise, rank < n)
    effects = jnp.where(real, effects, 0)
    rows = None
    if keep_rows:
        shares = basis.sum(1) ** 2 / jnp.maximum(count, 1).astype(y.dtype)
        flip = rounding.tests_the_mean(shares, skipped)
        rows = Rows(
            basis[skipped:], basis[:skipped], residuals + effects @ basis[skipped:], flip, count
        )
    effects, rss = choose(sound & ~overflows, (effects, rss), jnp.nan)
    return Summaries(choose(sound_design, factor, jnp.nan), effects, rss, n, rank, rows)
