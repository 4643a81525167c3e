"""How long a person waits, beside the released commit. Each figure comes from a new process."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

from experiments.benchmarks.measure import ROOT, Row, as_installed, seconds

RELEASE = "42147ef"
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
COMPILED = """
from experiments.benchmarks.measure import best
for options in {options}:
    print(*best(lambda: fabjax.multigroup_test(*question, **options), repeats={repeats}))
"""


def _checkouts(folder: Path) -> list[Path]:
    archive = subprocess.check_output(["git", "archive", RELEASE, "fabjax"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "released", filter="data")
    return [as_installed(folder / name) for name in ("ours", "released")]


def _printed(program: str, checkout: Path) -> list[float]:
    settings = os.environ | {"FABJAX_CACHE": str(checkout / "cache")}
    output = subprocess.check_output([sys.executable, "-c", program], cwd=checkout, env=settings)
    return [float(word) for word in output.split()]


def _first_calls(checkout: Path) -> list[float]:
    shutil.rmtree(checkout / "cache", ignore_errors=True)
    other = SIMULATED.format(groups=500, coefficients=2)
    programs = (HSB + TEST, HSB + TEST, other + TEST, POWER)
    return [seconds(partial(_printed, program, checkout)) for program in programs]


def _compiled(checkout: Path, data: Path) -> list[float]:
    varying = [{"variances": "inverse-gamma", "hedge": hedge} for hedge in (0, 0.1)]
    counting = {"method": "monte-carlo", "draws": 100_000}
    works = [
        (HSB, varying, 3),
        (ELS.format(path=str(data.resolve() / "els2002.csv")), [*varying, counting], 2),
        (SIMULATED.format(groups=75_000, coefficients=3), [{}], 1),
    ]
    return [
        time
        for setup, options, repeats in works
        for time in _printed(setup + COMPILED.format(options=options, repeats=repeats), checkout)
    ]


def run(data: Path) -> list[Row]:
    titles = [
        "The first `multigroup_test` on HSB, with an empty cache",
        "The same in the next process",
        "Then another table, of 500 groups",
        "The first `jit(value_and_grad(expected_power))` at rank 3",
        *(
            f"{table} with inverse-gamma variances{hedge}, compiled"
            for table in ("HSB", "ELS")
            for hedge in ("", " and a hedge")
        ),
        "ELS by Monte Carlo, compiled",
        "75,000 groups at rank 3, compiled",
    ]
    with tempfile.TemporaryDirectory() as folder:
        checkouts = _checkouts(Path(folder))
        rounds = [[_first_calls(checkout) for checkout in checkouts] for _ in range(2)]
        ours, released = (
            [*map(min, *firsts), *_compiled(checkout, data)]
            for checkout, *firsts in zip(checkouts, *rounds, strict=True)
        )
    return [(f"{t} | {RELEASE}", *times) for t, *times in zip(titles, ours, released, strict=True)]
