"""What a sweep can take only from Python: designs, a prior and functions."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from fabjax.config import host_settings
from fabjax.core.checks import check_design
from fabjax.core.priors.checks import check_prior
from fabjax.core.priors.normal import AnyPrior
from fabjax.core.score.statistics import STATISTICS
from fabjax.errors import InputError

MOST_ENTRIES = 10**7


def as_whole(value: Any) -> Any:
    """Give a float that is whole but for rounding, as 1e4 is, as an int. Leave all else alone."""
    is_float = isinstance(value, float | np.floating) and math.isfinite(value)
    return round(float(value)) if is_float and math.isclose(value, round(float(value))) else value


def named(option: str, given: object, what: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(key, str) and key for key in given):
        raise InputError(f"{option} must be a dict from names to {what}.")
    return dict(given)


def _matrix(label: str | int, values: object) -> np.ndarray:
    name = f"The design {label!r}"
    try:
        matrix = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a matrix of numbers.") from None
    return np.asarray(check_design(matrix, name))


def _designs(design: Any) -> dict[str | int, np.ndarray]:
    """Give the checked designs by label, from one matrix or from a sequence or mapping of them."""
    labelled: dict[str | int, object]
    if isinstance(design, Mapping):
        labelled = {str(label): each for label, each in design.items()}
    else:
        try:
            several = design.ndim == 3 if hasattr(design, "ndim") else np.ndim(design[0]) == 2
        except (TypeError, ValueError, IndexError):
            several = False
        labelled = dict(enumerate(design if several else [design]))
    if not labelled:
        raise InputError("design holds no matrices.")
    return {label: _matrix(label, each) for label, each in labelled.items()}


class Custom:
    """The checked arguments of `sweep` that say what is simulated."""

    def __init__(
        self,
        design: object = None,
        prior: AnyPrior | None = None,
        generator: Callable[..., Any] | None = None,
        statistics: object = None,
        parameters: object = None,
        arms: object = None,
        population: Callable[..., Any] | None = None,
        estimator: Callable[..., Any] | None = None,
        metrics: object = None,
    ) -> None:
        if generator is not None and not callable(generator):
            raise InputError("generator must be a function of (key, X, beta, cell).")
        if population is not None and not callable(population):
            raise InputError("population must be a function of (key, cell).")
        if estimator is not None and not callable(estimator):
            raise InputError("estimator= takes a function. A name such as 'ml' goes in the spec.")
        self.prior, self.estimator = prior, estimator
        self.generator, self.population = generator, population
        self.designs = {} if design is None else _designs(design)
        self.arms = named("arms", arms, "options or functions")
        self.metrics = named("metrics", metrics, "functions")
        self.statistics = named("statistics", statistics, "functions")
        self.parameters = named("parameters", parameters, "lists of numbers")
        of_rows = {"design": self.designs, "generator": generator, "statistics": statistics}
        self.of_rows = [name for name, value in of_rows.items() if value]
        """The arguments that were given, of those that say how rows are drawn or tested."""

        for name, function in self.metrics.items():
            if not callable(function):
                raise InputError(f"The metric {name!r} must be a function of (found, theta).")
        for name, function in self.statistics.items():
            if name in STATISTICS or not callable(function):
                raise InputError(
                    f"The statistic {name!r} must be a function with a name of its own."
                )
        if parameters and generator is None and population is None:
            raise InputError(
                "parameters are passed to a population or a generator, and none is given."
            )
        if population and (unused := self.of_rows + ["prior"] * (prior is not None)):
            raise InputError(f"The population draws the whole table, so leave out {unused[0]}=.")


def checked_prior(prior: AnyPrior, columns: set[int]) -> AnyPrior:
    """Check the prior against each number of columns, and give it as float64 NumPy arrays."""
    with host_settings():
        for count in columns:
            checked = check_prior(prior, count)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), checked)


def check_entries(entries: int) -> None:
    """Limit the design matrices that one replicate holds in full."""
    if entries > MOST_ENTRIES:
        raise InputError(
            f"A replicate's design would have {entries:,} entries. With your own design, "
            f"generator or statistics, or with permutations, the limit is {MOST_ENTRIES:,}."
        )
