"""Put a fitted linking model into the data's units, and give its priors to groups."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from fabjax.analysis.mean_errors import mean_errors
from fabjax.analysis.moderating import BorrowedVariance
from fabjax.analysis.questions import Question, SummarisedTable
from fabjax.core.priors.normal import AnyPrior, Mixture, Prior, normal_parts, shifted, with_null
from fabjax.core.variances import FoldedNormal, InverseGamma, VarianceModel
from fabjax.design.formulas import INTERCEPT
from fabjax.messages import counted
from fabjax.multigroup.estimators import Fit
from fabjax.multigroup.likelihood import WhitenedGroups
from fabjax.multigroup.mixture import Components
from fabjax.multigroup.options import Estimation
from fabjax.multigroup.whitening import LinkingData
from fabjax.tree_utils import repeated, take
from fabjax.type_hints import NumPyOrJax, OrAsDocumented

SINGULAR_BELOW = 1e-7
"""A cov is singular if an eigenvalue is below this share of a typical group's sampling variance."""


class Mixing(NamedTuple):
    """What a fitted mixture has beside its prior."""

    null_share: float
    coefficients: np.ndarray
    """A matrix like `FittedModel.coefficients` for each part of the prior."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """The numbers of a `LinkingModel`, which documents them and adds the methods."""

    prior: Prior | OrAsDocumented
    coefficients: pd.DataFrame
    errors: pd.DataFrame
    loglik: float
    converged: bool
    singular: bool
    estimator: str
    groups: tuple[str, ...]
    notes: tuple[str, ...]
    _question: Question
    _mixing: Mixing | None = None
    covariance: str = "full"
    moderation: BorrowedVariance | OrAsDocumented = None

    @property
    def null_share(self) -> float | OrAsDocumented:
        """Give the share of groups in which the null is true, or None if this is no mixture."""
        return self._mixing.null_share if self._mixing else None

    @property
    def components(self) -> pd.DataFrame:
        """Give a row for each part and tested coefficient. `weight` is a share of all groups."""
        tested = self._question.hypothesis
        rows = [
            (part.name, part.share, *entry)
            for part in named_parts(self)
            for entry in zip(
                tested.labels, part.mean, np.sqrt(np.maximum(np.diag(part.cov), 0)), strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["component", "weight", "coefficient", "mean", "sd"])


class NamedPart(NamedTuple):
    name: str
    share: float
    """The share of all groups that belong to the part."""
    mean: np.ndarray
    cov: np.ndarray
    variance: np.ndarray | VarianceModel


def _named(name: str, share: NumPyOrJax | float, prior: Prior) -> NamedPart:
    mean, cov, variance = jax.tree.map(np.asarray, (prior.mean, prior.cov, prior.variance))
    return NamedPart(name, float(share), mean, cov, variance)


def named_parts(model: FittedModel) -> list[NamedPart]:
    """List the normal parts, in NumPy. A mixture's are "null", "1", "2" and so on, and "wide"."""
    if model._mixing is None:
        return [_named("1", 1.0, model.prior)]
    value = model._question.hypothesis.value
    whole = shifted(with_null(shifted(model.prior, -value), model._mixing.null_share), value)
    parts = normal_parts(whole)
    names = ["null", *map(str, range(1, len(parts) - 1)), "wide"]
    return [_named(name, *part) for name, part in zip(names, parts, strict=True)]


def priors_for(model: FittedModel, table: SummarisedTable) -> AnyPrior:
    """Give the model's prior of theta = A beta - v for each group of the table."""
    covariates, count = table.design.covariates, len(table.design.labels)
    null = table.question.hypothesis.value * (INTERCEPT in table.design.covariate_names)

    def of_part(part: Prior, coefficients: np.ndarray) -> Prior:
        return Prior(covariates @ coefficients - null, *repeated((part.cov, part.variance), count))

    prior: Any = model.prior
    if model._mixing is None:
        return of_part(prior, model.coefficients.to_numpy())
    parts = tuple(map(of_part, prior.priors, model._mixing.coefficients))
    return Mixture(parts, repeated(prior.weights, count))


def with_plain_numbers(variance: Any) -> Any:
    """Turn the scalar parameters of a variance into Python floats."""
    return jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else float(leaf), variance)


def _constant_variance(variance: object) -> float | None:
    """Give the one value of a fitted variance model that has no spread, or else None."""
    if isinstance(variance, InverseGamma) and variance.shape > 1e6:
        return variance.scale / variance.shape
    if isinstance(variance, FoldedNormal) and variance.var < 1e-6:
        return variance.scale * variance.loc
    return None


def fewer_notes(asked: int | str, weights: np.ndarray, subject: str) -> list[str]:
    """Give a note if some fitted mixtures have fewer components than were asked for.

    `weights` has a row for each fit. `subject` starts the sentence, and any braces in it take the
    number of such fits.
    """
    found = (weights[:, :-1] > 0).sum(1)
    short = found[found < (asked if isinstance(asked, int) else 1)]
    if not len(short):
        return []
    most = counted(int(short.max()), "component")
    which = subject.format(counted(len(short), "group"))
    return [
        f"{which} {'at most ' * bool(np.ptp(short))}{most}"
        + ("" if asked == "auto" else f", fewer than the {asked} asked for")
        + ", because too few groups would belong to another."
    ]


def _covariance_notes(how: Estimation, spanned: int, size: int, groups: int) -> list[str]:
    """Suggest a shrunken cov where it is likely to gain power, and say where it does nothing."""
    if how.covariance == "shrunk":
        return ["With one tested coefficient there is nothing to shrink in the cov."] * (size == 1)
    parameters = spanned * (spanned + 1) // 2
    if how.mixed or spanned < 4 or groups > 2 * parameters:
        return []
    return [
        f"The cov has {parameters:,} parameters, and only {counted(groups, 'group')} to fit them "
        'to. The option covariance="shrunk" (--covariance shrunk) usually has more power then. '
        "Choose it before looking at the results: a later choice adds false rejections."
    ]


def _most_precise(groups: WhitenedGroups) -> float:
    """Give how many times as precise as an average group the most precise one is."""
    return float((groups.factor**2).sum(0).max(initial=1))


def describe(
    table: SummarisedTable, data: LinkingData, fit: Fit, how: Estimation, spoilers: list[str]
) -> FittedModel:
    """Turn a fit in whitened coordinates into a model in the data's units, with its notes."""
    design, tested, axes = table.design, table.question.hypothesis, data.axes
    fitted, variance, notes = fit.maximum.parameters, with_plain_numbers(fit.variance), []
    if how.mixed:
        notes += fewer_notes(how.components, fitted.weights[None], "The mixture has")
        coefficients, cov, weights = take(
            (fitted.coefficients, fitted.cov, fitted.weights), fitted.weights > 0
        )
        fitted, singular = Components(coefficients, cov, weights, fitted.null_share), False
        variance = take(variance, variance.weights > 0)
    else:
        singular = np.linalg.eigvalsh(fitted.relative_cov)[0] < SINGULAR_BELOW
        cov = fitted.relative_cov * np.exp(fitted.log_variance)
        fitted = Components(fitted.coefficients[None], cov[None], np.ones(1), None)
    slopes, covs = data.feature_axes @ fitted.coefficients @ axes.T, axes @ fitted.cov @ axes.T
    if not how.mixed:  # The search leaves a trace of a variance whose maximum is at 0.
        sampling = (axes**2).sum(1) * np.exp(fit.maximum.parameters.log_variance)
        varies = np.diag(covs[0]) > SINGULAR_BELOW * sampling / _most_precise(data.groups)
        covs = covs * np.outer(varies, varies)
    means = design.covariates[data.linked].mean(0) @ slopes + tested.value
    slopes += np.outer([name == INTERCEPT for name in design.covariate_names], tested.value)
    if how.given is None and (constant := _constant_variance(variance)) is not None:
        variance = constant
        notes.append(
            "The groups' variances are no more spread than chance, so a constant variance is used."
        )
    spanned = axes.any(0)
    if not spanned.all():
        notes.append("No group determines some combination of the tested coefficients.")
    notes += _covariance_notes(
        how, int(spanned.sum()), len(axes), int((data.groups.rank > 0).sum())
    )
    parts = [Prior(m, (cov + cov.T) / 2, variance) for m, cov in zip(means, covs, strict=True)]
    # A mixture has no one mean, and the errors assume independent, unbiased estimates.
    has_errors = not (how.mixed or table.dependence.against_fab())
    names = [*design.covariate_names], [*tested.labels]
    return FittedModel(
        prior=Mixture(tuple(parts), fitted.weights) if how.mixed else parts[0],
        coefficients=pd.DataFrame(np.tensordot(fitted.weights, slopes, 1), *names),
        errors=pd.DataFrame(mean_errors(table, data, fit, how) if has_errors else np.nan, *names),
        loglik=float(
            fit.maximum.loglik + (0 if data.groups.known is None else data.groups.known.sum())
        ),
        converged=bool(fit.maximum.converged),
        singular=bool(singular or not spanned.all()),
        estimator=how.estimator,
        groups=tuple(map(str, design.labels[data.groups.n > 0].tolist())),
        notes=(*table.dependence.model_warnings(), *notes, *spoilers),
        _question=table.question,
        _mixing=Mixing(float(fitted.null_share), slopes) if how.mixed else None,
        covariance=how.covariance,
    )
