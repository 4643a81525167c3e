"""The false discovery rate, family-wise error rate and power of each adjustment, at 10%.

FAB p-values depend on one another through their priors, so Benjamini-Hochberg has no guarantee.
"""

from collections.abc import Sequence

import numpy as np

import fabjax
from experiments.running import parse, report
from fabjax.multigroup.multiplicity import ADJUSTMENTS

ALPHA = 0.1
FIGURES = [name + end for name in ("fdr", "fwer", "adjusted_power") for end in ("", "_error")]


def any_false(found, theta):
    return ((found.p_adj <= ALPHA) & (theta[:, 0] == 0)).any()


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    many, replicates = (16, 100) if options.quick else (60, 2000)
    cells = [{"groups": many, "null_share": share} for share in (0.5, 0.9, 1)]
    arms = {"f": {"statistic": "f"}, **{name: {"adjust": name} for name in ADJUSTMENTS}}
    arms |= {f"{name}, not held out": {"adjust": name, "holdout": "none"} for name in ADJUSTMENTS}
    spec = {"kind": "multigroup", "replicates": replicates, "arms": arms, "grid": {"alpha": ALPHA}}
    table = fabjax.sweep(
        spec | {"cells": [*cells, {"groups": 5, "null_share": 1}]},
        metrics={"fwer": any_false},
        design=np.ones((8, 1)),
        prior=fabjax.Prior([1.0], [[0.09]], 1.0),
    )
    rows = table[["groups", "null_share", "test", *FIGURES]].to_dict("records")
    report(rows, options.output / "false-discoveries.csv")


if __name__ == "__main__":
    main()
