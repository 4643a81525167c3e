"""Estimate each group's tested coefficients, by least squares and with shrinkage.

The posterior under a fitted prior takes the fit for the truth, so its errors are too small. And a
normal prior pulls an outlier in, however far out it lies. A shrunken estimate is therefore the
posterior mean under a wider prior: a mixture of copies of the fitted one, with different covs.
The first copies stand for the error in the fit, and the later ones give the prior heavy tails.
"""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from jax import Array

from fabjax.analysis.fitted_model import FittedModel, named_parts, priors_for
from fabjax.analysis.mean_errors import determined
from fabjax.analysis.moderating import borrow
from fabjax.analysis.prior_sources import GIVEN, SAVED, TablePriors
from fabjax.analysis.questions import SummarisedTable
from fabjax.core.priors.normal import (
    AnyPrior,
    Prior,
    map_parts,
    normal_parts,
    typical_variance,
    with_null,
)
from fabjax.core.procedure import map_groups
from fabjax.core.summaries import Summaries, with_unlimited_df
from fabjax.core.variances import DiscreteVariance, VarianceModel
from fabjax.design.reduction import ScaledSummaries, in_data_units
from fabjax.multigroup.marginal import log_likelihood, part_shares, posterior
from fabjax.multigroup.whitening import whiten
from fabjax.runtime.batches import BATCH, LIGHT_BATCH, Runner
from fabjax.tree_utils import choose

FIT_STEPS, FIT_WEIGHTS = np.array([-1.5, 0, 1.5, 3]), np.array([0.3, 0.3, 0.3, 0.1])
"""The first copies move the cov by these multiples of its standard error."""
MARGIN = 0.2
"""Those few copies make errors a little too small, by this share of the cov's relative error."""
TAIL_STEPS = 4.0 ** np.arange(1, 11)
TAIL_WEIGHTS = 0.4 * TAIL_STEPS**-1.5
"""The later copies fall off as a t distribution on 3 degrees of freedom does."""
LEAST_DF = 6
"""A variance is averaged as if it had at least so many df, since fewer would pull too hard.

A group that has no variance of its own takes its prior's, with these df.
"""
VARIANCE_STEPS = np.arange(-2.4, 6)
"""A group's log variance is averaged over these multiples of its standard error."""


def least_squares(reduced: ScaledSummaries) -> tuple[np.ndarray, np.ndarray]:
    """Give estimates of theta and their errors, or NaN where a group does not determine them."""
    summaries, scale, blur = reduced.summaries, reduced.scale, reduced.blur
    norms = np.linalg.norm(summaries.factor, axis=1)
    # The norms are pooled, since a column that the nuisance terms explain leaves only rounding.
    norms = np.linalg.norm(norms, axis=0) + ~norms.any(0)
    factor = summaries.factor / norms
    used = np.arange(factor.shape[1]) < summaries.rank[:, None]
    left, values, right = np.linalg.svd(factor)
    inverse = right.transpose(0, 2, 1) * (used / np.where(used, values, 1))[:, None]
    alone = (right**2 * ~used[:, :, None]).sum(1) < (1e-14 if blur is None else 1e-9)
    units = np.where(alone, scale[:, None] / norms, np.nan)
    df = summaries.n - summaries.rank
    variance = np.where(df > 0, summaries.rss / np.maximum(df, 1), np.nan)
    estimates = np.einsum("gpj,gkj,gk->gp", inverse, left, summaries.effects)
    return estimates * units, np.sqrt((inverse**2).sum(2) * variance[:, None]) * units


def _own_variances(table: SummarisedTable, origin: TablePriors) -> tuple[np.ndarray, np.ndarray]:
    """Give each group's error variance, of y / scale and helped by the others', and its df."""
    own = with_unlimited_df(table.reduced.summaries)
    rss, df = own.rss, own.n - own.rank
    if table.reduced.summaries.known is None and not origin.withheld and df.any():
        helped = (origin.borrowing or borrow(table.reduced, "auto")).summaries
        more, lenders = helped.n - own.n, df[df > 0]
        # Few lenders leave the variances' spread in doubt, so it is raised by its standard error.
        share = 1 / (1 + np.sqrt(2 / len(lenders)) * (1 + more / lenders.mean()))
        rss, df = rss + share * (helped.rss - rss), df + share * more
    return np.where(rss > 0, rss, np.nan) / np.where(df > 0, df, 1), df


def _typical_variances(priors: AnyPrior) -> np.ndarray:
    _, first = normal_parts(priors)[0]
    if isinstance(first.variance, VarianceModel):
        return Runner().in_batches(_geometric_means, first.variance, size=LIGHT_BATCH, quick=True)
    return np.asarray(first.variance)


def _geometric_means(models: VarianceModel) -> Array:
    return jax.vmap(typical_variance)(models)


def _relative_variances(df: np.ndarray) -> DiscreteVariance:
    """Give the distribution of a variance over its estimate, which is df over a chi-squared."""
    df = np.clip(df, LEAST_DF, 1e8)[:, None]
    logs = VARIANCE_STEPS * np.sqrt(2 / df)
    return DiscreteVariance(np.exp(logs), np.exp(-df / 2 * (logs + np.expm1(-logs))))


def _fit_errors(table: SummarisedTable, origin: TablePriors) -> tuple[np.ndarray, float, float]:
    """Judge the priors' errors by the number of groups behind them. A given prior has none.

    Give the variance of each group's fitted mean and the standard error of the fitted cov, as
    shares of the cov of a typical estimate. Last comes the share of noise in the cov's shape.
    """
    covariates = np.nan_to_num(table.design.covariates)
    lends = (table.reduced.summaries.rank > 0) & origin.groups.usable
    if origin.holdout == GIVEN or not lends.any():
        return np.zeros(len(lends)), 0.0, 0.0
    lenders = lends.sum() - (1 if isinstance(origin.holdout, str) else lends.sum() / origin.holdout)
    lenders = len(origin.model.groups) if origin.holdout == SAVED and origin.model else lenders
    sizes = np.abs(covariates).max(0) + ~covariates.any(0)
    leverages = ((covariates / sizes @ np.linalg.pinv(covariates[lends] / sizes)) ** 2).sum(1)
    of_mean = leverages * lends.sum() / max(lenders, 1)
    df, size = max(lenders - covariates.shape[1], 1), len(origin.axes)
    return of_mean, np.sqrt(2 / df), size / (size + df)


def _copies(
    origin: TablePriors,
    doubts: tuple[np.ndarray, float, float],
    typical: np.ndarray,
    df: np.ndarray,
) -> Iterator[AnyPrior]:
    """Give each copy of the groups' priors, for summaries in units of their own variance.

    `typical` is the error variance that each prior expects, and `df` is that of the group's own.
    """
    summaries, _, priors = origin.groups
    if origin.null_shares is not None:  # The null is widened too, since it takes in small effects.
        priors = with_null(priors, origin.null_shares)
    of_mean, of_cov, of_shape = doubts
    axes = whiten(summaries).axes
    design, inverse = axes @ axes.T, np.linalg.pinv(axes)
    own = _relative_variances(df)

    def copy(step: float, part: Prior) -> Prior:
        # A fit to few groups makes some axes of the cov too narrow, and others too wide.
        even = ((inverse @ part.cov) * inverse).sum((1, 2)) / max(axes.any(0).sum(), 1)
        cov = (1 - of_shape) * part.cov + of_shape * even[:, None, None] * design
        of_estimate = cov + typical[:, None, None] * design
        cov = cov + step * of_estimate
        if step < 0:  # No variance may fall below 0.
            values, vectors = np.linalg.eigh(np.nan_to_num(inverse @ cov @ inverse.T))
            cov = (axes @ vectors * np.maximum(values, 0)[:, None]) @ (axes @ vectors).mT
        return Prior(part.mean, cov + of_mean[:, None, None] * of_estimate, own)

    for step in (*(of_cov * FIT_STEPS), *(of_cov + TAIL_STEPS - 1)):
        yield map_parts(functools.partial(copy, step), priors)


def _posteriors(batch: tuple[Summaries, AnyPrior]) -> tuple[Array, Array, Array]:
    return map_groups(lambda *pair: (log_likelihood(*pair), *posterior(*pair)), *batch)


def shrunken(table: SummarisedTable, origin: TablePriors) -> tuple[np.ndarray, np.ndarray]:
    """Give the shrunken estimates of theta, and errors of which 1.96 make a 95% interval.

    A group that has no prior keeps its least-squares estimates.
    """
    from scipy import special  # The import waits until here, since the p-values do not need it.

    (summaries, scale, _), axes = origin.groups, origin.axes
    variances, df = _own_variances(table, origin)
    typical = _typical_variances(origin.groups.priors)
    unknown = np.isnan(variances)
    variances = np.where(unknown, typical / scale / scale, variances)
    df = np.where(unknown, LEAST_DF, df)
    sd, rank = np.sqrt(variances), summaries.rank
    factor = summaries.factor / (sd * scale)[:, None, None]
    effects = summaries.effects / sd[:, None]
    standard = choose(rank > 0, Summaries(factor, effects, 0 * scale, rank, rank), 0)
    single = len(axes) == 1
    size = LIGHT_BATCH if single else BATCH

    def under(priors: AnyPrior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        batch = standard, priors
        loglik, mean, cov = Runner().in_batches(_posteriors, batch, size=size, quick=single)
        return loglik, mean @ axes.T, ((axes @ cov) * axes).sum(-1)

    _, of_cov, _ = doubts = _fit_errors(table, origin)
    copies = map(under, _copies(origin, doubts, typical, df))
    loglik, means, spreads = map(np.stack, zip(*copies, strict=True))
    shares = special.softmax(loglik + np.log(np.append(FIT_WEIGHTS, TAIL_WEIGHTS))[:, None], 0)
    centres = np.einsum("cg,cgp->gp", shares, means)
    errors = np.sqrt(np.einsum("cg,cgp->gp", shares, spreads + (means - centres) ** 2))
    quantiles = special.stdtrit(df, 0.975)
    for_few_df = np.maximum(quantiles / special.stdtrit(LEAST_DF, 0.975), 1)
    errors *= (1 + MARGIN * of_cov) * for_few_df[:, None]

    # Without a prior, the interval is the t interval.
    widening = (quantiles / special.ndtri(0.975)) ** 2
    alone = table.reduced.summaries._replace(rss=variances * widening, n=rank + 1)
    unshrunk = least_squares(table.reduced._replace(summaries=alone))
    # A prior that was fitted to this table knows nothing of what no group determines.
    known = determined(table.reduced.summaries.factor, axes)
    centres, errors = np.where(np.isfinite(errors) & known, (centres, errors), unshrunk)
    return centres, errors


def _shares(batch: tuple[Summaries, AnyPrior]) -> Array:
    return map_groups(part_shares, *batch)


def membership(table: SummarisedTable, model: FittedModel) -> pd.DataFrame:
    """Give each group's likeliest part of a mixture, and its probability of being in each."""
    labels = table.design.labels
    summaries = in_data_units(table.reduced.summaries, table.reduced.scale)
    priors = with_null(priors_for(model, table), np.full(len(labels), model.null_share))
    shares = Runner().in_batches(_shares, (summaries, priors), size=LIGHT_BATCH, quick=True)
    shares[summaries.rank == 0] = np.nan
    names = np.array([part.name for part in named_parts(model)], object)
    likeliest = np.where(np.isnan(shares).any(1), None, names[shares.argmax(1)])
    columns = dict(zip(names, shares.T, strict=True))
    return pd.DataFrame({"group": labels, "component": likeliest, **columns})
