"""How long a person waits. Each row runs in a process of its own."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from experiments.benchmarks.measure import Row, as_installed, seconds
from experiments.benchmarks.processes import answer, started

HSB = """
import fabjax
question = "math ~ ses + minority + sex", fabjax.load_hsb(), "school", "minority + sex"
"""
ELS = """
import fabjax
from experiments.els_data import *
question = FORMULA, load({path!r}), GROUP, HYPOTHESIS
"""
SIMULATED = """
import fabjax
from experiments.benchmarks.measure import simulated
question = simulated([20] * {groups}, {coefficients})
"""
TEST = "fabjax.multigroup_test(*question)"
POWER = """
import fabjax, jax, numpy as np
X = np.random.default_rng(0).normal(size=(20, 3))
prior = fabjax.Prior(np.full(3, 0.2), 0.1 * np.eye(3), 1.0)
with jax.enable_x64(True):
    slopes = jax.jit(jax.value_and_grad(fabjax.expected_power, 2))(X, prior, prior)
    jax.block_until_ready(slopes)
"""
FIRST_CALLS = {
    "The first `multigroup_test` on HSB, with an empty cache": HSB + TEST,
    "The same in the next process": HSB + TEST,
    "Then another table, of 500 groups": SIMULATED.format(groups=500, coefficients=2) + TEST,
    "The first `jit(value_and_grad(expected_power))` at rank 3": POWER,
}
ON_REQUEST = """
import sys
from experiments.benchmarks.measure import seconds
for options in map(eval, sys.stdin):
    print(seconds(lambda: fabjax.multigroup_test(*question, **options)), flush=True)
"""


def _to_the_end(program: str, checkout: Path) -> None:
    with started(program, checkout) as process:
        if process.wait():
            raise subprocess.CalledProcessError(process.returncode, program)


def _first_calls(checkout: Path) -> list[float]:
    shutil.rmtree(checkout / "cache", ignore_errors=True)
    return [seconds(partial(_to_the_end, program, checkout)) for program in FIRST_CALLS.values()]


def _compiled_works(data: Path) -> Iterator[tuple[str, dict[str, dict], int]]:
    """What makes a table, the options of each row, and how often to time them."""

    def varying(table: str) -> dict[str, dict]:
        title, options = f"{table} with inverse-gamma variances", {"variances": "inverse-gamma"}
        return {title: options, f"{title} and a hedge": options | {"hedge": 0.1}}

    els = ELS.format(path=str(data.resolve() / "els2002.csv"))
    yield HSB, varying("HSB"), 9
    yield els, varying("ELS"), 3
    yield els, {"ELS by Monte Carlo": {"method": "monte-carlo", "draws": 100_000}}, 15
    yield SIMULATED.format(groups=75_000, coefficients=3), {"75,000 groups at rank 3": {}}, 2


def run(data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        checkout = as_installed(Path(folder))
        least = np.min([_first_calls(checkout) for _ in range(2)], axis=0)
        for title, time in zip(FIRST_CALLS, least, strict=True):
            yield title, time, None
        for setup, rows, repeats in _compiled_works(data):
            with started(setup + ON_REQUEST, checkout) as process:
                for title, options in rows.items():
                    times = [answer(process, options) for _ in range(repeats + 1)]
                    yield f"{title}, compiled", min(times[1:]), None
