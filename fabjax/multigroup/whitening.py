"""Coordinates in which the average design is orthonormal.

The coordinates do not depend on any response. The functions take NumPy or JAX arrays, and give
arrays of the same kind.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_batching import sequential_vmap

from fabjax.backend.device import on_cpu
from fabjax.core.numerics.rounding import NUDGE_ALLOWANCE
from fabjax.core.summaries import Summaries, without_residuals
from fabjax.multigroup.likelihood import WhitenedGroups
from fabjax.tree_utils import all_finite, choose, namespace

LARGEST_RESPONSE = {"float64": 1e100, "float32": 1e15}
"""A group beyond this is still tested, but no prior is fitted to it: its squares would overflow."""


class LinkingData(NamedTuple):
    """What the linking model is fitted to, and the way back to the data's units."""

    groups: WhitenedGroups
    """A group that no prior may be fitted to has an n of 0."""
    axes: Any
    """In the data's units, theta is axes @ whitened theta."""
    feature_axes: Any
    """The whitened features are covariates @ feature_axes."""
    linked: Any
    """Whether each group has all its covariates."""


def _axes(rows: Any, count: Any) -> Any:
    xp = namespace(rows)
    largest = xp.max(xp.abs(rows), axis=0)
    scale = 1 / xp.where(largest > 0, largest, 1)
    size = rows.shape[1]
    padded = xp.concat([rows * scale, xp.zeros((size, size), dtype=rows.dtype)])
    _, values, vectors = xp.linalg.svd(xp.linalg.qr(padded, mode="r"))
    spanned = values > max(1e-11, 100 * float(xp.finfo(rows.dtype).eps)) * values[0]
    lengths = xp.where(spanned, count**0.5 / xp.where(spanned, values, 1), 0)
    return scale[:, None] * vectors.T * lengths.astype(rows.dtype)


def whitening(rows: Any, count: Any, blur: Any = None) -> Any:
    """Give W with W' rows' rows W = count I, except for zero columns where the rows span nothing.

    If `blur` gives E'E for the rows' rounding errors E, a direction in which the rows are no larger
    than those errors also gets a zero column.
    """
    if namespace(rows) is np:
        axes = _axes(rows, count)
        rounding = 0 if blur is None else np.einsum("ia,ij,ja->a", axes, blur, axes)
        return axes * (NUDGE_ALLOWANCE**2 * rounding < count)
    # Batched LAPACK calls can deadlock a CPU, so under `vmap` it takes the tables in turn.
    find = sequential_vmap(_axes) if on_cpu(rows) else _axes
    axes = find(jax.lax.stop_gradient(rows), count)
    # To first order this keeps the rows whitened as they change, with no derivative of the SVD.
    gram = (rows @ axes).T @ (rows @ axes) / jax.numpy.maximum(count, 1)
    return axes - axes @ (gram - jax.lax.stop_gradient(gram)) / 2


def _evened(factor: Any) -> Any:
    """Scale groups down to at most the median size, so one tiny standard error cannot dominate."""
    xp = namespace(factor)
    sizes = abs(factor if xp is np else jax.lax.stop_gradient(factor)).max((1, 2))
    median = xp.sort(sizes)[len(sizes) - 1 - (sizes > 0).sum() // 2]
    return factor * (median / xp.where(sizes > 0, xp.maximum(sizes, median), 1))[:, None, None]


def too_large(summaries: Summaries) -> Any:
    largest = LARGEST_RESPONSE[summaries.rss.dtype.name]
    return ~((abs(summaries.effects) < largest).all(-1) & (summaries.rss < largest**2))


def whiten(
    summaries: Summaries, covariates: Any = None, blur: Any = None, covariate_blur: Any = None
) -> LinkingData:
    """Put the summaries and covariates in whitened coordinates, with the groups on the last axis.

    `covariates` has a row for each group, and includes the constant.
    """
    xp, dtype = namespace(summaries, covariates), summaries.rss.dtype
    covariates = xp.ones((len(summaries.rss), 1), dtype) if covariates is None else covariates
    linked = all_finite(covariates, 1)
    covariates = choose(linked, covariates, 0)
    factor = xp.asarray(choose(all_finite(summaries.factor, 1), summaries.factor, 0))
    count = (summaries.rank > 0).sum().astype(dtype)
    rows = factor if summaries.known is None else _evened(factor)
    axes = whitening(rows.reshape(-1, factor.shape[-1]), count, blur)
    feature_axes = whitening(covariates, xp.asarray(len(covariates), dtype), covariate_blur)
    observed = without_residuals(summaries)
    fields = (observed.effects, observed.rss, observed.n, observed.rank, summaries.known)
    effects, rss, n, rank, known = choose(linked & ~too_large(summaries), fields, 0)
    groups = WhitenedGroups(
        (factor @ axes).transpose(1, 2, 0), effects.T, rss, n.astype(dtype), rank.astype(dtype),
        (covariates @ feature_axes).T, known,
    )  # fmt: skip
    return LinkingData(groups, axes, feature_axes, linked)


def in_whitened(summaries: Summaries, data: LinkingData) -> Summaries:
    """Give the summaries of whitened theta."""
    return summaries._replace(factor=data.groups.factor.transpose(2, 0, 1))
