"""How much of the processor the hot loops use on the ELS schools: cores, vectors, arithmetic."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from fabjax.multigroup.procedure import prepare

import fabjax
from experiments import els_data
from experiments.benchmarks.measure import Row, best, seconds
from fabjax.core import batches
from fabjax.multigroup.holdout import Estimation, Fitter
from fabjax.runtime.programs import take

OPERATIONS = 56
"""For one draw at rank 3: 21 in u'Nu, 5 in u'b, 6 in the root and 24 in the polynomial."""
DRAWS = 100_000


def _times(data: Path) -> dict[str, list[float]]:
    """Each loop's elapsed and processor seconds."""
    table = els_data.load(data / "els2002.csv")
    result = fabjax.multigroup_test(els_data.FORMULA, table, els_data.GROUP, els_data.HYPOTHESIS)
    problem, reduced, aimed, *_ = result._workings
    tested = take((aimed.summary, aimed.priors), aimed.summary.rank > 0)
    scored = batches.score_groups(*tested, batches.Method())
    fitter = Fitter(prepare(reduced, problem.design.covariates).groups, Estimation())
    loops = {
        "Monte Carlo": lambda: batches.monte_carlo_hits(scored, batches.Method(draws=DRAWS)),
        "Quadrature": lambda: batches.tail_pvalues(scored, batches.Method()),
        "Leave-one-out fits": lambda: fitter.held_out("loo"),
    }

    def both(loop) -> list[float]:
        start = time.process_time()
        return [seconds(loop), time.process_time() - start]

    return {name: min(both(loop) for _ in range(6)) for name, loop in loops.items()}


def run(data: Path) -> list[Row]:
    settings = os.environ | {"XLA_FLAGS": "--xla_cpu_max_isa=SSE4_2"}
    command = [sys.executable, "-m", "experiments.benchmarks.hardware", str(data)]
    narrow = json.loads(subprocess.check_output(command, env=settings))
    times, square = _times(data), np.ones((2000, 2000))
    rate = 2 * 2000**3 / best(lambda: square @ square)[0]
    limit = 633 * DRAWS * OPERATIONS / rate
    return [
        *((f"{name} | its processor time", *pair) for name, pair in times.items()),
        *((f"{name} | with 128-bit vectors", times[name][0], narrow[name][0]) for name in times),
        ("Monte Carlo | its arithmetic at a matrix product's rate", times["Monte Carlo"][0], limit),
    ]


if __name__ == "__main__":
    print(json.dumps(_times(Path(sys.argv[1]))))
