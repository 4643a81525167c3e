"""P-values and their gradients at each rank, beside the release that sampled them above rank 3.

The two take turns, in processes of their own, to share any busy moment.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import fabjax
from experiments.benchmarks.measure import Row, in_new_process, seconds
from experiments.benchmarks.releases import answer, checkouts, started

RELEASE = "967f7a5"
SERVER = "from experiments.benchmarks.ranks import *; serve({})"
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


def taxes(path: str) -> Work:
    """The prior is fitted once, and then given."""
    table = pd.read_csv(path)
    terms = " + ".join(f"C({name})" for name in table.columns[2:])
    question = f"chosen ~ {terms}", table, "respondent"
    prior = fabjax.fit_linking_model(*question).prior
    return lambda: fabjax.multigroup_test(*question, prior=prior)


def power_gradient(rank: int) -> Work:
    function = jax.value_and_grad(fabjax.expected_power, 2)
    return _compiled(function, _groups(rank, 1)[1][0], _prior(rank), _prior(rank))


def serve(make: Callable[..., Work], *arguments: Any) -> None:
    """Time the work once for each line of input."""
    jax.config.update("jax_enable_x64", True)
    work = None
    for _ in sys.stdin:
        work = work or make(*arguments)
        print(seconds(work), flush=True)


def _cases(data: Path) -> Iterator[tuple[str, str]]:
    kinds = {"": "", "hedge": " with a hedge", "mixture": " with a fitted mixture"}
    for rank, count, kind in [
        (2, 2000, ""), (3, 2000, ""), (5, 200, ""), (20, 100, ""),
        (8, 100, "hedge"), (8, 50, "mixture"),
    ]:  # fmt: skip
        title = f"`vmap(fab_pvalue)` at rank {rank}{kinds[kind]}, {count:,} groups"
        yield title, f"pvalues, {rank}, {count}, False, {kind!r}"
        yield "The same with its gradient", f"pvalues, {rank}, {count}, True, {kind!r}"
    if (path := data.resolve() / "taxes.csv").exists():
        yield "The tests of the tax plans, under a given prior", f"taxes, {str(path)!r}"


def _timed(call: str, folders: list[Path], compiled: bool = True) -> list[list[float]]:
    """Give the two times in each of several turns, or in the first call alone."""
    ours, released = (started(SERVER.format(call), folder) for folder in folders)
    with ours, released, ThreadPoolExecutor() as pool:
        if compiled:
            list(pool.map(answer, (ours, released), ("", "")))
        return [[answer(ours, ""), answer(released, "")] for _ in range(3 if compiled else 1)]


def run(data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        folders = checkouts(Path(folder), RELEASE)
        for title, call in _cases(data):
            yield f"{title} | {RELEASE}", *np.min(_timed(call, folders), axis=0)
        for rank in (3, 8):
            firsts = [_timed(f"power_gradient, {rank}", folders, False)[0] for _ in range(2)]
            title = f"The first gradient of `expected_power` at rank {rank}"
            yield f"{title} | {RELEASE}", *np.min(firsts, axis=0)
    setup = "from experiments.benchmarks.ranks import *; jax.config.update('jax_enable_x64', True)"
    peak = in_new_process(setup, "pvalues(20, 10_000, True)()")[1]
    yield "`vmap(fab_pvalue)` with its gradient at rank 20, 10,000 groups", peak
