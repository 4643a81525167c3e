"""Coordinates in which the designs are round on average. They owe nothing to any response.

The functions take NumPy or JAX arrays, and answer in kind.
"""

from typing import Any, NamedTuple

from fabjax.core.summaries import Summary
from fabjax.multigroup.likelihood import Groups


class Axes(NamedTuple):
    """theta = of_coefficients @ whitened theta; whitened features = covariates @ of_features."""

    of_coefficients: Any
    of_features: Any


def whitening(rows: Any, count: Any) -> Any:
    """W with W' rows' rows W = count I, but for zero columns where the rows span nothing."""
    xp = rows.__array_namespace__()
    largest = xp.max(xp.abs(rows), axis=0)
    scale = 1 / xp.where(largest > 0, largest, 1)
    size = rows.shape[1]
    padded = xp.concat([rows * scale, xp.zeros((size, size), dtype=rows.dtype)])
    _, values, vectors = xp.linalg.svd(xp.linalg.qr(padded, mode="r"))
    spanned = values > max(1e-11, 100 * float(xp.finfo(rows.dtype).eps)) * values[0]
    lengths = xp.where(spanned, count**0.5 / xp.where(spanned, values, 1), 0)
    return scale[:, None] * vectors.T * lengths.astype(rows.dtype)


def find_axes(summary: Summary, covariates: Any) -> Axes:
    factor = summary.factor
    count = (summary.rank > 0).sum().astype(factor.dtype)
    rows = factor.reshape(-1, factor.shape[-1])
    return Axes(whitening(rows, count), whitening(covariates, len(covariates)))


def whiten(summary: Summary, covariates: Any, axes: Axes) -> Groups:
    factor = (summary.factor @ axes.of_coefficients).transpose(1, 2, 0)
    n, rank = (count.astype(factor.dtype) for count in (summary.n, summary.rank))
    return Groups(
        factor, summary.effects.T, summary.rss, n, rank, (covariates @ axes.of_features).T
    )
