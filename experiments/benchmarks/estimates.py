"""Tables of estimates, beside PyMARE's refits."""

from functools import partial

import numpy as np

import fabjax
from experiments.benchmarks.measure import Row, best, in_new_process


def simulated(count: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 0.5, count)
    return {"effect": rng.normal(0.3, np.hypot(0.2, se)), "se": se}


def run() -> list[Row]:
    from pymare.estimators import VarianceBasedLikelihoodEstimator

    analyse = partial(fabjax.estimates_test, estimate="effect", standard_error="se")
    data, others = simulated(1000), ~np.eye(1000, dtype=bool)
    # A column for each refit, all in one call.
    y, v = (np.tile(each, (1000, 1))[others].reshape(1000, 999).T for each in data.values())
    peer = VarianceBasedLikelihoodEstimator(method="ml", small_sample_correction="wald")
    refit = partial(peer.fit, y, v**2, np.ones((999, 1)))
    sizes = best(*(partial(analyse, simulated(count)) for count in (10**6, 10**5)), repeats=2)
    setup = "from experiments.benchmarks.estimates import simulated"
    peak = in_new_process(setup, "fabjax.estimates_test(simulated(10**6), 'effect', 'se')")[1]
    return [
        ("1,000 estimates | PyMARE's refits", *best(partial(analyse, data), refit, repeats=5)),
        ("A million estimates | 100,000", *sizes),
        ("A million estimates", peak),
    ]
