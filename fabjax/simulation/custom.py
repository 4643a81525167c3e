"""This module checks what a sweep can take only from Python: designs, a prior and functions."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from fabjax.config import host_settings
from fabjax.core import checks
from fabjax.core.priors.checks import check_prior
from fabjax.core.priors.normal import AnyPrior
from fabjax.core.score.statistics import STATISTICS
from fabjax.errors import InputError

MOST_ENTRIES = 10**7
"""The design matrices that one replicate holds in full may have this many entries in all."""


@dataclasses.dataclass(frozen=True)
class Custom:
    """These are the user's own parts of a sweep, as the arguments of `sweep` describe them."""

    designs: dict[Any, np.ndarray] = dataclasses.field(default_factory=dict)
    prior: AnyPrior | None = None
    generator: Callable[..., Any] | None = None
    statistics: dict[str, Callable[..., Any]] = dataclasses.field(default_factory=dict)
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    estimator: Callable[..., Any] | None = None
    arms: dict[str, Any] = dataclasses.field(default_factory=dict)
    metrics: dict[str, Callable[..., Any]] = dataclasses.field(default_factory=dict)
    population: Callable[..., Any] | None = None

    @property
    def of_rows(self) -> list[str]:
        """Name the arguments that were given, of those that say how rows are drawn or tested."""
        given = {"design": self.designs, "generator": self.generator, "statistics": self.statistics}
        return [name for name, value in given.items() if value]


def as_whole(value: Any) -> Any:
    """Give a float that is whole but for rounding, as 1e4 is, as an int. Leave all else alone."""
    is_float = isinstance(value, float | np.floating) and math.isfinite(value)
    return round(float(value)) if is_float and math.isclose(value, round(float(value))) else value


def _matrix(label: Any, values: Any) -> np.ndarray:
    name = f"The design {label!r}"
    try:
        matrix = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a matrix of numbers.") from None
    return np.asarray(checks.check_design(matrix, name))


def _designs(design: Any) -> dict[Any, np.ndarray]:
    """Give the checked designs by label, from one matrix or from a sequence or mapping of them."""
    if design is None:
        return {}
    if isinstance(design, Mapping):
        labelled = {str(label): each for label, each in design.items()}
    else:
        try:
            several = design.ndim == 3 if hasattr(design, "ndim") else np.ndim(design[0]) == 2
        except (TypeError, ValueError, IndexError):
            several = False
        labelled = dict(enumerate(design if several else [design]))  # type: ignore[arg-type]
    if not labelled:
        raise InputError("design holds no matrices.")
    return {label: _matrix(label, each) for label, each in labelled.items()}


def named(option: str, given: Any, what: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(key, str) and key for key in given):
        raise InputError(f"{option} must be a dict from names to {what}.")
    return dict(given)


def check_custom(
    design: Any = None,
    prior: Any = None,
    generator: Any = None,
    statistics: Any = None,
    parameters: Any = None,
    estimator: Any = None,
    arms: Any = None,
    metrics: Any = None,
    population: Any = None,
) -> Custom:
    arms = named("arms", arms, "options or functions")
    metrics = named("metrics", metrics, "functions")
    for name, function in metrics.items():
        if not callable(function):
            raise InputError(f"The metric {name!r} must be a function of (found, theta).")
    statistics = named("statistics", statistics, "functions")
    parameters = named("parameters", parameters, "lists of numbers")
    for name, function in statistics.items():
        if name in STATISTICS or not callable(function):
            raise InputError(f"The statistic {name!r} must be a function with a name of its own.")
    if generator is not None and not callable(generator):
        raise InputError("generator must be a function of (key, X, beta, cell).")
    if population is not None and not callable(population):
        raise InputError("population must be a function of (key, cell).")
    if parameters and generator is None and population is None:
        raise InputError("parameters are passed to a population or a generator, and none is given.")
    if estimator is not None and not callable(estimator):
        raise InputError("estimator= takes a function. A name such as 'ml' goes in the spec.")
    own = Custom(
        _designs(design), prior, generator, statistics, parameters, estimator, arms, metrics,
        population,
    )  # fmt: skip
    if population and (unused := own.of_rows + ["prior"] * (prior is not None)):
        raise InputError(f"The population draws the whole table, so leave out {unused[0]}=.")
    return own


def checked_prior(prior: Any, columns: set[int]) -> AnyPrior:
    """Check the prior against each number of columns, and give it as float64 NumPy arrays."""
    with host_settings():
        for count in columns:
            checked = check_prior(prior, count)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), checked)


def check_entries(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(
            f"A replicate's design would have {entries:,} entries. With your own design, "
            f"generator or statistics, or with permutations, the limit is {MOST_ENTRIES:,}."
        )
