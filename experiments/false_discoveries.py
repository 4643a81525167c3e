"""The false discovery rate, family-wise error rate and power of each adjustment, at 10%.

FAB p-values depend on one another through their priors, so Benjamini-Hochberg has no guarantee.
"""

from collections.abc import Sequence

import numpy as np

from experiments.populations import Population, with_errors
from experiments.running import parse, report
from fabjax.multigroup.multiplicity import ADJUSTMENTS, adjust_pvalues

ALPHA = 0.1
CASES = [
    (Population(60, 30), "loo"),
    (Population(60, 54), "loo"),
    (Population(60, 60), "loo"),
    (Population(5, 5), "loo"),
    (Population(5, 5), "none"),
]
RULES = [("F", "bh"), *(("FAB", adjust) for adjust in ADJUSTMENTS)]


def outcomes(population: Population, holdout: str, rng: np.random.Generator) -> list[tuple]:
    """For one table and each rule: the share of false discoveries, any of them, and the power."""
    table, rows = population.test(population.draw(rng), holdout=holdout), []
    for test, adjust in RULES:
        p = table[f"p_{test.lower()}"].to_numpy()
        found = adjust_pvalues(p, adjust, table["log_lr"].to_numpy()) <= ALPHA
        false, true = np.split(found, [population.nulls])
        power = true.mean() if len(true) else np.nan
        rows.append((false.sum() / max(found.sum(), 1), false.any(), power))
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    tables, rows = 12 if options.quick else 1000, []
    for population, holdout in CASES:
        rng = np.random.default_rng([population.groups, population.nulls])
        found = np.array([outcomes(population, holdout, rng) for _ in range(tables)])
        case = {"groups": population.groups, "nulls": population.nulls, "holdout": holdout}
        for index, (test, adjust) in enumerate(RULES):
            rates = with_errors(["fdr", "fwer", "power"], found[:, index])
            rows.append({**case, "test": test, "adjust": adjust, **rates})
    report(rows, options.output / "false-discoveries.csv")


if __name__ == "__main__":
    main()
