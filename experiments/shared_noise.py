"""What shared noise does to the level, and how well the check for it keeps the level.

The check works on a table's rows, which a sweep's arms do not see, so this is no sweep. With
`--data`, placebos are also tested in the real genes and stores of that folder.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import fabjax
from experiments.running import parse, report

ALPHA = 0.05
FORMULA = "y ~ x1 + x2 + x3"
Question = tuple[str, pd.DataFrame, str]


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
}
"""Each turns independent standard normals, with a row for each group, into errors."""


class Panel(NamedTuple):
    """Stores over the same weeks, with no effects, whose errors have this correlation."""

    correlation: float = 0.0
    either_sign: bool = False
    errors: str = "normal"
    missing: float = 0.0
    stores: int = 60
    weeks: int = 30
    by_position: bool = False
    """If true, each store has a design of its own, and only their order lines up the rows."""

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        own = ERRORS[self.errors](rng.standard_normal((self.stores, self.weeks)))
        signs = rng.choice([-1, 1], (self.stores, 1)) if self.either_sign else 1
        shock = signs * rng.standard_normal(self.weeks)
        errors = (1 - self.correlation) ** 0.5 * own + self.correlation**0.5 * shock
        store, week = np.indices(errors.shape).reshape(2, -1)
        X = rng.standard_normal((len(week), 3))
        table = pd.DataFrame(X if self.by_position else X[week], columns=["x1", "x2", "x3"])
        table = table.assign(store=store, y=errors.ravel())
        if self.by_position:
            return table
        return table.assign(week=week).sample(frac=1 - self.missing, random_state=rng)

    def question(self, rng: np.random.Generator) -> Question:
        return FORMULA, self.draw(rng), "store"


def placebo_arms(
    genes: pd.DataFrame, arms: int, samples: int, probes: int, rng: np.random.Generator
) -> Question:
    """Give made-up arms to random samples. `genes` has a row for each probe."""
    chosen = genes.sample(probes, random_state=rng).sample(arms * samples, axis=1, random_state=rng)
    data = chosen.reset_index().melt("probe", var_name="sample", value_name="y")
    return "y ~ C(arm)", data.assign(arm=np.arange(len(data)) // (probes * samples)), "probe"


def noise_columns(stores: pd.DataFrame, columns: int, rng: np.random.Generator) -> Question:
    """Give the stores columns of noise, which are the same in every store."""
    weeks, names = pd.factorize(stores["week"])[0], [f"x{k}" for k in range(columns)]
    noise = pd.DataFrame(rng.standard_normal((weeks.max() + 1, columns))[weeks], columns=names)
    return "logmove ~ " + " + ".join(names), stores.join(noise), "store"


def levels(question: Question) -> dict[str, float]:
    """Give the shares that F rejects, FAB without the check, and FAB by default."""
    checked = unchecked = fabjax.multigroup_test(*question)
    if found := checked.shared_noise is not None:
        unchecked = fabjax.multigroup_test(*question, independent=True)
    columns = checked.table["p_f"], unchecked.table["p_fab"], checked.table["p_fab"]
    f, fab, default = ((p <= ALPHA).mean() for p in columns)
    return {"f": f, "unchecked": fab, "default": default, "excess": default - f, "found": found}


def averaged(draw: Callable[[np.random.Generator], Question], tables: int, seed: int) -> dict:
    rng = np.random.default_rng(seed)
    shares = pd.DataFrame([levels(draw(rng)) for _ in range(tables)], dtype=float)
    return {"tables": tables, **shares.mean(), **shares.sem().add_suffix("_error")}


def alarms(panel: Panel, tables: int, seed: int) -> float:
    """The check does not depend on the prior, so a given one spares the fits."""
    rng, prior = np.random.default_rng(seed), fabjax.Prior([0.0], [[1.0]], 1.0)
    results = (
        fabjax.multigroup_test(*panel.question(rng), "x1", prior=prior) for _ in range(tables)
    )
    return float(np.mean([each.shared_noise is not None for each in results]))


def real_cases(folder: Path) -> dict[str, Callable[[np.random.Generator], Question]]:
    genes = pd.read_csv(folder / "genes.csv", index_col="probe")
    stores = pd.read_csv(folder / "orange_juice.csv")
    of_genes = {
        f"{arms} arms of {samples}, {probes} probes": partial(
            placebo_arms, genes, arms, samples, probes
        )
        for probes in (300, 2500)
        for arms, samples in ((3, 2), (4, 3))
    }
    return of_genes | {
        f"stores, {k} columns": partial(noise_columns, stores, k) for k in (1, 3, 10)
    }


PANELS = [
    *(Panel(each) for each in (0.0, 0.005, 0.01, 0.02, 0.1, 0.5)),
    *(Panel(each, stores=20, weeks=12) for each in (0.0, 0.02, 0.04, 0.08, 0.2, 0.5)),
    *(Panel(each, either_sign=True) for each in (0.05, 0.5)),
]
INDEPENDENT = [Panel(errors=name, by_position=each) for name in ERRORS for each in (False, True)]


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv, optional_data="the folder of genes.csv and orange_juice.csv")
    tables, panels = (4, PANELS[:6:5]) if options.quick else (400, PANELS)
    # A weak shock is the hardest case, and gets more tables.
    rows = [
        each._asdict()
        | averaged(each.question, tables * (4 if 0 < each.correlation < 0.1 else 1), k)
        for k, each in enumerate(panels)
    ]
    report(rows, options.output / "shared-noise.csv")
    rows = [
        each._asdict() | {"found": alarms(each, tables * 5 // 2, k)}
        for k, each in enumerate(INDEPENDENT[: 2 if options.quick else None])
    ]
    report(rows, options.output / "shared-noise-alarms.csv")
    if options.data:
        rows = [
            {"case": name} | averaged(draw, tables // 2, seed)
            for seed, (name, draw) in enumerate(real_cases(options.data).items())
        ]
        report(rows, options.output / "shared-noise-real.csv")


if __name__ == "__main__":
    main()
