"""The power of a shrunken cov, beside that of the full cov and of the true prior.

Every group has 2p rows and an effect. Its columns are orthonormal, unless the design is random.
A table has twice the stated groups, in two folds, so that each fit sees just the stated number.
Each difference is paired, and is that arm's power less the shrunken cov's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import fabjax
from experiments import running

POPULATIONS = {
    "equal": (2.5, lambda p: np.full(p, 0.1)),
    "one large": (1.0, lambda p: np.concatenate([[12], np.full(p - 1, 0.02)])),
    "three large": (1.5, lambda p: np.concatenate([[6, 3, 2], np.full(p - 3, 0.05)])),
    "falling": (1.5, lambda p: 4 * 0.7 ** np.arange(p)),
}
"""Each has the length of the effects' mean, and their variances."""


class Case(NamedTuple):
    population: str
    p: int
    groups: int
    replicates: int
    design: str = "orthonormal"


CASES = [
    *(Case(name, 10, 50, 300) for name in ("equal", "three large")),
    *(Case(name, 20, 50, 150) for name in ("equal", "one large", "falling")),
    *(Case(name, 40, 200, 20) for name in POPULATIONS),
    *(Case(name, 3, 50, 400, "random") for name in POPULATIONS),
    *(Case(name, 10, 50, 200, "random") for name in POPULATIONS),
]


def measure(case: Case) -> dict[str, float]:
    """Random designs have from p/2 to 7p/2 rows, so some groups are of short rank."""
    p, (length, variances) = case.p, POPULATIONS[case.population]
    grid, design, unit = {"groups": 2 * case.groups, "null_share": 0}, np.eye(2 * p, p), 1.0
    if case.design == "random":
        grid, design, unit = grid | {"n": 2 * p, "p": p, "size_spread": 0.75}, None, 2.0 * p
    truth = fabjax.Prior(np.full(p, length / p**0.5), np.diag(variances(p)), unit)
    arms = {
        "f": {"statistic": "f"},
        "full": {},
        "shrunk": {"covariance": "shrunk"},
        "true": {"prior": "true"},
    }
    spec = {"kind": "multigroup", "replicates": case.replicates, "grid": grid, "arms": arms}
    spec |= {"baseline": "shrunk", "holdout": 2}
    table = fabjax.sweep(spec, design=design, prior=truth, progress=False).set_index("test")
    figures = {**table["power"], "shrunk_error": table.loc["shrunk", "power_error"]}
    for arm in ("full", "true"):
        for column in ("difference", "difference_error"):
            figures[f"{arm}_{column}"] = table.loc[arm, f"power_{column}"]
    return figures


def main(argv: Sequence[str] | None = None) -> None:
    options = running.parse(__doc__, argv)
    cases = [Case("equal", 6, 16, 60)] if options.quick else CASES
    rows = [case._asdict() | measure(case) for case in cases]
    running.report(rows, options.output / "shrunk.csv")


if __name__ == "__main__":
    main()
