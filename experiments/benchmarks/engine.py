"""Sweeps and held-out fits, against another checkout of fabjax. The two take turns.

The programs use only public names, so any release can be the other checkout.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.benchmarks import sweeps
from experiments.benchmarks.measure import ROOT, Row
from experiments.benchmarks.processes import answer, started

ON_REQUEST = """
import sys, time
for _ in sys.stdin:
    start = time.perf_counter()
    work()
    print(time.perf_counter() - start, flush=True)
"""
SWEEP = """
from fabjax import sweep
def work(): sweep({spec}, progress=False)
"""
TABLES = """
import fabjax, jax, numpy as np
jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
X = random.normal(size=(200, 50, 10, 3))
theta = random.normal(3**-0.5, 0.25, (200, 50, 3, 1)) * (random.random((200, 50, 1, 1)) < 0.5)
summaries = fabjax.summarise((X @ theta)[..., 0] + random.normal(size=X.shape[:3]), X)
fits = jax.jit(jax.vmap(fabjax.held_out_priors))
def work(): jax.block_until_ready(fits(summaries))
"""
ELS = """
import fabjax
from experiments.els_data import *
data = load({path!r})
def work(): fabjax.multigroup_test(FORMULA, data, GROUP, HYPOTHESIS)
"""


def _sweep(replicates: int, **changes: int) -> str:
    grid = sweeps.MULTIGROUP["grid"] | changes
    return SWEEP.format(spec={"kind": "multigroup", "replicates": replicates, "grid": grid})


def _times(program: str, other: Path, calls: int) -> np.ndarray:
    """The seconds of each call, the first one too, in this checkout and in the other."""
    with contextlib.ExitStack() as stack:
        both = [started(program + ON_REQUEST, each, cache=False) for each in (ROOT, other)]
        for process in both:
            stack.enter_context(process)
        return np.array([[answer(process, "") for process in both] for _ in range(calls)])


def run(data: Path, other: Path) -> Iterator[Row]:
    compiled = {
        "Multigroup sweep, 50 groups, p = 3, 2,000 replicates": _sweep(2000),
        "750 groups, 32 replicates": _sweep(32, groups=750),
        "p = 10 in 20 rows, 32 replicates": _sweep(32, p=10, n=20),
        "p = 1, 2,000 replicates": _sweep(2000, p=1),
        "`vmap(held_out_priors)`, 200 tables of 50 groups": TABLES,
        "Single-group sweep, 1,000 cells by 100,000": SWEEP.format(spec=sweeps.SINGLE),
        "ELS as a table": ELS.format(path=str(data.resolve() / "els2002.csv")),
    }
    for title, program in compiled.items():
        first, *later = _times(program, other, calls=4)
        yield f"{title} | the other checkout", *np.min(later, axis=0)
        yield f"{title}, first call | the other checkout", *first
    yield (
        "50 groups, p = 3, 16 replicates, first call | the other checkout",
        *_times(_sweep(16), other, 1)[0],
    )
