"""How much of the processor the hot loops use on the ELS schools: cores, vectors, arithmetic."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import fabjax
from experiments import els_data
from experiments.benchmarks.linking import leave_one_out
from experiments.benchmarks.measure import Row, best, seconds
from experiments.benchmarks.pvalues import DRAWS, els_loops

OPERATIONS = 48
"""For one draw at rank 3: 20 in u'Nu, 6 in u'b, 21 in the polynomial and 1 to compare."""


def _times(data: Path) -> dict[str, list[float]]:
    """Each loop's elapsed and processor seconds."""
    result = fabjax.multigroup_test(*els_data.question(data))
    loops = els_loops(result)[1] | {"Leave-one-out fits": leave_one_out(result._source)}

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
