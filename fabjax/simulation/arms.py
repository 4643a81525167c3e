"""An arm is one way to analyse the simulated tables.

A table's options mean the same here, and have the same checks. An arm adds the spec's defaults,
leaves some options to the cell, and may be given its prior.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from fabjax.core.priors.normal import Mixture, Prior
from fabjax.core.score.statistics import CLASSICAL, STATISTICS
from fabjax.core.variances import VarianceModel, parse_variances
from fabjax.errors import InputError, check_choice, check_flag, check_whole, suggest
from fabjax.messages import listed
from fabjax.multigroup.options import Estimation, check_fit, check_holdout, check_test
from fabjax.simulation.custom import Custom, as_whole
from fabjax.simulation.functions import digest_arrays

MOST_DRAWS = 10**7
OF_FIT = ("estimator", "variances", "components", "covariance", "holdout")
OF_TEST = ("variance_inflation", "moderate", "intervals", "adjust")
OF_CELL = ("seed", "hedge", "alpha")
"""Options that are left to the replicate or the cell if they are None."""
OPTIONS = (*OF_FIT, "linking", "prior", "statistic", "method", "draws", *OF_TEST, *OF_CELL)
DEFAULTS = (*OF_FIT, "moderate", "adjust", "draws", "method")
"""Options that the spec may give to every arm that can take them."""
IMPOSSIBLE = {
    "weights": "Simulated rows have no weights.",
    "progress": "Give progress to the sweep itself.",
}
Options = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Own:
    """A function or some arrays of the user's, under a title that identifies it."""

    title: str
    value: Any = dataclasses.field(compare=False)


class OfRows(Own):
    """One of the sweep's `statistics`, which is a function of (u, X, prior)."""


@dataclasses.dataclass(frozen=True)
class Fitting:
    """Where an arm's priors come from. Arms for which it is equal share one fit."""

    estimator: str | Own = "ml"
    variances: str | Own = "constant"
    components: int | str = 1
    holdout: str | int = "auto"
    linking: bool = True
    """Whether the priors' mean follows the groups' covariates."""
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
    """How an arm gets its p-values. A field that is None is left to the cell."""

    statistic: str | Own = "fab"
    fitting: Fitting | None = None
    """None for the F-test, which takes no prior."""
    method: str | None = None
    draws: int | None = None
    seed: int | None = None
    hedge: float | None = None
    variance_inflation: float = 1.0
    moderation: str | int | None = None
    """The holdout with which variances are borrowed, or None if they are not."""
    screen: float | None = None
    """That of `Sampling`. An arm that does not give its `draws` gets one in each cell."""


@dataclasses.dataclass(frozen=True)
class Arm:
    test: Test | Own
    """A test of fabjax's, or a rival: the user's own procedure, which sees all the groups."""
    intervals: bool = False
    adjust: str = "bh"
    alpha: float | None = None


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


def _arrays(tree: object) -> Own:
    try:
        return Own(digest_arrays(tree), tree)
    except (TypeError, ValueError):
        raise InputError(f"A {type(tree).__name__} must hold numbers.") from None


def _check_arguments(statistic: Callable[..., Any]) -> None:
    """Refuse a statistic of rows, with the way to give one."""
    try:
        inspect.signature(statistic).bind(None, None)
    except TypeError:
        raise InputError(
            "statistic must be a function of (summaries, prior). Give one of (u, X, prior) to a "
            "sweep that draws its own rows, as in statistics={'mine': function}, and its name to "
            "the arm."
        ) from None


def _refuse(reason: str, given: Options, *options: str) -> None:
    if unused := [option for option in options if option in given]:
        raise InputError(f"{reason}, so leave out {listed(unused)}.")


def _only(options: Options, *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def with_whole_numbers(options: Options) -> dict[str, Any]:
    whole = "replicates", "seed", "draws", "holdout", "components"
    return {name: as_whole(value) if name in whole else value for name, value in options.items()}


class ArmReader:
    """Reads a sweep's arms, and gives one title to a function that several of them use."""

    def __init__(self, spec: Options, own: Custom) -> None:
        """Check the options that the spec gives to all its arms, even if no arm takes them."""
        self.defaults, self.statistics = _only(spec, *DEFAULTS), own.statistics
        self._functions: dict[tuple[str, int], Own] = {}
        if own.estimator:
            if "estimator" in spec:
                raise InputError("The spec names an estimator, and estimator= gives another.")
            self.defaults["estimator"] = own.estimator
        if callable(learner := self.defaults.get("estimator")):
            self._own("estimator", learner, "learner")
        if not isinstance(spec.get("variances", ""), str):
            raise InputError(
                "Above [grid], variances is the name of a model, such as 'inverse-gamma'. An arm "
                "may give its parameters."
            )
        if spec.get("method") == "auto" and "draws" in spec:
            raise InputError(
                "Above [grid], draws is for Monte Carlo and permutations, not for 'auto'."
            )
        self._arm("", {})

    def _own(self, role: str, function: object, title: str) -> Own:
        return self._functions.setdefault((role, id(function)), Own(title, function))

    def _fitting(self, name: str, given: Options) -> Fitting:
        if (prior := given.get("prior")) is not None:
            _refuse("With a prior nothing is fitted", given, *OF_FIT, "linking")
            if isinstance(prior, Prior | Mixture):
                return Fitting(prior=_arrays(prior))
            if not (isinstance(prior, str) and prior == "true"):
                raise InputError(f"prior is a Prior, a Mixture or 'true', not {prior!r}.")
            return Fitting(prior=prior)
        options = _only({**self.defaults, **given}, *OF_FIT)
        if isinstance(options.get("variances"), str):
            options["variances"] = parse_variances(options["variances"])
        how, holdout, learner = check_fit(**options)
        linking = check_flag("linking", given.get("linking", True))
        if learner:
            estimator = self._own("estimator", learner, f"estimator of {name!r}")
            return Fitting(estimator, holdout=holdout, linking=linking)
        model = _arrays(how.given) if how.given else how.variances
        if isinstance(model, type):
            model = self._own("variances", model, f"variance model of {name!r}")
        return Fitting(how.estimator, model, how.components, holdout, linking, None, how.covariance)

    def _statistic(self, name: str, given: Any) -> str | Own:
        if callable(given):
            _check_arguments(given)
            if name in self.statistics:
                raise InputError("One of the statistics has the same name.")
            return self._own("statistic", given, f"statistic {name!r}")
        check_choice("statistic", given, (*STATISTICS, *self.statistics))
        if given in self.statistics:
            return OfRows(f"statistic {given!r}", self.statistics[given])
        return given

    def _sampling(self, statistic: str | Own, given: Options) -> tuple[str | None, int | None]:
        """Give the method, or None for whichever is faster, and the draws if they are given."""
        if isinstance(statistic, Own):
            if (method := given.get("method", "monte-carlo")) != "monte-carlo":
                raise InputError(f"Your own statistic needs method='monte-carlo', not {method!r}.")
        elif statistic in CLASSICAL:
            if (method := given.get("method", "auto")) == "auto":
                _refuse("This test has a closed form", given, "draws", "seed")
        else:
            method = given.get("method", self.defaults.get("method"))
        draws = given.get("draws", None if method == "auto" else self.defaults.get("draws"))
        if draws is None:
            return method, None
        check_whole("draws", draws, 1, MOST_DRAWS)
        return method or "monte-carlo", int(draws)

    def _arm(self, name: str, given: Options) -> Arm:
        options = {**self.defaults, **given}
        statistic = self._statistic(name, given.get("statistic", "fab"))
        method, draws = self._sampling(statistic, given)
        stated = {option: given[option] for option in OF_CELL if given.get(option) is not None}
        check_whole("seed", stated.get("seed", 0), 0)
        checked = check_test(
            statistic=statistic.value if isinstance(statistic, Own) else statistic,
            method="auto" if method is None else method,
            **_only(options, *OF_TEST),
            **stated,
        )

        moderation = check_holdout(options.get("holdout", "auto")) if checked.moderate else None
        if moderation and (statistic == "f" or given.get("prior") is not None):
            # Nothing is fitted, but the variances are still held out.
            given = {option: given[option] for option in given if option != "holdout"}
        if statistic == "f":
            aiming = *OF_FIT, "linking", "prior", "hedge", "variance_inflation"
            _refuse("The F-test takes no prior", given, *aiming)
        fitting = None if statistic == "f" else self._fitting(name, given)
        if isinstance(statistic, Own) and fitting and fitting.components != 1:
            raise InputError("Your statistics take one Prior, so they cannot go with components.")
        if isinstance(statistic, OfRows) and moderation:
            raise InputError("moderate needs a statistic of (summaries, prior), and not of rows.")

        seed = checked.seed if "seed" in stated else None
        hedge = (checked.hedge or 0.0) if "hedge" in stated else None
        alpha = checked.alpha if "alpha" in stated else None
        inflation = checked.variance_inflation
        test = Test(statistic, fitting, method, draws, seed, hedge, inflation, moderation)
        return Arm(test, checked.intervals, checked.adjust, alpha)

    def read(self, name: str, given: object) -> Arm:
        """Check an arm, which is a table of options or a rival."""
        if callable(given):
            return Arm(Own(f"arm {name!r}", given), adjust=self.defaults.get("adjust", "bh"))
        with blamed(name):
            if not isinstance(given, Mapping):
                raise InputError(
                    "It must be a table of options, or a function of (key, summaries, covariates)."
                )
            for option in given:
                if option not in OPTIONS:
                    hint = IMPOSSIBLE.get(option) or suggest(option, OPTIONS)
                    raise InputError(f"Unknown option {option!r}. {hint}")
            return self._arm(name, with_whole_numbers(given))
