"""This module checks the options that say how the linking model is estimated."""

import dataclasses
import numbers
from typing import Any, get_args

import jax
import numpy as np

from fabjax.core.checks import is_concrete
from fabjax.core.variances import VARIANCE_MODELS, FoldedNormal, VarianceModel
from fabjax.errors import InputError, check_choice, check_whole
from fabjax.multigroup.mixture import parameter_count
from fabjax.tree_utils import all_finite
from fabjax.type_hints import CovarianceName, EstimatorName

MOST_TESTED = 60
"""This is the largest number p of coefficients that a table or a sweep may test.

The linking model's cov has p (p + 1) / 2 free entries, and their information matrix has the square
of that number.
"""
MOST_COMPONENTS, MOST_PARAMETERS = 20, 4000
"""These limit a mixture, because its fit factorises a matrix with a row for each parameter."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimation:
    """These are the checked options that say how the linking model is estimated."""

    estimator: str = dataclasses.field(default="ml", metadata={"static": True})
    variances: Any = dataclasses.field(default="constant", metadata={"static": True})
    """This is the name of the variance model to estimate, or a class of the user's."""
    given: VarianceModel | None = None
    """This is the variance model, if its parameters are given."""
    components: int | str = dataclasses.field(default=1, metadata={"static": True})
    covariance: str = dataclasses.field(default="full", metadata={"static": True})

    @property
    def mixed(self) -> bool:
        return self.components != 1

    @property
    def variance_model(self) -> type[VarianceModel] | None:
        """Give the class of the variance model to estimate, or None if there is none."""
        named = isinstance(self.variances, str)
        return VARIANCE_MODELS.get(self.variances) if named else self.variances

    def shrinks(self, size: int) -> bool:
        """Tell whether the cov of this many coefficients is shrunk. One has nothing to shrink."""
        return self.covariance == "shrunk" and size > 1

    def uses_start(self, size: int) -> bool:
        """Tell whether a fit of this many coefficients is quicker if it starts from another."""
        return self.estimator == "ml" and not (self.mixed or self.shrinks(size))


def check_components(components: Any) -> int | str:
    if isinstance(components, str) and components == "auto":
        return components
    if not isinstance(components, numbers.Number):
        raise InputError(f"components must be 'auto' or a number, not {components!r}.")
    check_whole("components", components, 1, MOST_COMPONENTS)
    return int(components)  # type: ignore[call-overload]


def check_learner(variances: Any, components: Any, covariance: Any) -> None:
    """Refuse the options that do not apply when a function of the user's makes the whole prior."""
    for name, value, usual in (
        ("variances", variances, "constant"),
        ("components", components, 1),
        ("covariance", covariance, "full"),
    ):
        if not isinstance(value, str | numbers.Number) or value != usual:
            raise InputError(f"Your estimator makes the whole prior, so leave out {name}.")


def check_known_variances(variances: Any) -> None:
    if not isinstance(variances, str) or variances != "constant":
        raise InputError("The standard errors are taken as known, so leave out variances.")


def check_room(how: Estimation, covariates: int, size: int) -> None:
    """Refuse a mixture that has too many parameters to fit."""
    each = parameter_count(covariates, size)
    if how.mixed and isinstance(how.components, int) and how.components * each > MOST_PARAMETERS:
        raise InputError(
            f"{how.components} components would have {how.components * each:,} parameters, and "
            f"the limit is {MOST_PARAMETERS:,}. Ask for fewer, or for components='auto'."
        )


def _check_variances(variances: Any) -> tuple[Any, VarianceModel | None]:
    """Give the variance model to estimate, and the one whose parameters are given."""
    if isinstance(variances, type) and issubclass(variances, VarianceModel):
        names = {model: name for name, model in VARIANCE_MODELS.items()}
        return names.get(variances, variances), None
    if not isinstance(variances, VarianceModel):
        check_choice("variances", variances, ("constant", *VARIANCE_MODELS))
        return variances, None
    if not is_concrete(variances):
        return "constant", variances
    try:
        given = jax.tree.map(lambda leaf: np.asarray(leaf, float), variances)
        finite = all_finite(given)
    except (TypeError, ValueError):
        finite = False
    problem = completed(given, 1.0).problem() if finite else "variances needs finite parameters"
    if problem:
        raise InputError(f"{problem}.")
    return "constant", given


def check_estimation(
    estimator: Any, variances: Any, components: Any = 1, covariance: Any = "full"
) -> Estimation:
    if callable(estimator):
        raise InputError(
            "A function as estimator gives held-out priors, and no one model. It works in "
            "multigroup_test, held_out_priors and sweep."
        )
    check_choice("estimator", estimator, get_args(EstimatorName))
    check_choice("covariance", covariance, get_args(CovarianceName))
    if covariance == "shrunk" and estimator != "ml":
        raise InputError(f"covariance='shrunk' needs estimator='ml', not {estimator!r}.")
    if (components := check_components(components)) != 1:
        if estimator != "ml":
            raise InputError(f"components needs estimator='ml', not {estimator!r}.")
        if not isinstance(variances, str) or variances != "constant":
            raise InputError("With components the mixture fits its own variances: leave those out.")
        if covariance == "shrunk":
            raise InputError("covariance='shrunk' is for one normal, so leave out components.")
        return Estimation(components=components)
    return Estimation(estimator, *_check_variances(variances), covariance=covariance)


def completed(given: VarianceModel, pooled: Any) -> VarianceModel:
    """Give a `FoldedNormal` that has no scale the pooled variance as its scale."""
    return (
        given.scaled(pooled) if isinstance(given, FoldedNormal) and given.scale is None else given
    )
