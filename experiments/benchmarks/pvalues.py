"""P-values of the ELS schools, and their gradients."""

from functools import partial
from pathlib import Path

import jax
import numpy as np

import fabjax
from experiments import els_data
from experiments.benchmarks import recipe
from experiments.benchmarks.measure import Row, best, seconds
from fabjax.analysis.pvalues import Method, find_pvalues
from fabjax.runtime.batches import Runner
from fabjax.tree_utils import take

DRAWS = 100_000
SAMPLE = 20


def _recipe_seconds(groups: tuple) -> float:
    """A sample of schools, each rebuilt at full length, scaled up."""
    rng, total = np.random.default_rng(0), 0.0
    count = len(groups[0].n)
    for summaries, prior in (take(groups, j) for j in rng.choice(count, SAMPLE, False)):
        k = summaries.rank
        basis = np.linalg.qr(rng.normal(size=(summaries.n, summaries.n)))[0]
        y = basis[:, :k] @ summaries.effects[:k] + basis[:, -1] * np.sqrt(summaries.rss)
        arguments = y, basis[:, :k] @ summaries.factor[:k], (prior.mean, prior.cov, prior.variance)
        total += seconds(lambda arguments=arguments: recipe.pvalue(*arguments, DRAWS, rng))
    return total * count / SAMPLE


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


def els_loops(result) -> tuple[tuple, dict]:
    """The testable schools with their priors, and their p-values by each method."""
    summaries, _, priors = result._origin.groups
    groups = take((summaries, priors), summaries.rank > 0)
    methods = {"Monte Carlo": Method(name="monte-carlo", draws=DRAWS), "Quadrature": Method()}
    return groups, {
        name: partial(find_pvalues, *groups, method, Runner()) for name, method in methods.items()
    }


def run(data: Path) -> list[Row]:
    groups, loops = els_loops(fabjax.multigroup_test(*els_data.question(data)))
    ours, exact = best(*loops.values(), repeats=5)
    return [
        (
            "ELS Monte Carlo, 100,000 draws | the paper's recipe in NumPy",
            ours,
            _recipe_seconds(groups),
        ),
        ("ELS p-values without simulation | fabjax's Monte Carlo", exact, ours),
        _gradient_row(3),
        _gradient_row(5),
    ]
