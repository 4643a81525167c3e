"""Sweeps, against the paper's recipe in NumPy and against refits with mixedlm-rs.

Each of fabjax's sweeps runs in a new process, so its time includes compilation. The peers are
timed on a sample and scaled up.
"""

import concurrent.futures
import itertools
import math
import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

from experiments.benchmarks import recipe
from experiments.benchmarks.measure import Row

GRID = {
    "n": [25, 30, 40, 50, 60, 80, 100, 130, 160, 200],
    "p": [2, 3, 5, 10, 20],
    "effect": [0, 1, 2, 3, 4],
    "angle": [0, 60],
    "prior_effect": [2],
    "gamma": [0.5, 2],
}
SINGLE = {"kind": "single", "tests": ["f", "cone", "fab"], "grid": GRID, "replicates": 100_000}
GROUPS, ROWS, COEFFICIENTS = 50, 10, 3
ALPHA = 0.05
MULTIGROUP = {
    "kind": "multigroup",
    "replicates": 2000,
    "holdout": "loo",
    "grid": {"groups": GROUPS, "n": ROWS, "p": COEFFICIENTS},
}
SIX_ARMS = {
    "f": {"statistic": "f"},
    "ml": {},
    "hedged": {"hedge": 0.1},
    "cone": {"statistic": "cone"},
    "moments": {"estimator": "moments"},
    "moments, hedged": {"estimator": "moments", "hedge": 0.1},
}


def _timed_sweep(spec: dict[str, Any], keep: bool) -> tuple[float, float]:
    from fabjax import sweep

    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        sweep(spec, folder if keep else None, keep=keep, progress=False)
        return time.perf_counter() - start, _peak_megabytes()


def _peak_megabytes() -> float:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # On Linux `getrusage` starts from the peak of the parent process.
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def _in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _ours(spec: dict[str, Any], keep: bool = False) -> tuple[float, float]:
    """Seconds, and peak memory in MB."""
    return _in_new_process(_timed_sweep, spec, keep)


def _best(peer: Callable[..., float], *args: Any) -> float:
    """With the peer's own threads or without, since small problems are often faster on one."""
    with mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1"):
        alone = _in_new_process(peer, *args)
    return min(alone, peer(*args))


def _recipe_sample(n: int, p: int, replicates: int, random: np.random.Generator) -> float:
    """The seconds for a sample of the FAB, F and cone statistics, in blocks that fit the cache."""
    design = np.linalg.qr(random.standard_normal((n, p)))[0]
    mean, shift = 2 * np.eye(p)[0], 2 * design[:, 0]
    critical = stats.beta.isf(ALPHA, p / 2, (n - p) / 2)
    start = time.perf_counter()
    for first in range(0, replicates, 2000):
        unit = random.standard_normal((min(replicates - first, 2000), n))
        unit += shift
        unit /= np.sqrt(np.einsum("di,di->d", unit, unit))[:, None]
        effects = unit @ design
        np.count_nonzero(recipe.statistic(unit, design, mean, 0.5 * np.eye(p), 1.0) > 0)
        np.count_nonzero(np.einsum("di,di->d", effects, effects) > critical)
        np.count_nonzero(effects[:, 0] > critical)
    return time.perf_counter() - start


def _recipe_seconds(grid: dict[str, list[Any]], replicates: int) -> float:
    """One sample for each cell, and one null sample for all cells that share a critical value."""
    random = np.random.default_rng(0)
    sampled = zip(grid["n"], itertools.cycle(grid["p"]), strict=False)
    each = np.mean([_recipe_sample(n, p, replicates, random) for n, p in sampled])
    cells = math.prod(map(len, grid.values()))
    return float(each * (cells + cells / len(grid["effect"]) / len(grid["angle"])))


def _refit_seconds(tables: int, refits: int) -> float:
    """For one leave-one-out fit: the faster of a cold start and a start from the whole fit."""
    from mixedlm_rs import MixedLM

    random, seconds = np.random.default_rng(0), np.zeros(2)
    group = np.repeat(np.arange(GROUPS), ROWS)
    for _ in range(tables):
        design = random.standard_normal((len(group), COEFFICIENTS))
        beta = COEFFICIENTS**-0.5 + 0.25 * random.standard_normal((GROUPS, COEFFICIENTS))
        beta *= random.random((GROUPS, 1)) < 0.5
        y = (design * beta[group]).sum(1) + random.standard_normal(len(group))
        with warnings.catch_warnings(action="ignore"):
            whole = MixedLM(y, design, group, exog_re=design).fit(reml=False)
            for way, begin in enumerate([None, whole.params_object]):
                start = time.perf_counter()
                for kept in group != np.arange(refits)[:, None]:
                    model = MixedLM(y[kept], design[kept], group[kept], exog_re=design[kept])
                    model.fit(start_params=begin, reml=False, n_starts=1)
                seconds[way] += time.perf_counter() - start
    return float(seconds.min() / (tables * refits))


def _study_rows(tables: int, turns: int) -> list[Row]:
    study = MULTIGROUP | {"replicates": tables, "arms": {"ml": {}}}
    both = SIX_ARMS, study["arms"]
    six, one = np.min([[_ours(study | {"arms": a})[0] for a in both] for _ in range(turns)], axis=0)
    (longer, more_memory), (seconds, memory) = (
        _ours(study | {"replicates": count}, keep=True) for count in (10 * tables, tables)
    )
    return [
        ("A study of six arms and two estimators | one arm", six, one),
        (
            "A study with `keep` and ten times the replicates | the study with `keep`",
            longer,
            seconds,
        ),
        ("The study with `keep`", memory),
        ("A study with `keep` and ten times the replicates", more_memory),
    ]


def run(quick: bool = False) -> list[Row]:
    grid = {name: values[:2] for name, values in GRID.items()} if quick else GRID
    replicates, tables = (2000, 4) if quick else (100_000, 2000)
    single = SINGLE | {"grid": grid}
    seconds, memory = _ours(single | {"replicates": replicates})
    longer, more_memory = _ours(single | {"replicates": 10 * replicates})
    multigroup = _ours(MULTIGROUP | {"replicates": tables})
    refit = _best(_refit_seconds, *((1, 2) if quick else (10, 10)))
    cells = math.prod(map(len, grid.values()))
    return [
        (
            f"Single-group sweep, {cells:,} cells by {replicates:,} | the paper's recipe in NumPy",
            seconds,
            _best(_recipe_seconds, grid, replicates),
        ),
        (
            f"Multigroup sweep, {tables:,} replicates | mixedlm-rs refits",
            multigroup[0],
            refit * GROUPS * tables,
        ),
        ("Sweep with ten times the replicates | the single-group sweep", longer, seconds),
        ("The single-group sweep", memory),
        ("Sweep with ten times the replicates", more_memory),
        *_study_rows(tables, 1 if quick else 2),
    ]
