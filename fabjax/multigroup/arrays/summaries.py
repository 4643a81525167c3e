"""The groups' summaries, from rows, from estimates or from other summaries."""

from __future__ import annotations

import functools
from typing import Any

import jax
from jax import Array

from fabjax.config import array_function
from fabjax.core.summaries import Summaries, decompose, of_estimate, of_studentised
from fabjax.multigroup import checks as stack_checks
from fabjax.multigroup.checks import on_one_axis
from fabjax.multigroup.holdout import variance_folds
from fabjax.multigroup.moderation import moderated
from fabjax.multigroup.options import check_holdout, check_moderable
from fabjax.type_hints import HoldoutName, Numbers


@functools.partial(jax.jit, static_argnames="keep_rows")
def _summarise(rows: tuple[Any, ...], keep_rows: bool) -> Summaries:
    each = jax.vmap(functools.partial(decompose, keep_rows=keep_rows))
    return on_one_axis(each, rows[0].shape[:-1], *rows)


@array_function
def summarise(
    y: Numbers,
    X: Numbers,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
    *,
    keep_rows: bool = False,
) -> Summaries[Array]:
    """Reduce each group's y = nuisance alpha + X theta + noise to what its test of theta needs.

    Args:
        y: Of shape (..., n), with the groups on the leading axes.
        X: The tested columns, of shape (..., n, p), or (n, p) if the groups share them.
        where: Like y, and false for rows of padding. Those may hold anything, NaN too.
        nuisance: Columns to project out, of shape (..., n, q) or (n, q). No intercept is added.
        keep_rows: Keep what `method="permutation"` needs. The size then depends on n.

    Returns:
        `Summaries` with the same leading axes: a pytree of `factor`, `effects`, `rss`, `n` and
        `rank`. A missing value in a row that is not padding gives NaN for that group alone.

    >>> import numpy as np
    >>> y = np.array([[1.0, 2.0, 6.0], [1.0, 3.0, np.nan]])
    >>> summaries = fabjax.summarise(y, np.ones((2, 3, 1)), where=~np.isnan(y))
    >>> summaries.n.tolist(), [round(rss, 3) for rss in summaries.rss.tolist()]
    ([3, 2], [14.0, 2.0])
    """
    return _summarise(stack_checks.check_rows(y, X, where, nuisance), bool(keep_rows))


@jax.jit
def _summarise_estimates(fields: tuple[Array, ...]) -> Summaries:
    each = jax.vmap(of_estimate if len(fields) == 2 else of_studentised)
    return on_one_axis(each, fields[0].shape[:-1], *fields)


@array_function
def summarise_estimates(
    estimates: Numbers,
    covs: Numbers,
    df: Numbers | None = None,
    size: Numbers | None = None,
) -> Summaries[Array]:
    """Give the summaries of independent groups with estimate ~ N(theta, cov).

    Args:
        estimates: Of shape (..., p), with the groups on the leading axes, less their null values.
        covs: Of shape (..., p, p), or (p, p) if the groups share one. Known, without `df`.
        df: For p = 1, the covs' degrees of freedom, at least 1: a number, or of shape (...).
        size: With `df`, likewise, such that each cov estimates sigma^2 / size. By default 1.

    Returns:
        Summaries like those of `summarise`, whose `p_f` is the chi-squared test, or with `df` the
        t-test. For known covs a prior has a `variance` of 1; another value would multiply the
        covs in the aim of the test. A missing value, a cov that is not symmetric and positive
        definite, or a `df` or `size` out of range gives NaN for that group alone.

    >>> summaries = fabjax.summarise_estimates([[0.98], [-0.2]], [[0.25]])
    >>> found = fabjax.group_pvalues(summaries, fabjax.Prior([1.0], [[0.1]], 1.0))
    >>> [f"{p:.3f}" for p in found.p_fab]
    ['0.025', '0.655']
    """
    return _summarise_estimates(stack_checks.check_estimates(estimates, covs, df, size))


_moderated = jax.jit(moderated)


@array_function
def moderate(summaries: Summaries, holdout: HoldoutName | int = "auto") -> Summaries[Array]:
    """Let each group borrow the other groups' error variances, as limma's moderated tests do.

    A scaled inverse chi-squared, with d0 degrees of freedom and the scale s0^2, is fitted to the
    other groups' mean squares. The group then adds d0 s0^2 to its `rss`, and d0 to its `n`.

    The level of a test of these summaries holds on average over groups, and NOT for each group.
    With 4 residual degrees of freedom, a 5% test rejects about 13% of true nulls in the noisiest
    tenth of the groups.

    Args:
        summaries: With one leading axis, of the groups. Their variances must not be known.
        holdout: "loo", a number of folds, "none", or "auto", which here is always "loo".

    Returns:
        `Summaries` for `group_pvalues` and `group_intervals`, whose `p_f` is limma's. They keep
        each group's own residuals too, which is what fits and posteriors use. Perfect fits and
        far outliers lend nothing, and a noisy outlier borrows nothing if that would swamp its own
        variance.

    >>> summaries = fabjax.summarise([[1.0, 3.0], [2.0, 6.0], [5.0, 7.0]], [[1.0], [1.0]])
    >>> summaries.n.tolist(), fabjax.moderate(summaries).n.tolist()
    ([2, 2, 2], [4.0, 4.0, 4.0])
    """
    count = stack_checks.check_one_table(summaries, "moderate")
    check_holdout(holdout)
    check_moderable(summaries.known is not None)
    summaries, _ = stack_checks.in_dtype_of(summaries._replace(rows=None), ())
    return _moderated(summaries, variance_folds(holdout, count))
