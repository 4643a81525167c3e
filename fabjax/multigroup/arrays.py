"""The linking model as a pure function of arrays, for `jit`, `vmap` and `grad`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fabjax.core import checks
from fabjax.core.priors import Prior
from fabjax.core.settings import own_settings
from fabjax.core.summaries import Summary, summarise
from fabjax.errors import InputError
from fabjax.multigroup.estimators import check_estimator, fit_groups, no_start
from fabjax.multigroup.whitening import find_axes, whiten


def summarise_groups(y: Array, design: Array, present: Array) -> Summary:
    """Stacked summaries of padded groups, with a square factor."""
    rows, size = design.shape[1:]
    extra = [(0, 0), (0, max(size - rows, 0))]
    y = jnp.pad(jnp.where(present, y, 0), extra)
    design = jnp.pad(jnp.where(present[..., None], design, 0), [*extra, (0, 0)])
    summary = jax.vmap(summarise)(y, design)
    n = present.sum(1, dtype=jnp.int32)
    return summary._replace(n=n, rss=jnp.where(n > summary.rank, summary.rss, 0))


@functools.partial(jax.jit, static_argnames=("estimator", "variances"))
def _fit(
    y: Array, design: Array, present: Array, given: Any, estimator: str, variances: str
) -> Prior:
    summary = summarise_groups(y, design, present)
    ones = jnp.ones((len(y), 1), y.dtype)
    axes = find_axes(lax.stop_gradient(summary), ones)
    groups = whiten(summary, ones, axes)
    fit = fit_groups(groups, summary.n > 0, no_start(groups), estimator, variances, given)
    back = axes.of_coefficients
    mean = back @ (axes.of_features @ fit.maximum.parameters.coefficients)[0]
    prior = Prior(mean, back @ fit.cov @ back.T, fit.variance)
    return jax.tree.map(lambda leaf: jnp.where(fit.usable, leaf, jnp.nan), prior)


@own_settings()
def fit_prior(
    y: ArrayLike,
    X: ArrayLike,
    where: ArrayLike | None = None,
    *,
    estimator: str = "ml",
    variances: Any = "constant",
) -> Prior:
    """Fit the linking model to y of shape (groups, n) and X of shape (groups, n, p).

    `where` is false for what to leave out: whole groups if its shape is (groups,), or single
    rows, as for groups of unequal size. The prior is NaN if too few groups are left. The "ml"
    fit is differentiable in y and X.
    """
    variances, given = check_estimator(estimator, variances)
    shapes = np.shape(y), np.shape(X)
    if len(shapes[1]) != 3 or shapes[0] != shapes[1][:2] or 0 in shapes[1]:
        raise InputError(f"y and X must have shapes (groups, n) and (groups, n, p), not {shapes}.")
    if where is not None and np.shape(where) not in (shapes[0], shapes[0][:1]):
        raise InputError(f"where has shape {np.shape(where)}, but y has shape {shapes[0]}.")
    xp: Any = np if checks.is_concrete((y, X, where)) else jnp
    present = xp.asarray(xp.ones(shapes[0]) if where is None else where, bool)
    present = xp.broadcast_to(present.reshape(shapes[0][0], -1), shapes[0])
    y, X = xp.asarray(y), xp.asarray(X)
    if xp is np:
        checks.check_numbers("y", y[present])
        checks.check_numbers("X", X[present])
    (y, X), given = checks.in_common_dtype((y, X), given)
    return _fit(y, X, present, given, estimator, variances)
