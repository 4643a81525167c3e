"""The wide kernels and the sweeps on JAX's default device, against the same machine's CPU.

Each device works in a process of its own, and their answers must agree before a time is shown.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import fabjax
from experiments.benchmarks import sweeps
from experiments.benchmarks.measure import Row, best, simulated

Work = Callable[[], np.ndarray]
TOLERANCE = 1e-9


def _kernel(function: Callable, rank: int, count: int) -> Work:
    """`function(y, X, prior)` takes stacked groups of 20 rows, or of 40 at a high rank."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 20 if rank < 10 else 40, rank))
    y = (X @ rng.normal(0.2, 0.3, (count, rank, 1)))[..., 0] + rng.normal(size=X.shape[:2])
    prior = fabjax.Prior(np.full(rank, 0.2), 0.09 * np.eye(rank), 1.0)
    program, arrays = jax.jit(partial(function, prior=prior)), jax.device_put((y, X))
    return lambda: np.asarray(program(*arrays))


def _pvalues(y, X, prior):
    return jax.vmap(fabjax.fab_pvalue, (0, 0, None))(y, X, prior)


def _gradients(y, X, prior):
    return jax.vmap(jax.grad(fabjax.fab_pvalue, 2), (0, 0, None))(y, X, prior).mean


def _powers(y, X, prior):
    return jax.vmap(fabjax.expected_power, (0, None, None))(X, prior, prior)


def _procedure(y, X, prior):
    summaries = fabjax.summarise(y, X)
    return fabjax.group_pvalues(summaries, fabjax.held_out_priors(summaries)).p_fab


def _sweep(spec: dict) -> Work:
    return lambda: fabjax.sweep(spec, progress=False).rejection_rate.to_numpy()


def _cases() -> Iterator[tuple[str, Work]]:
    for rank, count in ((1, 10_000), (3, 10_000), (5, 200), (20, 100)):
        yield f"`vmap(fab_pvalue)`, rank {rank}, {count:,} groups", _kernel(_pvalues, rank, count)
    yield "Its gradient in the prior, rank 3, 10,000 groups", _kernel(_gradients, 3, 10_000)
    yield "`vmap(expected_power)`, rank 3, 100 designs", _kernel(_powers, 3, 100)
    yield "The jitted procedure, rank 3, 750 groups", _kernel(_procedure, 3, 750)
    table = partial(fabjax.multigroup_test, *simulated([20] * 750))
    yield "`multigroup_test`, rank 3, 750 groups", lambda: table().table.p_fab.to_numpy()
    yield "Single-group sweep, 1,000 cells by 100,000", _sweep(sweeps.SINGLE)
    yield "Multigroup sweep, 2,000 replicates", _sweep(sweeps.MULTIGROUP)
    yield "A study of six arms", _sweep(sweeps.MULTIGROUP | {"arms": sweeps.SIX_ARMS})
    many = {"replicates": 32, "grid": sweeps.MULTIGROUP["grid"] | {"groups": 750}}
    yield "Multigroup sweep of 750 groups, 32 replicates", _sweep(sweeps.MULTIGROUP | many)


def _measured(**environment: str) -> dict[str, tuple[np.ndarray, float]]:
    command = [sys.executable, "-m", "experiments.benchmarks.device"]
    return pickle.loads(subprocess.check_output(command, env=os.environ | environment))


def run() -> Iterator[Row]:
    default, cpu = _measured(), _measured(JAX_PLATFORMS="cpu")
    for title, (answers, seconds) in default.items():
        np.testing.assert_allclose(answers, cpu[title][0], TOLERANCE, 1e-13, err_msg=title)
        yield f"{title} | the CPU", seconds, cpu[title][1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = {title: (work(), *best(work, repeats=1)) for title, work in _cases()}
    pickle.dump(found, sys.stdout.buffer)
