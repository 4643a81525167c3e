"""Where FAB loses to F: power as the true effect turns away from the prior's mean.

There are 15 rows and an orthonormal X of three columns. The prior is N((2, 0, 0), 0.1 I), with
and without a hedge of 0.1. --quick takes one column.
"""

from collections.abc import Sequence

import jax
import numpy as np

import fabjax
from experiments.lemmas import f_power
from experiments.running import parse, report

ROWS = 15
EFFECTS = [(3, 0), (3, 30), (3, 45), (3, 60), (3, 90), (3, 180), (5, 180)]
"""The length of beta, and its angle to the prior's mean in degrees."""


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    size, effects = (1, [EFFECTS[0], EFFECTS[-1]]) if options.quick else (3, EFFECTS)
    X, rows = np.eye(ROWS, size), []
    prior = fabjax.Prior(2 * np.eye(size)[0], 0.1 * np.eye(size), 1.0)
    with jax.enable_x64(True):
        for length, angle in effects:
            beta = length * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0])
            row = {"length": length, "angle": angle, "f": f_power(ROWS, size, length)}
            for name, hedge in (("fab", 0.0), ("fab_hedged", 0.1)):
                hedged = fabjax.hedged_prior(X, prior, hedge)
                row[name] = float(fabjax.power(X, beta[:size], 1.0, hedged))
            rows.append(row)
    report(rows, options.output / "wrong-prior.csv")


if __name__ == "__main__":
    main()
