"""The times of p-values and their gradients at each rank."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import fabjax
from experiments.benchmarks.measure import Row, best, in_new_process

SETUP = "from experiments.benchmarks.ranks import *; jax.config.update('jax_enable_x64', True)"
Work = Callable[[], Any]


def _groups(rank: int, count: int, clusters: bool = False) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 20 if rank < 10 else 40, rank))
    beta = rng.normal(0.2, 0.3, (count, rank, 1))
    if clusters:
        beta = (beta + 0.6) / 2 * rng.choice([-1, 0, 1], (count, 1, 1))
    return (X @ beta)[..., 0] + rng.normal(size=X.shape[:2]), X


def _prior(rank: int) -> fabjax.Prior:
    return fabjax.Prior(np.full(rank, 0.2), 0.09 * np.eye(rank), 1.0)


def _compiled(function: Callable, *arguments: Any) -> Work:
    program, arguments = jax.jit(function), jax.device_put(arguments)
    return lambda: jax.block_until_ready(program(*arguments))


def pvalues(rank: int, count: int, gradient: bool, kind: str = "") -> Work:
    """The gradient is in y, X and the prior."""
    y, X = _groups(rank, max(count, 600), clusters=kind == "mixture")
    prior = fabjax.fit_prior(y, X, components="auto") if kind == "mixture" else _prior(rank)

    def pvalue(y: jax.Array, X: jax.Array, prior: Any) -> jax.Array:
        aim = fabjax.hedged_prior(X, prior, 0.1) if kind == "hedge" else prior
        return fabjax.fab_pvalue(y, X, aim)

    function = jax.value_and_grad(pvalue, (0, 1, 2)) if gradient else pvalue
    return _compiled(jax.vmap(function, (0, 0, None)), y[:count], X[:count], prior)


def taxes(path: Path) -> Work:
    """The prior is fitted once, and then given."""
    table = pd.read_csv(path)
    terms = " + ".join(f"C({name})" for name in table.columns[2:])
    question = f"chosen ~ {terms}", table, "respondent"
    prior = fabjax.fit_linking_model(*question).prior
    return lambda: fabjax.multigroup_test(*question, prior=prior)


def power_gradient(rank: int) -> Work:
    function = jax.value_and_grad(fabjax.expected_power, 2)
    return _compiled(function, _groups(rank, 1)[1][0], _prior(rank), _prior(rank))


def run(data: Path) -> Iterator[Row]:
    kinds = {"": "", "hedge": " with a hedge", "mixture": " with a fitted mixture"}
    for rank, count, kind in [
        (2, 2000, ""), (3, 2000, ""), (5, 200, ""), (20, 100, ""),
        (8, 100, "hedge"), (8, 50, "mixture"),
    ]:  # fmt: skip
        title = f"`vmap(fab_pvalue)` at rank {rank}{kinds[kind]}, {count:,} groups"
        with jax.enable_x64(True):
            value, both = best(*(pvalues(rank, count, each, kind) for each in (False, True)))
        yield title, value, None
        yield f"{title}, with gradients", both, None
    if (path := data / "taxes.csv").exists():
        yield "The tests of the tax plans, under a given prior", *best(taxes(path)), None
    for rank in (3, 8):
        first = in_new_process(f"{SETUP}; work = power_gradient({rank})", "work()")[0]
        yield f"The first gradient of `expected_power` at rank {rank}", first, None
    peak = in_new_process(SETUP, "pvalues(20, 10_000, True)()")[1]
    yield "`vmap(fab_pvalue)` with its gradient at rank 20, 10,000 groups", peak
