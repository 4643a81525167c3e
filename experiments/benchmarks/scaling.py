"""Time and memory as the groups grow in number, in size and in width."""

from functools import partial
from pathlib import Path

import fabjax
from experiments.benchmarks.linking import leave_one_out
from experiments.benchmarks.measure import Row, best, in_new_process, simulated
from experiments.benchmarks.options import els_setup
from fabjax.analysis.fitting import linking_data
from fabjax.analysis.pvalues import Method, find_pvalues
from fabjax.analysis.questions import pose
from fabjax.multigroup.whitening import in_whitened
from fabjax.runtime.batches import Runner


def _from_summaries(rows: int):
    table = pose(*simulated([rows] * 750), None, None, None)
    data = linking_data(table.design, table.reduced)
    fit = leave_one_out(table)
    summaries = in_whitened(table.reduced.summaries, data)
    return lambda: find_pvalues(summaries, fit().priors, Method(), Runner())


def _first_call(arguments: str) -> tuple[float, float]:
    setup = (
        f"from experiments.benchmarks.measure import simulated\nquestion = simulated({arguments})"
    )
    return in_new_process(setup, "fabjax.multigroup_test(*question)")


def run(data: Path) -> list[Row]:
    many, few = (
        partial(fabjax.multigroup_test, *simulated([20] * count)) for count in (75_000, 7_500)
    )
    els_seconds, els_memory = in_new_process(els_setup(data), "fabjax.multigroup_test(*question)")
    return [
        ("75,000 groups | 7,500 groups", *best(many, few, repeats=1)),
        (
            "Groups of 2,000 rows, from the summaries on | of 20 rows",
            *best(*map(_from_summaries, (2000, 20))),
        ),
        (
            "20 coefficients in 200 groups, first call | ELS, first call",
            _first_call("[30] * 200, 20")[0],
            els_seconds,
        ),
        ("ELS", els_memory),
        ("75,000 groups", _first_call("[20] * 75_000")[1]),
        ("100,000 rows in one of 5,001 groups", _first_call("[20] * 5000 + [100_000]")[1]),
    ]
