"""Many groups at once: as accurate as one at a time, in one program, and free of deadlocks."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax import Prior
from tests import oracles

ROWS, COLUMNS = 400, 5


@functools.cache
def cases():
    """Each has y, X, a prior's three parts, the right p-value, and that value's own error."""
    found = [
        (
            *(case[key] for key in ("y", "X", "mean", "cov", "variance", "pvalue")),
            4 * case["pvalue_error"],
        )
        for case in oracles.CASES
        if len(case["mean"]) <= COLUMNS and len(case["y"]) <= ROWS
    ]
    for seed in range(0, 24, 3):
        p, df = 2 + seed % 2, [1, 3, 4, 7, 8, 12, 60, 300][seed // 3]
        y, X, *prior = oracles.random_problem(seed, p + df, p, effect=[-1, 1, 4][seed // 3 % 3])
        expected = oracles.quadrature_pvalue(y, X, [(1, *prior)])
        found.append((y, X, *prior, expected, (1e-5 if df >= 4 else 1e-2) * expected))
    for p in (1, 2, 3, 5):
        for effect in (1, 10, 25):
            y, X, mean, cov, _ = oracles.random_problem(p, 60, p, 0)
            y = y + effect * X @ mean / np.linalg.norm(X @ mean)
            f, cone = oracles.f_pvalue(y, X), oracles.cone_pvalue(y, X @ mean)
            found.append((y, X, 1e-9 * mean, np.linalg.inv(X.T @ X), 1.0, f, 1e-6 * f))
            found.append((y, X, mean, 1e-9 * cov, 1.0, cone, 1e-6 * cone))
    for seed, (df, target) in enumerate([(1, 1e-12), (2, 1e-20), (4, 1e-29)] * 2):
        y, X, mean, cov, _ = oracles.random_problem(seed, 3 + df, 3, 0)
        unit = X @ mean / np.linalg.norm(X @ mean)
        y -= unit * (unit @ y)
        y += unit * stats.t.isf(target, 2 + df) * np.linalg.norm(y) / np.sqrt(2 + df)
        found.append((y, X, mean, 1e-30 * cov, 1.0, target, target))
    return found


def padded(y, X, mean, cov, variance, *_):
    X, prior = oracles.widened(X, Prior(mean, cov, float(variance)), COLUMNS)
    rows = (0, ROWS - len(y))
    X = np.pad(X, [rows, (0, 0)], constant_values=np.nan)
    return np.pad(y, rows, constant_values=np.inf), X, np.arange(ROWS) < len(y), prior


@pytest.mark.parametrize("how", ["vmap", "full width"])
@pytest.mark.large
def test_unequal_groups_keep_the_accuracy_bounds(how):
    y, X, where, priors = jax.tree.map(lambda *a: np.stack(a), *(padded(*c) for c in cases()))

    def one(y, X, where, prior):
        return fabjax.fab_pvalue(y, X, prior, where=where, return_error=True)

    if how == "vmap":
        p, error = jax.jit(jax.vmap(one))(y, X, where, priors)
    else:
        found = fabjax.group_pvalues(fabjax.summarise(y, X, where), priors, batch_size=len(y))
        p, error = found.p_fab, found.p_fab_error
    for (y, X, *_, expected, doubt), each, stated in zip(cases(), p, error, strict=True):
        rank, miss = np.linalg.matrix_rank(X), abs(each - expected)
        if rank <= 3:
            assert miss <= (1e-3 if len(y) - rank >= 4 else 1e-2) * (
                expected if expected < 0.1 else 1
            )
            assert miss <= stated + doubt
        else:
            assert miss <= 4 * stated <= 4 * 0.05 * expected


@pytest.mark.large
def test_where_on_the_other_functions_of_one_regression():
    y, X, *prior = oracles.random_problem(0, 9, 1)
    prior, where = Prior(*prior), np.arange(9) % 4 > 0
    calls = [
        lambda y, X, **w: fabjax.f_pvalue(y, X, **w),
        lambda y, X, **w: fabjax.fab_statistic(y, X, prior, **w),
        lambda y, X, **w: fabjax.log_likelihood_ratio(y, X, prior, **w),
        lambda y, X, **w: fabjax.fab_test(y, X, prior, np.ones(len(y)), **w).pvalue,
        lambda y, X, **w: fabjax.power(X, [2.0], 1.0, prior, **w),
        lambda y, X, **w: fabjax.expected_power(X, prior, prior, **w),
        lambda y, X, **w: fabjax.critical_value(X, prior, **w),
        lambda y, X, **w: fabjax.f_power(X, [2.0], 1.0, **w),
        lambda y, X, **w: fabjax.cone_power(X, [2.0], 1.0, [1.0], **w),
        lambda y, X, **w: fabjax.g_prior(X, 1.0, 2.0, **w).cov,
        lambda y, X, **w: fabjax.hedged_prior(X, prior, 0.1, **w).priors[1].cov,
    ]
    holes = np.where(where, y, np.nan), np.where(where[:, None], X, np.inf)
    for call in calls:
        np.testing.assert_allclose(call(*holes, where=where), call(y[where], X[where]), rtol=1e-9)


def traced_procedure(groups, width):
    def run(y, X, where):
        summaries = fabjax.summarise(y, X, where)
        priors = fabjax.held_out_priors(summaries, batch_size=width)
        drawn = fabjax.group_pvalues(
            summaries, priors, "monte-carlo", jax.random.key(0), batch_size=width
        )
        return fabjax.group_pvalues(summaries, priors, batch_size=width), drawn

    y = np.ones((groups, 8))
    return jax.jit(run), (y, np.ones((groups, 8, 4)), y > 0)


def scan_lengths(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan":
            yield equation.params["length"]
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from scan_lengths(inner)


@pytest.mark.large
def test_at_full_width_it_is_one_cuda_program_with_no_loop_over_the_groups():
    function, arguments = traced_procedure(101, 101)
    oracles.assert_lowers_for_cuda(function, *arguments)
    assert max(scan_lengths(function.trace(*arguments).jaxpr)) < 50
    narrow = jax.make_jaxpr(
        lambda *rows: fabjax.held_out_priors(fabjax.summarise(*rows), 101, batch_size=1)
    )
    assert max(scan_lengths(narrow(*arguments))) == 101


MANY_TABLES = """
import concurrent.futures, jax, numpy as np, fabjax
from jax.sharding import Mesh, PartitionSpec

def analyse(y, X):
    summaries = fabjax.summarise(y, X)
    priors = fabjax.held_out_priors(summaries)
    return fabjax.fit_prior(y, X).mean, fabjax.group_pvalues(summaries, priors).p_fab

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
X = rng.normal(size=(800, 4, 12, 2))
y = X.sum(-1) + rng.normal(size=X.shape[:-1])
y[:, 0] -= X[:, 0].sum(-1)
mesh, split = Mesh(np.array(jax.devices()), ("tables",)), PartitionSpec("tables")
assert mesh.size == 4
each = jax.shard_map(jax.vmap(analyse), mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
program = jax.jit(each).lower(y, X).compile()
with concurrent.futures.ThreadPoolExecutor(2) as pool:
    first, second = pool.map(lambda _: jax.device_get(program(y, X)), range(2))
jax.tree.map(np.testing.assert_array_equal, first, second)
print(*first[1][:, 0])
"""


@pytest.mark.large
def test_many_tables_from_two_threads_on_four_devices():
    """Each device vmaps over 200 tables, whose first groups are null."""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    printed = subprocess.check_output(
        [sys.executable, "-c", MANY_TABLES], env=os.environ | {"XLA_FLAGS": flags}, timeout=600
    )
    assert stats.kstest(np.array(printed.split(), float), "uniform").pvalue > 0.01
