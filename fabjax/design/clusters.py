"""Replace the rows of each cluster by their means, which are independent of one another."""

from dataclasses import replace

import numpy as np

from fabjax.design.build import Design
from fabjax.errors import InputError

_ROUNDING = 1e-13


def cluster_means(design: Design) -> Design:
    """Give the design with one row for each cluster. A cluster lies within one group.

    With weights the means are weighted, and a cluster's weight is the mean of its rows' weights.
    """
    if design.clusters is None:
        return design
    nested = design.codes.astype(np.int64) * (design.clusters.max() + 1) + design.clusters
    _, first, clusters = np.unique(nested, return_index=True, return_inverse=True)
    if np.bincount(design.codes[first]).max() < 2:
        raise InputError(
            "Each group is a single cluster, which leaves nothing to compare. cluster names the "
            "units within a group, such as the classes of a school."
        )
    order = np.argsort(first)
    weights = np.ones(len(clusters)) if design.weights is None else design.weights
    totals = np.bincount(clusters, weights)
    shares = weights / totals[clusters]

    def mean(values: np.ndarray) -> np.ndarray:
        # Taken about its first row, the mean of a column that is constant in a cluster is exact.
        means = values[first] + np.bincount(clusters, shares * (values - values[first][clusters]))
        # A column that was centred in each cluster leaves only rounding, which is no predictor.
        means[np.abs(means) <= _ROUNDING * np.bincount(clusters, shares * np.abs(values))] = 0
        return means[order]

    def means(y: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mean(y), np.array([mean(column) for column in matrix.T]).T

    y, matrix = means(design.y, design.matrix)
    return replace(
        design,
        y=y,
        matrix=matrix,
        codes=design.codes[first[order]],
        weights=None if design.weights is None else (totals / np.bincount(clusters))[order],
        nudged=design.nudged and means(*design.nudged),
        table_rows=design.table_rows[first[order]],
    )
