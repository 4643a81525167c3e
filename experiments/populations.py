"""Simulated tables of small groups, for the experiments on the level and on false discoveries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fabjax

ROWS = 8
ERRORS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, m: rng.standard_normal((m, ROWS)),
    "spherical t": lambda rng, m: rng.standard_normal((m, ROWS)) / rng.chisquare(3, (m, 1)) ** 0.5,
    "independent t": lambda rng, m: rng.standard_t(3, (m, ROWS)) / 3**0.5,
    "right skew": lambda rng, m: rng.exponential(size=(m, ROWS)) - 1,
    "left skew": lambda rng, m: 1 - rng.exponential(size=(m, ROWS)),
    "unequal variances": lambda rng, m: rng.normal(0, rng.lognormal(size=(m, 1)), (m, ROWS)),
}
EFFECTS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, m: rng.normal(1, 0.3, m),
    "cauchy": lambda rng, m: 1 + rng.standard_cauchy(m),
}


class Population(NamedTuple):
    """The first `nulls` groups have no effect. The effect is a mean, or a slope on a skewed x."""

    groups: int
    nulls: int
    errors: str = "normal"
    effects: str = "normal"
    slope: bool = False

    def draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        effects = EFFECTS[self.effects](rng, self.groups)
        effects[: self.nulls] = 0
        x = (
            rng.exponential(size=(self.groups, ROWS))
            if self.slope
            else np.ones((self.groups, ROWS))
        )
        y = effects[:, None] * x + ERRORS[self.errors](rng, self.groups)
        return {"group": np.repeat(np.arange(self.groups), ROWS), "x": x.ravel(), "y": y.ravel()}

    def test(self, data: dict[str, np.ndarray], **options: Any) -> pd.DataFrame:
        formula = "y ~ x" if self.slope else "y ~ 1"
        return fabjax.multigroup_test(formula, data, "group", **options).table


def with_errors(names: list[str], values: np.ndarray) -> dict[str, float]:
    """Column means and their standard errors, from a row for each independent table."""
    errors = values.std(0, ddof=1) / len(values) ** 0.5
    columns: dict[str, float] = {}
    for name, mean, error in zip(names, values.mean(0), errors, strict=True):
        columns |= {name: mean, f"{name}_error": error}
    return columns
