"""Measure what each piece of tuning in `fabjax/backend/` is worth, by turning it off.

The processes with and without a piece take turns, to share any busy moment.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fabjax
from experiments import els_data
from experiments.benchmarks.measure import ROOT, Row, seconds
from experiments.benchmarks.releases import answer, started
from fabjax.backend import compiler, functions, fusion, sums

WORKS: dict[str, tuple[dict[str, Any], str]] = {
    "ELS": (
        {},
        "compute_once stack_once _log rsqrt total contracted row_sums times WIDE_VECTORS"
        " LESS_OPTIMISATION SPLIT LOOP_PASSES OLDER_EMITTERS PLAIN_SUMS ONE_CORE",
    ),
    "ELS by Monte Carlo": ({"method": "monte-carlo", "holdout": 10}, "sine_of_turns WIDE_VECTORS"),
    "ELS with inverse-gamma variances": (
        {"variances": "inverse-gamma", "holdout": 10},
        "summed greatest",
    ),
}
"""Each work has the options of its `multigroup_test`, and the pieces that are measured on it."""
SERVER = "from experiments.benchmarks.tuning import serve; serve({!r}, {!r}, {!r})"


def turn_off(piece: str) -> None:
    """Empty a set of compiler options, or put a function's plain definition in its place."""
    if piece.isupper():
        getattr(compiler, piece).clear()
        return
    home = next(module for module in (fusion, functions, sums) if hasattr(module, piece))
    tuned = getattr(home, piece)
    for name, module in list(sys.modules.items()):
        if name.startswith("fabjax.") and vars(module).get(piece) is tuned:
            setattr(module, piece, tuned.__wrapped__)


def serve(data: str, work: str, piece: str | None) -> None:
    """Time the work once for each line of input."""
    question, test = els_data.question(Path(data)), fabjax.multigroup_test
    if piece:
        turn_off(piece)
    for _ in sys.stdin:
        print(seconds(lambda: test(*question, **WORKS[work][0])), flush=True)


def run(data: Path) -> Iterator[Row]:
    for work, (_, pieces) in WORKS.items():
        with started(SERVER.format(str(data.resolve()), work, None), ROOT, cache=False) as ours:
            first = answer(ours, "")
            for piece in pieces.split():
                program = SERVER.format(str(data.resolve()), work, piece)
                with started(program, ROOT, cache=False) as without:
                    yield f"{work}, first call | without `{piece}`", first, answer(without, "")
                    times = [[answer(ours, ""), answer(without, "")] for _ in range(7)]
                    yield f"{work} | without `{piece}`", *np.min(times, axis=0)
