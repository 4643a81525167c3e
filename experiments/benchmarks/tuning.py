"""Measure what each piece of tuning in `fabjax/backend/` is worth, by turning it off.

The processes with and without a piece take turns, to share any busy moment.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import fabjax
from experiments import els_data
from experiments.benchmarks import ranks
from experiments.benchmarks.measure import ROOT, Row, seconds
from experiments.benchmarks.processes import answer, started
from experiments.benchmarks.pvalues import els_loops
from experiments.benchmarks.sweeps import SINGLE
from fabjax.backend import compiler, tuned


def _els(data: Path, **options: object) -> ranks.Work:
    return partial(fabjax.multigroup_test, *els_data.question(data), **options)


def _monte_carlo(data: Path) -> ranks.Work:
    return els_loops(_els(data, method="monte-carlo", holdout="none")())[1]["Monte Carlo"]


WORKS: dict[str, Callable[[Path], ranks.Work]] = {
    "ELS": _els,
    "ELS with inverse-gamma variances": partial(_els, variances="inverse-gamma", holdout=10),
    "ELS with empirical variances": partial(_els, variances="empirical"),
    "ELS Monte Carlo": _monte_carlo,
    "The gradient of `expected_power`": lambda _: ranks.power_gradient(3),
    "Single-group sweep": lambda _: partial(fabjax.sweep, SINGLE, progress=False),
}
PIECES = {
    "ELS": "compute_once stack_once total LESS_OPTIMISATION FEWER_PASSES",
    "ELS with inverse-gamma variances": "summed",
    "ELS with empirical variances": "PLAIN_SUMS",
    "ELS Monte Carlo": "contracted WIDE_VECTORS",
    "The gradient of `expected_power`": "rsqrt",
    "Single-group sweep": "_log",
}
"""Each piece is measured on the work where it matters most."""
SERVER = "from experiments.benchmarks.tuning import serve; serve({!r}, {!r}, {!r})"


def turn_off(piece: str) -> None:
    """Empty a set of compiler options, or put a function's plain definition in its place."""
    if piece.isupper():
        getattr(compiler, piece).clear()
        return
    version = getattr(tuned, piece)
    for name, module in list(sys.modules.items()):
        if name.startswith("fabjax.") and vars(module).get(piece) is version:
            setattr(module, piece, version.__wrapped__)


def prepared(data: str, name: str, pieces: str) -> ranks.Work:
    jax.config.update("jax_enable_x64", True)
    for public in fabjax.__all__:
        getattr(fabjax, public)  # Some modules are imported only when they are first used.
    for piece in pieces.split():
        turn_off(piece)
    return WORKS[name](Path(data))


def serve(data: str, name: str, piece: str) -> None:
    """Time the work once for each line of input."""
    work = None
    for _ in sys.stdin:
        work = work or prepared(data, name, piece)
        print(seconds(work), flush=True)


def run(data: Path) -> Iterator[Row]:
    for name, pieces in PIECES.items():
        server = partial(SERVER.format, str(data.resolve()), name)
        for piece in pieces.split():
            with (
                started(server(""), ROOT, cache=False) as ours,
                started(server(piece), ROOT, cache=False) as without,
            ):
                first, *times = [[answer(ours, ""), answer(without, "")] for _ in range(8)]
            yield f"{name}, first call | without `{piece}`", *first
            yield f"{name} | without `{piece}`", *np.min(times, axis=0)
