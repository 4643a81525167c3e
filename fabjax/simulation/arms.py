"""An arm is one way to analyse the simulated tables. This module reads and checks the arms."""

import contextlib
import dataclasses
import inspect
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

from fabjax.core.checks import CONE_LIMIT, OWN_HEDGE_LIMIT, check_hedge, check_method
from fabjax.core.priors.normal import Mixture, Prior
from fabjax.core.score.statistics import CLASSICAL, STATISTICS
from fabjax.core.variances import VarianceModel, parse_variances
from fabjax.errors import (
    InputError,
    check_choice,
    check_flag,
    check_probability,
    check_whole,
    suggest,
)
from fabjax.messages import listed
from fabjax.multigroup.holdout import check_holdout
from fabjax.multigroup.moderation import check_moderable
from fabjax.multigroup.multiplicity import ADJUSTMENTS
from fabjax.multigroup.options import Estimation, check_estimation, check_learner
from fabjax.simulation.custom import as_whole
from fabjax.simulation.functions import digest_arrays

MOST_DRAWS = 10**7
TRUE_PRIOR = "true"
FIT_OPTIONS = ("estimator", "variances", "components", "covariance", "holdout", "linking")
TEST_OPTIONS = ("statistic", "method", "draws", "seed", "hedge", "variance_inflation", "moderate")
OPTIONS = (*FIT_OPTIONS, "prior", *TEST_OPTIONS, "intervals", "adjust", "alpha")
IMPOSSIBLE = {
    "weights": "Simulated rows have no weights.",
    "progress": "Give progress to the sweep itself.",
}


@dataclasses.dataclass(frozen=True)
class Own:
    """This holds a function or some arrays of the user's, under a title that identifies it."""

    title: str
    value: Any = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class OfRows(Own):
    """One of the sweep's `statistics`, which is a function of (u, X, prior)."""


@dataclasses.dataclass(frozen=True)
class Fitting:
    """This says where an arm's priors come from. Arms for which it is equal share one fit."""

    estimator: str | Own = "ml"
    variances: str | Own = "constant"
    components: int | str = 1
    holdout: str | int = "auto"
    linking: bool = True
    """This tells whether the priors' mean follows the groups' covariates."""
    prior: str | Own | None = None
    covariance: str = "full"

    @property
    def estimation(self) -> Estimation:
        name = self.estimator if isinstance(self.estimator, str) else "ml"
        variances = self.variances.value if isinstance(self.variances, Own) else self.variances
        if isinstance(variances, VarianceModel):
            return Estimation(name, given=variances, covariance=self.covariance)
        return Estimation(name, variances, None, self.components, self.covariance)


@dataclasses.dataclass(frozen=True)
class Test:
    """This says how an arm gets its p-values. A field that is None is left to the cell."""

    statistic: str | Own = "fab"
    fitting: Fitting | None = None
    """It is None for the F-test, which takes no prior."""
    method: str | None = None
    draws: int | None = None
    seed: int | None = None
    hedge: float | None = None
    variance_inflation: float = 1.0
    moderation: str | int | None = None
    """This is the holdout with which variances are borrowed, or None if they are not."""
    screen: float | None = None
    """This is that of `Sampling`. An arm that does not give its `draws` gets one in each cell."""


@dataclasses.dataclass(frozen=True)
class Arm:
    test: Test | Own
    """This is a test of fabjax's, or the user's own procedure that sees all the groups."""
    intervals: bool = False
    adjust: str = "bh"
    alpha: float | None = None
    """If it is None, the level is the cell's."""


def describe(record: Any) -> Any:
    """Give an arm in plain values, for the sweep's folder. Defaults are left out."""
    if isinstance(record, Own):
        return record.title
    if not dataclasses.is_dataclass(record):
        return record
    values = ((field, getattr(record, field.name)) for field in dataclasses.fields(record))
    return {field.name: describe(value) for field, value in values if value != field.default}


@contextlib.contextmanager
def blamed(name: str) -> Iterator[None]:
    """Name the arm in any error of input that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the arm {name!r}: {error}") from error.__cause__


def _arrays(tree: Any) -> Own:
    try:
        return Own(digest_arrays(tree), tree)
    except (TypeError, ValueError):
        raise InputError(f"A {type(tree).__name__} must hold numbers.") from None


def _check_arguments(statistic: Any) -> None:
    """Refuse a statistic of rows, with the way to give one."""
    try:
        inspect.signature(statistic).bind(None, None)
    except TypeError:
        raise InputError(
            "statistic must be a function of (summaries, prior). Give one of (u, X, prior) to a "
            "sweep that draws its own rows, as in statistics={'mine': function}, and its name to "
            "the arm."
        ) from None


def _holdout(options: Mapping[str, Any]) -> str | int:
    check_holdout(holdout := options.get("holdout", "auto"))
    return holdout if isinstance(holdout, str) else int(holdout)


def _links(linking: Any) -> bool:
    if type(linking).__name__ != "bool":  # NumPy's has this name too.
        raise InputError(
            f"linking is true or false in a sweep, not {linking!r}. It tells whether the priors' "
            "mean follows the groups' covariates."
        )
    return bool(linking)


def with_whole_numbers(options: Mapping[str, Any]) -> dict[str, Any]:
    whole = "replicates", "seed", "draws", "holdout", "components"
    return {name: as_whole(value) if name in whole else value for name, value in options.items()}


class ArmReader:
    """This reads a sweep's arms, and gives one title to a function that several of them use."""

    def __init__(self, defaults: Mapping[str, Any], statistics: Mapping[str, Any]) -> None:
        """`defaults` are the options that the spec gives to every arm that can take them."""
        self.defaults, self.statistics = defaults, statistics
        self._functions: dict[tuple[str, int], Own] = {}
        if callable(learner := defaults.get("estimator")):
            self._own("estimator", learner, "learner")

    def _own(self, role: str, function: Any, title: str) -> Own:
        return self._functions.setdefault((role, id(function)), Own(title, function))

    def fitting(self, name: str, given: Mapping[str, Any]) -> Fitting:
        if (prior := given.get("prior")) is not None:
            if unused := [option for option in FIT_OPTIONS if option in given]:
                raise InputError(f"With a prior nothing is fitted, so leave out {listed(unused)}.")
            if isinstance(prior, Prior | Mixture):
                return Fitting(prior=_arrays(prior))
            if not (isinstance(prior, str) and prior == TRUE_PRIOR):
                raise InputError(f"prior is a Prior, a Mixture or 'true', not {prior!r}.")
            return Fitting(prior=prior)
        options = {**self.defaults, **given}
        estimator, covariance = options.get("estimator", "ml"), options.get("covariance", "full")
        variances, components = options.get("variances", "constant"), options.get("components", 1)
        variances = parse_variances(variances) if isinstance(variances, str) else variances
        rest = _holdout(options), _links(given.get("linking", True))
        if callable(estimator):
            check_learner(variances, components, covariance)
            learner = self._own("estimator", estimator, f"estimator of {name!r}")
            return Fitting(learner, "constant", 1, *rest)
        how = check_estimation(estimator, variances, components, covariance)
        model = _arrays(how.given) if how.given else how.variances
        if isinstance(model, type):
            model = self._own("variances", model, f"variance model of {name!r}")
        return Fitting(how.estimator, model, how.components, *rest, covariance=covariance)

    def _statistic(self, name: str, given: Any) -> str | Own:
        if callable(given):
            _check_arguments(given)
            if name in self.statistics:
                raise InputError("One of the statistics has the same name.")
            return self._own("statistic", given, f"statistic {name!r}")
        check_choice("statistic", given, (*STATISTICS, *self.statistics))
        return (
            given if given in STATISTICS else OfRows(f"statistic {given!r}", self.statistics[given])
        )

    def _sampling(
        self, statistic: str | Own, given: Mapping[str, Any]
    ) -> tuple[str | None, int | None]:
        """Give the method, or None for whichever is faster, and the draws if they are given."""
        if isinstance(statistic, Own):
            method = given.get("method", "monte-carlo")
            if method != "monte-carlo":
                raise InputError(f"Your own statistic needs method='monte-carlo', not {method!r}.")
        elif statistic in CLASSICAL:
            method = given.get("method", "auto")
            if method == "auto" and (unused := [key for key in ("draws", "seed") if key in given]):
                raise InputError(f"This test has a closed form, so leave out {listed(unused)}.")
        else:
            method = given.get("method", self.defaults.get("method"))
        draws = given.get("draws", None if method == "auto" else self.defaults.get("draws"))
        if draws is not None:
            check_whole("draws", draws, 1, MOST_DRAWS)
            method, draws = method or "monte-carlo", int(draws)
        check_method("fab", "auto" if method is None else method, draws)
        return method, draws

    def test(self, name: str, given: Mapping[str, Any]) -> Test:
        statistic = self._statistic(name, given.get("statistic", "fab"))
        method, draws = self._sampling(statistic, given)
        seed, hedge = given.get("seed"), given.get("hedge")
        inflation = given.get("variance_inflation", 1.0)
        check_whole("seed", seed or 0, 0)
        seed = None if seed is None else int(seed)
        options, moderation = {**self.defaults, **given}, None
        if check_flag("moderate", options.get("moderate", False)):
            check_moderable(False, method)
            moderation = _holdout(options)
            if statistic == "f" or given.get("prior") is not None:  # Nothing else is held out.
                given = {option: given[option] for option in given if option != "holdout"}
        if statistic == "f":
            aiming = (*FIT_OPTIONS, "prior", "hedge", "variance_inflation")
            if unused := [option for option in aiming if option in given]:
                raise InputError(f"The F-test takes no prior, so leave out {listed(unused)}.")
            return Test("f", None, method, draws, seed, moderation=moderation)
        if hedge is not None:
            hedge = float(check_hedge(hedge, statistic if statistic == "cone" else "fab") or 0)
        if not (isinstance(inflation, numbers.Real) and 1 <= float(inflation) < math.inf):
            raise InputError(f"variance_inflation must be at least 1, not {inflation!r}.")
        if statistic == "cone" and inflation != 1:
            raise InputError(CONE_LIMIT)
        fitting = self.fitting(name, given)
        if isinstance(statistic, Own) and fitting.components != 1:
            raise InputError("Your statistics take one Prior, so they cannot go with components.")
        if isinstance(statistic, Own) and hedge:
            raise InputError(OWN_HEDGE_LIMIT)
        if isinstance(statistic, OfRows) and moderation:
            raise InputError("moderate needs a statistic of (summaries, prior), and not of rows.")
        return Test(statistic, fitting, method, draws, seed, hedge, float(inflation), moderation)

    def read(self, name: str, given: Any) -> Arm:
        """Check an arm, which is a table of options or a function."""
        with blamed(name):
            adjust = self.defaults.get("adjust", "bh")
            if callable(given):
                return Arm(Own(f"arm {name!r}", given), adjust=adjust)
            if not isinstance(given, Mapping):
                raise InputError(
                    "It must be a table of options, or a function of (key, summaries, covariates)."
                )
            for option in given:
                if option not in OPTIONS:
                    hint = IMPOSSIBLE.get(option) or suggest(option, OPTIONS)
                    raise InputError(f"Unknown option {option!r}. {hint}")
            test = self.test(name, with_whole_numbers(given))
            intervals, alpha = given.get("intervals", False), given.get("alpha")
            if not isinstance(intervals, bool):
                raise InputError(f"intervals must be true or false, not {intervals!r}.")
            if intervals and (test.method == "permutation" or isinstance(test.statistic, Own)):
                raise InputError("intervals invert the normal-theory tests alone.")
            check_choice("adjust", adjust := given.get("adjust", adjust), ADJUSTMENTS)
            if alpha is not None:
                check_probability("alpha", alpha)
            return Arm(test, intervals, adjust, alpha and float(alpha))
