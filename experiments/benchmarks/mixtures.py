"""What a fitted mixture costs."""

from functools import partial

import numpy as np

import fabjax
from experiments import mixtures
from experiments.benchmarks.measure import Row, best, simulated


def run() -> list[Row]:
    mixed = partial(fabjax.multigroup_test, components="auto")
    questions = {"20 rows": simulated([20] * 1000)}
    for name, population in mixtures.POPULATIONS.items():
        table = population.draw(np.random.default_rng(0), 1000)[0]
        questions[f"the {name} population"] = (mixtures.FORMULA, table, "g")
    rows = [
        (
            f"A mixture, 1,000 groups of {name} | one normal",
            *best(partial(mixed, *question), partial(fabjax.multigroup_test, *question), repeats=1),
        )
        for name, question in questions.items()
    ]
    sizes = (partial(mixed, *simulated([20] * count)) for count in (10_000, 1000))
    return [*rows, ("A mixture, 10,000 groups of 20 rows | 1,000 groups", *best(*sizes, repeats=1))]
