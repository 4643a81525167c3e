"""What shared noise does to the level, what the remedy costs, and how often the check finds it.

Every group has the same design of three columns, and no effect unless power is measured. The
remedy and the check work on a table's rows, which a sweep's arms do not see, so this is no sweep.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import fabjax
from experiments.running import parse, report

ALPHA = 0.05
FORMULA = "y ~ 0 + x1 + x2 + x3"


def _autocorrelated(strength: float) -> Callable[[np.ndarray], np.ndarray]:
    def transform(noise: np.ndarray) -> np.ndarray:
        lags = np.subtract.outer(*[np.arange(noise.shape[1])] * 2)
        return noise @ np.linalg.cholesky(strength ** np.abs(lags)).T

    return transform


ERRORS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "normal": lambda noise: noise,
    "skewed": lambda noise: np.exp(noise) - np.exp(0.5),
    "variances differ by group": lambda noise: noise * np.geomspace(0.1, 10, len(noise))[:, None],
    "variances differ by week": lambda noise: noise * np.linspace(1, 3, noise.shape[1]),
    "autocorrelation 0.3": _autocorrelated(0.3),
    "autocorrelation 0.6": _autocorrelated(0.6),
    "autocorrelation 0.9": _autocorrelated(0.9),
}
"""Each turns independent standard normals, with a row for each group, into errors."""


class Panel(NamedTuple):
    """Stores over the same weeks, whose errors have this correlation."""

    correlation: float = 0.0
    either_sign: bool = False
    errors: str = "normal"
    missing: float = 0.0
    stores: int = 60
    weeks: int = 30
    effect: float = 0.0

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """The rows come shuffled."""
        X = rng.standard_normal((self.weeks, 3))
        own = ERRORS[self.errors](rng.standard_normal((self.stores, self.weeks)))
        signs = rng.choice([-1, 1], (self.stores, 1)) if self.either_sign else 1
        shock = signs * rng.standard_normal(self.weeks)
        errors = (1 - self.correlation) ** 0.5 * own + self.correlation**0.5 * shock
        store, week = np.indices(errors.shape).reshape(2, -1)
        table = pd.DataFrame(X[week], columns=["x1", "x2", "x3"])
        table = table.assign(store=store, week=week, y=(self.effect * X.sum(1) + errors).ravel())
        return table.sample(frac=1 - self.missing, random_state=rng)


def with_errors(names: list[str], values: np.ndarray) -> dict[str, float]:
    """Column means and their standard errors, from a row for each independent table."""
    errors = values.std(0, ddof=1) / len(values) ** 0.5
    columns: dict[str, float] = {}
    for name, mean, error in zip(names, values.mean(0), errors, strict=True):
        columns |= {name: mean, f"{name}_error": error}
    return columns


def rejections(panel: Panel, rng: np.random.Generator) -> list[float]:
    """The shares that F and FAB reject, and FAB on the later weeks under a prior from the rest."""
    data = panel.draw(rng)
    earlier = data["week"] < panel.weeks // 3
    usual = fabjax.multigroup_test(FORMULA, data, "store").table
    later = fabjax.fit_linking_model(FORMULA, data[earlier], "store").test(data[~earlier]).table
    return [(p <= ALPHA).mean() for p in (usual["p_f"], usual["p_fab"], later["p_fab"])]


def is_found(panel: Panel, rng: np.random.Generator) -> bool:
    """The check does not depend on the prior, so a given one spares the fits."""
    prior = fabjax.Prior([0.0], [[1.0]], 1.0)
    result = fabjax.multigroup_test(FORMULA, panel.draw(rng), "store", "x1", prior=prior)
    return result.shared_noise is not None


HARM = [
    *map(Panel, (0.0, 0.02, 0.1, 0.3, 0.5)),
    Panel(0.5, either_sign=True),
    Panel(0.3, effect=0.25),
]
CHECKS = [
    *(Panel(errors=name) for name in ERRORS),
    Panel(stores=10),
    Panel(0.02),
    Panel(0.05),
    Panel(0.05, missing=0.1),
    Panel(0.2, either_sign=True),
    Panel(0.2, either_sign=True, missing=0.1),
    Panel(0.2, stores=10),
]


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    harmed, checked = (6, 10) if options.quick else (300, 1000)
    rows = []
    for seed, panel in enumerate(HARM):
        rng = np.random.default_rng(seed)
        shares = np.array([rejections(panel, rng) for _ in range(harmed)])
        rows.append(panel._asdict() | with_errors(["f", "fab", "fab_earlier_prior"], shares))
    report(rows, options.output / "shared-noise.csv")
    rows = []
    for seed, panel in enumerate(CHECKS):
        rng = np.random.default_rng(seed)
        found = np.array([[is_found(panel, rng)] for _ in range(checked)])
        rows.append(panel._asdict() | with_errors(["found"], found))
    report(rows, options.output / "shared-noise-check.csv")


if __name__ == "__main__":
    main()
