"""How often shrunken estimates, give or take 1.96 errors, cover the true values.

Each case is also given the squared error of the shrunken estimates, over that of least squares.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import fabjax
from experiments.running import parse, report


class Case(NamedTuple):
    source: str = "rows"
    """It is "rows", "estimates" with known errors, or "estimates with df"."""
    groups: int = 10
    p: int = 1
    cov: float = 0.0
    """This is the variance of each true effect, over an estimate's average sampling variance."""
    harsh: bool = False
    """If true, the effects are t on 3 df, and log sigma^2 has a standard deviation of 1."""
    df: int = 6

    def estimates(self, rng: np.random.Generator) -> pd.DataFrame:
        """Analyse one table, and add the `truth` and each group's true `sigma`."""
        shape, rows = (self.groups, self.p), self.p + 1 + self.df
        spread = rng.standard_t(3, shape) / 3**0.5 if self.harsh else rng.standard_normal(shape)
        truth = 1 + self.cov**0.5 * spread
        sigma = np.exp(self.harsh * (rng.standard_normal(self.groups) / 2 - 0.25))
        if self.source == "rows":
            X = rng.standard_normal((self.groups, rows, self.p))
            X = np.linalg.qr(X - X.mean(1, keepdims=True))[0]
            y = (X @ truth[..., None])[..., 0] + sigma[:, None] * rng.standard_normal(X.shape[:2])
            data = pd.DataFrame(X.reshape(-1, self.p)).add_prefix("x")
            formula = "y ~ " + " + ".join(data)
            data = data.assign(y=y.ravel(), group=np.arange(self.groups).repeat(rows))
            result = fabjax.multigroup_test(formula, data, "group")
        else:
            df = self.df if self.source == "estimates with df" else None
            errors = sigma * (np.sqrt(rng.chisquare(df, self.groups) / df) if df else 1)
            data = {"b": truth[:, 0] + sigma * rng.standard_normal(self.groups), "se": errors}
            result = fabjax.estimates_test(data, "b", "se", df=df)
        return result.estimates.assign(truth=truth.ravel(), sigma=sigma.repeat(self.p))

    def figures(self, tables: int, seed: int = 0) -> dict[str, float]:
        rng = np.random.default_rng(seed)
        found = pd.concat([self.estimates(rng) for _ in range(tables)], ignore_index=True)
        misses = found[["estimate", "shrunken"]].sub(found["truth"], axis=0)
        covered = misses["shrunken"].abs() <= 1.96 * found["shrunken_error"]

        def among_top(share: float, *sizes: pd.Series) -> float:
            """Give the lowest coverage among the largest, by any of these measures of size."""
            return min(covered[size >= size.quantile(1 - share)].mean() for size in sizes)

        distance = (found["estimate"] - 1).abs()
        return {
            "coverage": covered.mean(),
            "noisiest_fifth": among_top(0.2, found["sigma"], found["standard_error"]),
            "extreme_twentieth": among_top(0.05, distance, distance / found["standard_error"]),
            "squared_error": (misses["shrunken"] ** 2).sum() / (misses["estimate"] ** 2).sum(),
            "width": (found["shrunken_error"] / found["standard_error"]).median(),
        }


INPUTS = [("rows", 1), ("rows", 3), ("rows", 10), ("estimates", 1), ("estimates with df", 1)]
CASES = [
    Case(source, groups, p, cov, harsh)
    for (source, p), groups, cov, harsh in itertools.product(
        INPUTS, (10, 30, 160, 750), (0, 0.1, 1, 4, 25), (False, True)
    )
]


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    groups, cases = (50, CASES[:2]) if options.quick else (3000, CASES)
    rows = [
        case._asdict() | case.figures(-(-groups // case.groups // (1 + (case.p > 3))), seed)
        for seed, case in enumerate(cases)
    ]
    report(rows, options.output / "shrinkage.csv")


if __name__ == "__main__":
    main()
