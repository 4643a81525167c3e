"""The standard errors of a fitted linking model's mean."""

import numpy as np

from fabjax.analysis.questions import SummarisedTable
from fabjax.core.variances import VarianceModel
from fabjax.core.variances.base import SmoothVarianceModel
from fabjax.multigroup.estimators import ESTIMATORS, Fit, informative
from fabjax.multigroup.likelihood import WhitenedGroups
from fabjax.multigroup.options import Estimation
from fabjax.multigroup.shrunk import expected_variances
from fabjax.multigroup.whitening import LinkingData
from fabjax.runtime.batches import Runner, padded, padded_count


def determined(rows: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Tell which coefficients a design's rows determine. `axes` come from their `whitening`."""
    lacking = np.count_nonzero(~axes.any(0))
    if not lacking:
        return np.ones(len(axes), bool)
    rows = np.nan_to_num(rows.reshape(-1, len(axes)))
    rows = rows / (np.abs(rows).max(0) + ~rows.any(0))
    return (np.linalg.eigh(rows.T @ rows)[1][:, :lacking] ** 2).sum(1) < 1e-8


def _variance_ratios(groups: WhitenedGroups, fit: Fit, how: Estimation) -> np.ndarray:
    """Give the error variance by which the fit weighted each group, over the typical one."""
    count, typical = len(groups.n), np.exp(fit.maximum.parameters.log_variance)
    if how.estimator == "moments-unequal":
        squares = groups.rss / np.maximum(groups.n - groups.rank, 1)
        return np.where(squares > 0, squares / typical, 1)
    smooth = issubclass(how.variance_model or object, SmoothVarianceModel)
    by_likelihood = ESTIMATORS[how.estimator].by_likelihood
    weighted = by_likelihood and (smooth or how.shrinks(groups.factor.shape[1]))
    if not (weighted and isinstance(fit.variance, VarianceModel)):
        return np.ones(count)
    stacked = padded(groups, padded_count(count), -1)
    return Runner().call(expected_variances, fit.variance, stacked)[:count] / typical


def mean_errors(table: SummarisedTable, data: LinkingData, fit: Fit, how: Estimation) -> np.ndarray:
    """Give the generalised least-squares errors of the coefficients, in the data's units.

    They take the fitted cov as known. An error is NaN if no group determines its coefficient.
    """
    groups, parameters = data.groups, fit.maximum.parameters
    size = groups.factor.shape[1]
    used = (groups.n > 0) & informative(groups.rank, size, how.estimator)
    factor, features = groups.factor.transpose(2, 0, 1)[used], groups.features[:, used]
    noise = _variance_ratios(groups, fit, how)[used, None, None] * np.eye(factor.shape[1])
    weights = factor.mT @ np.linalg.solve(
        factor @ parameters.relative_cov @ factor.mT + noise, factor
    )
    information = np.einsum(
        "ag,bg,gij->aibj", features, features, weights, optimize=len(features) > 1
    )
    values, vectors = np.linalg.eigh(information.reshape(len(features) * size, -1))
    known = values > 1e-14 * values[-1]
    squares = (np.kron(data.feature_axes, data.axes) @ vectors) ** 2
    variances = squares[:, known] @ (np.exp(parameters.log_variance) / values[known])
    informed = squares[:, ~known].sum(1) < 1e-12 * squares.sum(1)
    informed &= np.kron(
        determined(table.design.covariates, data.feature_axes),
        determined(table.reduced.summaries.factor, data.axes),
    )
    return np.where(informed, np.sqrt(variances), np.nan).reshape(-1, size)
