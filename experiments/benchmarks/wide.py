"""The pure functions on many groups or priors at once, against `lax.map` and against the table."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import fabjax
from experiments import els_data
from experiments.benchmarks.measure import Row, best, peak_megabytes, seconds

ROWS = 20
PRIORS = 100


def _groups(count: int, rank: int) -> tuple[np.ndarray, np.ndarray, fabjax.Prior]:
    rng = np.random.default_rng(0)
    X, beta = rng.normal(size=(count, ROWS, rank)), rng.normal(0.2, 0.3, (count, rank, 1))
    prior = fabjax.Prior(np.full(rank, 0.2), 0.09 * np.eye(rank), 1.0)
    return (X @ beta)[..., 0] + rng.normal(size=(count, ROWS)), X, prior


def _cases(name: str, count: int, rank: int, gradient: bool) -> tuple:
    """A function of one entry, the stacked entries, and what they share."""
    y, X, prior = _groups(count, rank)
    if name == "fab_pvalue":
        function = (
            jax.value_and_grad(fabjax.fab_pvalue, (0, 1, 2)) if gradient else fabjax.fab_pvalue
        )
        return lambda group, prior: function(*group, prior), (y, X), prior
    sizes = np.linspace(0.3, 3, PRIORS)
    priors = jax.tree.map(lambda leaf: np.multiply.outer(sizes, leaf), prior)
    functions = {
        "power": lambda aim, X: fabjax.power(X, prior.mean, 1.0, aim),
        "expected_power": lambda aim, X: fabjax.expected_power(X, prior, aim),
        "critical_value": lambda aim, X: fabjax.critical_value(X, aim),
    }
    if name in functions:
        return functions[name], priors, X[0]
    return None, priors, (y, X)


def _measure(*case) -> list[float]:
    """The seconds of `vmap` and of `lax.map`, and the process's peak megabytes after `vmap`."""
    function, stacked, shared = _cases(*case)

    def vmapped(function, stacked, shared):
        return jax.vmap(function, (0, None))(stacked, shared)

    def in_turn(function, stacked, shared):
        return jax.lax.map(lambda entry: function(entry, shared), stacked)

    def runner(over):
        def both(prior, groups):
            return over(lambda group, prior: fabjax.fab_pvalue(*group, prior), groups, prior)

        program = jax.jit(partial(over, function or both)).lower(stacked, shared).compile()
        return lambda: jax.block_until_ready(program(stacked, shared))

    wide = runner(vmapped)
    first = seconds(wide)
    memory = peak_megabytes()
    plain = runner(in_turn)
    return [*([first, seconds(plain)] if first > 20 else best(wide, plain, repeats=2)), memory]


def _vmap_rows() -> list[Row]:
    cases = {
        f"`vmap(fab_pvalue)`{' with its gradient' * gradient}, rank {rank}, {count:,} groups": (
            "fab_pvalue", count, rank, gradient,
        )
        for rank in (1, 2, 3, 5) for count in (100, 10_000) for gradient in (False, True)
    }  # fmt: skip
    for name in ("power", "expected_power", "critical_value"):
        cases[f"`vmap({name})`, rank 3, {PRIORS} priors"] = (name, 1, 3, False)
    cases[f"`vmap(vmap(fab_pvalue))`, rank 3, {PRIORS} priors by 100 groups"] = (
        "both",
        100,
        3,
        False,
    )
    command = [sys.executable, "-m", "experiments.benchmarks.wide"]
    found = {
        title: json.loads(subprocess.check_output([*command, json.dumps(case)]))
        for title, case in cases.items()
    }
    largest = max(memory for *_, memory in found.values())
    rows = [(f"{title} | `lax.map`", *figures[:2]) for title, figures in found.items()]
    return [*rows, ("The largest of the `vmap` rows", largest)]


def run(data: Path) -> list[Row]:
    table = partial(fabjax.multigroup_test, *els_data.question(data))
    rows = els_data.padded_rows(els_data.question(data)[1])

    def pure(width: int | None):
        @jax.jit
        def procedure(*rows):
            summaries = fabjax.summarise(*rows)
            priors = fabjax.held_out_priors(summaries, batch_size=width)
            return fabjax.group_pvalues(summaries, priors, batch_size=width)

        def work():
            with jax.enable_x64(True):
                jax.block_until_ready(procedure(*rows))

        return work

    usual, full, peer = best(pure(None), pure(len(rows[0])), table, repeats=5)
    return [
        ("The jitted procedure on ELS | `multigroup_test`", usual, peer),
        ("The same at full width | `multigroup_test`", full, peer),
        *_vmap_rows(),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(_measure(*json.loads(sys.argv[1]))))
