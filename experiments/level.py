"""The share of true nulls rejected at 5%, by F and by FAB with and without holding out.

Errors are normal, spherical t, independent t or skewed; the linking model is mildly or badly
wrong; and the groups are many or few. Each group has eight rows.
"""

from collections.abc import Sequence

import numpy as np

from experiments.populations import Population, with_errors
from experiments.running import parse, report

ALPHA = 0.05
PERMUTATION = {"method": "permutation", "draws": 199}


def cases(many: int) -> list[tuple[str, Population, dict]]:
    usual = Population(many, many // 2)
    slope = usual._replace(errors="right skew", slope=True)
    return [
        ("normal errors", usual, {}),
        ("spherical t errors", usual._replace(errors="spherical t"), {}),
        ("wrong linking model", usual._replace(errors="unequal variances", effects="cauchy"), {}),
        ("independent t errors", usual._replace(errors="independent t"), {}),
        ("right skew, a mean", usual._replace(errors="right skew"), {}),
        ("left skew, a mean", usual._replace(errors="left skew"), {}),
        ("right skew, a slope", slope, {}),
        ("right skew, a slope, permuted", slope, PERMUTATION),
        ("20 groups, all null", Population(20, 20), {}),
        ("5 groups, all null", Population(5, 5), {}),
    ]


def rejections(population: Population, options: dict, rng: np.random.Generator) -> np.ndarray:
    data = population.draw(rng)
    held_out, pooled = (population.test(data, holdout=how, **options) for how in ("loo", "none"))
    p = np.array([held_out["p_f"], held_out["p_fab"], pooled["p_fab"]])
    return (p[:, : population.nulls] <= ALPHA).mean(1)


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    many, tests, most_tables = (64, 128, 60) if options.quick else (250, 10_000, 1200)
    rows = []
    for seed, (name, population, how) in enumerate(cases(many)):
        rng = np.random.default_rng(seed)
        tables = min(-(-tests // population.nulls), most_tables)
        shares = np.array([rejections(population, how, rng) for _ in range(tables)])
        levels = with_errors(["f", "fab", "fab_not_held_out"], shares)
        rows.append({"case": name, "tests": tables * population.nulls, **levels})
    report(rows, options.output / "level.csv")


if __name__ == "__main__":
    main()
