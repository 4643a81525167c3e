"""The share of true nulls rejected at 5%, by F and by FAB with and without holding out.

Errors are normal, spherical t, independent t or skewed; the linking model is mildly or badly
wrong; and the groups are many or few. Each group has eight rows.
"""

from collections.abc import Sequence

import numpy as np

import fabjax
from experiments.running import parse, report

ROWS = 8
TESTS = {"f": {"statistic": "f"}, "fab": {}, "fab_not_held_out": {"holdout": "none"}}
PERMUTATION = {"method": "permutation", "draws": 199}


def cases(many: int) -> list[tuple[str, dict, dict]]:
    """Give each case's name, its grid, and its arguments of `sweep`."""
    mean = {"design": np.ones((ROWS, 1)), "prior": fabjax.Prior([1.0], [[0.09]], 1.0)}
    # Errors that are skewed away from the effects are the mirror image of a left skew.
    mirrored = mean | {"prior": fabjax.Prior([-1.0], [[0.09]], 1.0)}
    slope = mean | {"design": np.random.default_rng(0).exponential(size=(many, ROWS, 1))}
    permuted = {name: arm if name == "f" else arm | PERMUTATION for name, arm in TESTS.items()}
    usual = {"groups": many, "error_df": 3}
    skewed = usual | {"errors": "skewed"}
    return [
        ("normal errors", usual, mean),
        ("spherical t errors", usual | {"errors": "spherical-t"}, mean),
        ("wrong linking model", usual | {"linking": "t", "spread": 5, "variance_spread": 2}, mean),
        ("independent t errors", usual | {"errors": "t"}, mean),
        ("right skew, a mean", skewed, mean),
        ("left skew, a mean", skewed, mirrored),
        ("right skew, a slope", skewed | {"nuisance": 1}, slope),
        ("right skew, a slope, permuted", skewed | {"nuisance": 1}, slope | {"arms": permuted}),
        ("20 groups, all null", {"groups": 20, "null_share": 1}, mean),
        ("5 groups, all null", {"groups": 5, "null_share": 1}, mean),
    ]


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    many, tests = (16, 400) if options.quick else (250, 20_000)
    rows = []
    for seed, (name, grid, arguments) in enumerate(cases(many)):
        if options.quick and grid["groups"] > many:
            continue
        replicates = round(tests / grid["groups"] / grid.get("null_share", 0.5))
        spec = {"kind": "multigroup", "seed": seed, "replicates": replicates, "grid": grid}
        row = {"case": name, "tests": tests}
        for arm in fabjax.sweep(spec, **{"arms": TESTS} | arguments).itertuples():
            row |= {arm.test: arm.level, f"{arm.test}_error": arm.level_error}
        rows.append(row)
    report(rows, options.output / "level.csv")


if __name__ == "__main__":
    main()
