"""P-values of the ELS schools, and their gradients."""

from pathlib import Path

import jax
import numpy as np

import fabjax
from experiments import els_data
from experiments.benchmarks import recipe
from experiments.benchmarks.measure import Row, best, seconds
from fabjax.core import batches
from fabjax.runtime.programs import take

DRAWS = 100_000
SAMPLE = 20


def _recipe_seconds(aimed, tested: np.ndarray) -> float:
    """A sample of schools, each rebuilt at full length, scaled up."""
    rng, total = np.random.default_rng(0), 0.0
    for summary, prior in (
        take((aimed.summary, aimed.priors), j) for j in rng.choice(tested, SAMPLE, False)
    ):
        k = summary.rank
        basis = np.linalg.qr(rng.normal(size=(summary.n, summary.n)))[0]
        y = basis[:, :k] @ summary.effects[:k] + basis[:, -1] * np.sqrt(summary.rss)
        arguments = y, basis[:, :k] @ summary.factor[:k], (prior.mean, prior.cov, prior.variance)
        total += seconds(lambda arguments=arguments: recipe.pvalue(*arguments, DRAWS, rng))
    return total * len(tested) / SAMPLE


def _gradient_row(columns: int) -> Row:
    rng = np.random.default_rng(0)
    X, ys = rng.normal(size=(20, columns)), rng.normal(size=(20, 20))
    prior = fabjax.Prior(np.full(columns, 0.2), 0.1 * np.eye(columns), np.float64(1))

    def over_responses(function):
        mapped = jax.jit(lambda X, prior: jax.lax.map(lambda y: function(y, X, prior), ys))
        return lambda: jax.block_until_ready(mapped(X, prior))

    with jax.enable_x64(True):
        both = jax.value_and_grad(fabjax.fab_pvalue, (0, 1, 2))
        times = best(over_responses(both), over_responses(fabjax.fab_pvalue), repeats=7)
    return (f"A p-value with its gradient at rank {columns} | the value alone", *times)


def run(data: Path) -> list[Row]:
    table = els_data.load(data / "els2002.csv")
    aimed = fabjax.multigroup_test(
        els_data.FORMULA, table, els_data.GROUP, els_data.HYPOTHESIS
    )._workings.aimed
    tested = np.flatnonzero(aimed.summary.rank > 0)

    def scored():
        return batches.score_groups(*take((aimed.summary, aimed.priors), tested), batches.Method())

    def drawn():
        batches.monte_carlo_hits(scored(), batches.Method(draws=DRAWS))

    ours, exact = best(drawn, lambda: batches.tail_pvalues(scored(), batches.Method()), repeats=5)
    return [
        (
            "ELS Monte Carlo, 100,000 draws | the paper's recipe in NumPy",
            ours,
            _recipe_seconds(aimed, tested),
        ),
        ("ELS p-values without simulation | fabjax's Monte Carlo", exact, ours),
        _gradient_row(3),
        _gradient_row(5),
    ]
