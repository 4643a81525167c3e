"""This module estimates each group's tested coefficients, by least squares and under its prior."""

import numpy as np
import pandas as pd
from jax import Array

from fabjax.analysis.fitted_model import FittedModel, named_parts, priors_for
from fabjax.analysis.prior_sources import TablePriors
from fabjax.analysis.questions import SummarisedTable
from fabjax.core.priors.normal import AnyPrior, with_null
from fabjax.core.procedure import map_groups
from fabjax.core.summaries import Summaries
from fabjax.design.reduction import ScaledSummaries, in_data_units
from fabjax.multigroup.marginal import part_shares, posterior
from fabjax.runtime.batches import Runner


def least_squares(reduced: ScaledSummaries) -> tuple[np.ndarray, np.ndarray]:
    """Give the least-squares estimates of theta and their standard errors.

    Both are NaN where a group does not determine a coefficient.
    """
    summaries, scale, blur = reduced.summaries, reduced.scale, reduced.blur
    norms = np.linalg.norm(summaries.factor, axis=1)
    # The norms are pooled, since a column that the nuisance terms explain leaves only rounding.
    norms = np.linalg.norm(norms, axis=0) + ~norms.any(0)
    factor = summaries.factor / norms
    used = np.arange(factor.shape[1]) < summaries.rank[:, None]
    left, values, right = np.linalg.svd(factor)
    inverse = right.transpose(0, 2, 1) * (used / np.where(used, values, 1))[:, None]
    determined = (right**2 * ~used[:, :, None]).sum(1) < (1e-14 if blur is None else 1e-9)
    units = np.where(determined, scale[:, None] / norms, np.nan)
    df = summaries.n - summaries.rank
    variance = np.where(df > 0, summaries.rss / np.maximum(df, 1), np.nan)
    estimates = np.einsum("gpj,gkj,gk->gp", inverse, left, summaries.effects)
    return estimates * units, np.sqrt((inverse**2).sum(2) * variance[:, None]) * units


def _posteriors(batch: tuple[Summaries, AnyPrior]) -> tuple[Array, Array]:
    return map_groups(posterior, *batch)


def shrunken(origin: TablePriors, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
    """Give the posterior means and standard deviations of theta."""
    (summaries, scale, priors), axes = origin.groups, origin.axes
    if origin.null_shares is not None:
        priors = with_null(priors, origin.null_shares)
    mean, cov = runner.in_batches(_posteriors, (in_data_units(summaries, scale), priors), size=256)
    known = np.where(axes.any(1), 1, np.nan)
    variances = np.einsum("pi,gij,pj->gp", axes, cov, axes)
    return mean @ axes.T * known, np.sqrt(np.maximum(variances, 0)) * known


def _shares(batch: tuple[Summaries, AnyPrior]) -> Array:
    return map_groups(part_shares, *batch)


def membership(table: SummarisedTable, model: FittedModel, runner: Runner) -> pd.DataFrame:
    """Give each group's likeliest part of a mixture, and its probability of being in each."""
    labels = table.design.labels
    summaries = in_data_units(table.reduced.summaries, table.reduced.scale)
    priors = with_null(priors_for(model, table), np.full(len(labels), model.null_share))
    shares = runner.in_batches(_shares, (summaries, priors), size=256)
    shares[summaries.rank == 0] = np.nan
    names = np.array([part.name for part in named_parts(model)], object)
    likeliest = np.where(np.isnan(shares).any(1), None, names[shares.argmax(1)])
    columns = dict(zip(names, shares.T, strict=True))
    return pd.DataFrame({"group": labels, "component": likeliest, **columns})
