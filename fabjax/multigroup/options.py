"""The options of a fit and of a test, which arrays, tables and sweeps all check here.

`check_fit` and `check_test` need no data. The checks at the end need to know its kind or size.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import jax
import numpy as np

from fabjax.core.checks import CONE_LIMIT, check_hedge, check_method
from fabjax.core.variances import VARIANCE_MODELS, FoldedNormal, VarianceModel
from fabjax.errors import InputError, check_choice, check_flag, check_probability, check_whole
from fabjax.multigroup.learning import Learner
from fabjax.multigroup.mixture import parameter_count
from fabjax.multigroup.multiplicity import ADJUSTMENTS
from fabjax.tree_utils import all_finite, is_concrete
from fabjax.type_hints import CovarianceName, EstimatorName, HoldoutName

MOST_TESTED = 60
"""The most coefficients p that a table or a sweep may test.

The linking model's cov has p (p + 1) / 2 free entries, and their information matrix has the square
of that number.
"""
MOST_COMPONENTS, MOST_PARAMETERS = 20, 4000
"""A mixture is limited because its fit factorises a matrix with a row for each parameter."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimation:
    """How the linking model is estimated."""

    estimator: str = dataclasses.field(default="ml", metadata={"static": True})
    variances: Any = dataclasses.field(default="constant", metadata={"static": True})
    """The name of the variance model to estimate, or a class of the user's."""
    given: VarianceModel | None = None
    """The variance model, if its parameters are given."""
    components: int | str = dataclasses.field(default=1, metadata={"static": True})
    covariance: str = dataclasses.field(default="full", metadata={"static": True})

    @property
    def mixed(self) -> bool:
        return self.components != 1

    @property
    def variance_model(self) -> type[VarianceModel] | None:
        """The class of the variance model to estimate, if there is one."""
        named = isinstance(self.variances, str)
        return VARIANCE_MODELS.get(self.variances) if named else self.variances

    def shrinks(self, size: int) -> bool:
        """Tell whether the cov of this many coefficients is shrunk. One has nothing to shrink."""
        return self.covariance == "shrunk" and size > 1

    def uses_start(self, size: int) -> bool:
        """Tell whether a fit of this many coefficients is quicker if it starts from another."""
        return self.estimator == "ml" and not (self.mixed or self.shrinks(size))


class FitOptions(NamedTuple):
    how: Estimation
    holdout: str | int
    learner: Learner | None
    """The user's function that makes the priors. With one, `how` is the default, and is unused."""


class TestOptions(NamedTuple):
    statistic: str | Callable[..., Any]
    method: str
    """Always "monte-carlo" for a statistic of the user's."""
    draws: int
    seed: int
    hedge: float | None
    """None stands for 0, so that no test has to carry an extra component."""
    variance_inflation: float
    moderate: bool
    intervals: bool
    adjust: str
    alpha: float


def _is(value: object, usual: str | int) -> bool:
    """Compare an option with its default, even if it is an array."""
    return isinstance(value, str | numbers.Number) and value == usual


def completed(given: VarianceModel, pooled: Any) -> VarianceModel:
    """Give a `FoldedNormal` that has no scale the pooled variance as its scale."""
    return (
        given.scaled(pooled) if isinstance(given, FoldedNormal) and given.scale is None else given
    )


def _check_variances(variances: object) -> tuple[object, VarianceModel | None]:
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


def _check_components(components: Any) -> int | str:
    if _is(components, "auto"):
        return components
    if not isinstance(components, numbers.Number):
        raise InputError(f"components must be 'auto' or a number, not {components!r}.")
    check_whole("components", components, 1, MOST_COMPONENTS)
    return int(components)  # type: ignore[call-overload]


def check_estimation(
    estimator: Any, variances: object, components: object = 1, covariance: str = "full"
) -> Estimation:
    """Check the options of one model of all the groups, which no function of the user's makes."""
    if callable(estimator):
        raise InputError(
            "A function as estimator gives held-out priors, and no one model. It works in "
            "multigroup_test, held_out_priors and sweep."
        )
    check_choice("estimator", estimator, get_args(EstimatorName))
    check_choice("covariance", covariance, get_args(CovarianceName))
    if covariance == "shrunk" and estimator != "ml":
        raise InputError(f"covariance='shrunk' needs estimator='ml', not {estimator!r}.")
    if (count := _check_components(components)) == 1:
        return Estimation(estimator, *_check_variances(variances), covariance=covariance)
    if estimator != "ml":
        raise InputError(f"components needs estimator='ml', not {estimator!r}.")
    if not _is(variances, "constant"):
        raise InputError("With components the mixture fits its own variances: leave those out.")
    if covariance == "shrunk":
        raise InputError("covariance='shrunk' is for one normal, so leave out components.")
    return Estimation(components=count)


def check_holdout(holdout: Any) -> str | int:
    if isinstance(holdout, str) and holdout in get_args(HoldoutName):
        return holdout
    if not isinstance(holdout, numbers.Number):
        raise InputError(
            f"holdout must be 'auto', 'loo', 'none' or a number of folds, not {holdout!r}."
        )
    check_whole("holdout, as a number of folds,", holdout, 2)
    return int(holdout)  # type: ignore[call-overload]


def check_fit(
    estimator: str | Learner = "ml",
    variances: object = "constant",
    components: object = 1,
    covariance: str = "full",
    holdout: object = "auto",
) -> FitOptions:
    """Check the options that say how each group gets its prior from the others."""
    if not callable(estimator):
        how = check_estimation(estimator, variances, components, covariance)
        return FitOptions(how, check_holdout(holdout), None)
    for name, value, usual in (
        ("variances", variances, "constant"),
        ("components", components, 1),
        ("covariance", covariance, "full"),
    ):
        if not _is(value, usual):
            raise InputError(f"Your estimator makes the whole prior, so leave out {name}.")
    return FitOptions(Estimation(), check_holdout(holdout), estimator)


def check_test(
    *,
    statistic: str | Callable[..., Any] = "fab",
    method: str = "auto",
    draws: Any = None,
    seed: int = 0,
    hedge: Any = 0.0,
    variance_inflation: float = 1.0,
    moderate: bool = False,
    intervals: bool = False,
    adjust: str = "bh",
    alpha: float = 0.05,
) -> TestOptions:
    """Check the options of a test, alone and together, and give them as plain Python values.

    `draws` gets the method's default if it is None. It and `hedge` may be traced, and then stay so.
    """
    own = callable(statistic)
    name = "fab" if callable(statistic) else statistic
    method = "monte-carlo" if own and _is(method, "auto") else method
    draws, hedge = check_method(name, method, draws), check_hedge(hedge, name)
    check_whole("seed", seed, 0, 2**63 - 1)
    if not (isinstance(variance_inflation, numbers.Real) and 1 <= variance_inflation < math.inf):
        raise InputError(f"variance_inflation must be at least 1, not {variance_inflation!r}.")
    moderate = check_flag("moderate", moderate)
    if intervals not in (True, False):
        raise InputError(f"intervals must be True or False, not {intervals!r}.")
    check_choice("adjust", adjust, ADJUSTMENTS)
    check_probability("alpha", alpha)

    if own and method == "permutation":
        raise InputError("Your own statistic gets its p-value by Monte Carlo, not by permutation.")
    if own and hedge is not None:
        raise InputError("Your own statistic is given the prior as it is, so leave out hedge.")
    if own and intervals:
        raise InputError("intervals invert fabjax's own tests, and not your own statistic.")
    if name == "cone" and variance_inflation != 1:
        raise InputError(CONE_LIMIT)
    if method == "permutation" and intervals:
        raise InputError("intervals invert the normal-theory test, not method='permutation'.")
    if method == "permutation" and moderate:
        raise InputError(
            "Permutations use a group's own rows alone, so they cannot be moderated. Under a "
            "moderated model, give moderate=False."
        )

    draws = int(draws) if is_concrete(draws) else draws
    hedge = float(hedge) if hedge is not None and is_concrete(hedge) else hedge
    return TestOptions(
        statistic, method, draws, int(seed), hedge, float(variance_inflation), moderate,
        bool(intervals), adjust, float(alpha),
    )  # fmt: skip


def check_known_variances(variances: object) -> None:
    if not _is(variances, "constant"):
        raise InputError("The standard errors are taken as known, so leave out variances.")


def check_moderable(known_variances: bool) -> None:
    if known_variances:
        raise InputError(
            "moderate borrows variances, and these standard errors are taken as known. Give their "
            "degrees of freedom as df, or leave out moderate."
        )


def check_room(how: Estimation, covariates: int, size: int) -> None:
    """Refuse a mixture that has too many parameters to fit."""
    each = parameter_count(covariates, size)
    if how.mixed and isinstance(how.components, int) and how.components * each > MOST_PARAMETERS:
        raise InputError(
            f"{how.components} components would have {how.components * each:,} parameters, and "
            f"the limit is {MOST_PARAMETERS:,}. Ask for fewer, or for components='auto'."
        )
