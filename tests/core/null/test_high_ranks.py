"""The fixed rule, which gives p-values from rank 4."""

import functools
import json

import jax
import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax import DiscreteVariance, InverseGamma, Mixture, Prior
from fabjax.core.priors.normal import normal_parts
from tests import oracles

pytestmark = pytest.mark.large

LINES = (oracles.REFERENCE / "high_rank_tests.jsonl").read_text().splitlines()
CASES = [json.loads(line) for line in LINES]


def stacked(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def as_group(case, columns):
    """Columns of zeros add nothing to the rank, and let cases share a program."""
    rank, spare = len(case["z"]), columns - len(case["z"])
    z, mean, diagonal = (np.pad(case[name], (0, spare)) for name in ("z", "mean", "cov_diagonal"))
    factor = np.diag(np.arange(columns) < rank).astype(float)
    summaries = fabjax.Summaries(factor, z, case["rss"], np.int32(case["n"]), np.int32(rank))
    return summaries, Prior(mean, np.diag(diagonal), 1.0)


@functools.cache
def reference_results():
    """Give the p-values, their errors, the right answers and the residual degrees of freedom."""
    rows = []
    for least, most in ((4, 12), (13, 40)):
        for hedge in sorted({case["hedge"] for case in CASES}):
            cases = [c for c in CASES if least <= len(c["z"]) <= most and c["hedge"] == hedge]
            if cases:
                groups = stacked([as_group(case, most) for case in cases])
                found = fabjax.group_pvalues(*groups, hedge=hedge)
                assert (found.status <= fabjax.Status.NO_RESIDUAL_DF).all()
                right = [(case["p"], case["n"] - len(case["z"])) for case in cases]
                rows.append(np.column_stack([found.p_fab, found.p_fab_error, right]))
    return np.vstack(rows).T


@pytest.mark.oldest
def test_the_reference_cases_and_their_stated_errors():
    p, error, right, df = reference_results()
    relative = np.abs(p / right - 1)
    assert len(p) == len(CASES)
    assert np.median(relative) < 0.003
    assert relative.max() < 0.15
    assert np.quantile(relative[df >= 4], 0.9) < 0.01
    assert relative[df >= 4].max() < 0.04
    assert np.mean(np.abs(p - right) > 5 * error + 1e-3 * right) <= 0.02


def test_a_hedge_does_not_hide_the_narrow_part_of_the_prior():
    case = min((case for case in CASES if case["hedge"]), key=lambda case: case["p"])
    n, rank = case["n"], len(case["z"])
    y = np.concatenate([case["z"], [case["rss"] ** 0.5], np.zeros(n)])[:n]
    prior = Prior(case["mean"], np.diag(case["cov_diagonal"]), 1.0)
    X = np.eye(n, rank)
    found = fabjax.fab_test(y, X, fabjax.hedged_prior(X, prior, case["hedge"]))
    assert found.pvalue == pytest.approx(case["p"], rel=0.02, abs=0)


@pytest.mark.parametrize("case", ["above a half", "a very long mean"])
def test_parts_of_very_different_sizes_against_simulation(case):
    rng, X = np.random.default_rng(0), np.eye(24, 16)
    direction, three = np.eye(16)[0], np.diag(np.arange(16) < 3).astype(float)
    far = case == "a very long mean"
    parts = [(0.5, (800 if far else 0.01) * direction, 1e-3 * three, 1.0)]
    parts += [(0.5, 0 * direction, 1e6 * three, 1.0)]
    prior = Mixture([Prior(*part[1:]) for part in parts], [0.5, 0.5])
    y = rng.normal(size=24) + (800 if far else 0) * np.eye(24)[0]
    y[0] = y[0] if far else -0.4
    right, error = oracles.simulated_pvalue(y, X, parts, from_prior=far)
    assert right < 1e-30 if far else 0.55 < right < 0.9
    assert error < 0.02 * right
    assert fabjax.fab_test(y, X, prior).pvalue == pytest.approx(right, abs=4 * error + 0.01 * right)


def as_parts(prior, rank):
    """List the weight, mean, cov and variance of each normal, on its first coefficients."""
    parts = []
    for weight, part in normal_parts(prior):
        model = part.variance
        if isinstance(model, InverseGamma):
            law = stats.invgamma(model.shape, scale=model.scale)
            values = np.geomspace(*law.ppf([1e-9, 1 - 1e-9]), 100)
            chances = law.pdf(values) * values
        elif isinstance(model, DiscreteVariance):
            values, chances = np.asarray(model.values), np.asarray(model.weights)
        else:
            values, chances = np.array([model]), np.ones(1)
        mean, cov = np.asarray(part.mean)[:rank], np.asarray(part.cov)[:rank, :rank]
        for value, chance in zip(values, float(weight) * chances / chances.sum(), strict=True):
            parts += [(chance, mean, cov, value)] * int(chance > 0)
    return parts


@functools.cache
def model_and_design(kind):
    rank = 12
    rng = np.random.default_rng(rank)
    _, X, _, cov, _ = oracles.random_problem(rank, rank + 12, rank)
    centres = rng.normal(size=(3, rank)) * 9 / np.sqrt(rank)
    if kind == "clusters":
        covs = [0.1 * cov, cov, np.outer(cov[0], cov[0])]
        parts = [Prior(*each, 1.0) for each in zip(centres, covs, strict=True)]
        return Mixture(parts, [0.6, 0.3, 0.1]), X, centres
    if kind == "inverse-gamma":
        return Prior(centres[0], cov, InverseGamma(4.0, 3.0)), X, centres[:1]
    effects = rng.choice(np.vstack([centres[:2], 0 * centres[0]]), 400)
    y = (effects + 0.3 * rng.normal(size=effects.shape)) @ X.T + rng.normal(size=(400, len(X)))
    return fabjax.fit_prior(y, np.broadcast_to(X, (400, *X.shape)), components=2), X, centres[:2]


@pytest.mark.parametrize("kind", ["clusters", "fitted", "inverse-gamma"])
def test_mixtures_against_simulation(kind):
    for rank in (5, 12):
        assert_matches_simulation(*model_and_design(kind), rank)


def assert_matches_simulation(prior, X, centres, rank):
    """Columns of zeros lower the rank, and let both ranks share a program."""
    X = X * (np.arange(12) < rank) * np.sqrt(12 / rank)
    effects = np.vstack([0.3 * centres[0], 0 * centres[0], centres[0], 1.3 * centres[-1]])
    y = effects @ X.T + np.random.default_rng(0).normal(size=(4, len(X)))
    summaries = fabjax.summarise(y, X)
    found, finer = (fabjax.group_pvalues(summaries, prior, draws=n) for n in (None, 2**17))
    assert found.p_fab.min() < 1e-6
    assert found.p_fab.max() > 0.1
    np.testing.assert_allclose(found.p_fab, finer.p_fab, rtol=0.02)
    for one, p, error in zip(y, finer.p_fab, finer.p_fab_error, strict=True):
        right, its_error = oracles.simulated_pvalue(
            one, X[:, :rank], as_parts(prior, rank), p < 1e-3
        )
        assert abs(p - right) < 4 * np.hypot(error, its_error) < 0.25 * right


@pytest.mark.parametrize("rank", [5, 20])
def test_null_pvalues_are_uniform_and_without_residuals_a_hedge_changes_none(rank):
    _, X, mean, cov, _ = oracles.random_problem(rank, rank + 8, 20)
    X = X * (np.arange(20) < rank)
    y, prior = np.random.default_rng(0).normal(size=(600, len(X))), Prior(10 * mean, cov, 1.0)
    for rows in (len(X), rank):
        summaries = fabjax.summarise(y[:, :rows], X[:rows])
        plain, hedged = (fabjax.group_pvalues(summaries, prior, hedge=h).p_fab for h in (0, 0.1))
        assert min(stats.kstest(p, "uniform").pvalue for p in (plain, hedged)) > 0.01
    np.testing.assert_allclose(hedged, plain, rtol=1e-6)


def test_afab_and_critical_values_against_simulation():
    _, X, mean, cov, variance = oracles.random_problem(3, 28, 20)
    y, prior = np.random.default_rng(0).normal(size=(40_000, len(X))), Prior(mean, cov, variance)
    ratios = oracles.log_ratio(y, X, mean, cov, variance)
    level = np.mean(ratios >= float(fabjax.critical_value(X, prior, 0.1)))
    assert level == pytest.approx(0.1, abs=4 * 0.3 / 200)
    scores = jax.vmap(lambda y: fabjax.fab_statistic(y, X, prior, statistic="afab"))(y)
    at_a_tenth = y[np.argsort(scores)[36_000]]
    p = fabjax.fab_pvalue(at_a_tenth, X, prior, statistic="afab")
    assert float(p) == pytest.approx(0.1, abs=4 * 0.3 / 200)


def problems(rank, count=12):
    """Groups whose p-values run from the middle to the far tail."""
    drawn = [oracles.random_problem(seed, rank + 12, rank, 1 + seed / 4) for seed in range(count)]
    return stacked([(y, X, Prior(*prior)) for y, X, *prior in drawn])


@pytest.mark.parametrize("rank", [5, 20])
def test_gradients_against_a_finer_rule(rank):
    def slopes(draws, seed):
        def log_p(y, X, prior):
            return fabjax.fab_pvalue(y, X, prior, key=jax.random.key(seed), draws=draws, log=True)

        by_y, by_prior = jax.vmap(jax.grad(log_p, (0, 2)))(*problems(rank))
        return by_y, by_prior.mean, by_prior.cov.reshape(len(by_y), -1)

    for found, finer in zip(slopes(None, 0), slopes(2**18, 1), strict=True):
        assert (np.linalg.norm(found - finer, axis=1) < 0.02 * np.linalg.norm(finer, axis=1)).all()


def test_the_gradient_in_a_weight_of_zero_matches_differences():
    """Most of a fitted mixture's components have no weight, and are left out of the search."""
    y, X, mean, cov, _ = oracles.random_problem(2, 17, 5, 0.5)
    means = mean + 0.3 * np.random.default_rng(0).normal(size=(18, 5))
    parts = [Prior(each, 0.2 * cov, 1.0) for each in means]
    weights = np.bincount([2, 11, 11, 17]) / 4

    @jax.jit
    @jax.value_and_grad
    def log_p(weights, draws):
        return fabjax.fab_pvalue(y, X, Mixture(parts, weights), draws=draws, log=True)

    # Each step puts weight on every component, so the differences leave none out.
    moves, start = np.eye(18) - weights, weights + 1e-9 * (1 / 18 - weights)
    ends = np.array([log_p(start + 2e-3 * move, 2**18)[0] for move in moves])
    right, found = (ends - log_p(start, 2**18)[0]) / 2e-3, moves @ log_p(weights, 4096)[1]
    assert np.linalg.norm(found - right) < 0.02 * np.linalg.norm(right)


@pytest.mark.parametrize(("rank", "hedge"), [(5, 0), (20, 0.1)])
def test_float32_is_close_to_float64(rank, hedge):
    y, X, priors = problems(rank, 24)
    right = np.asarray(fabjax.group_pvalues(fabjax.summarise(y, X), priors, hedge=hedge).p_fab)
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        summaries = fabjax.summarise(y.astype("f4"), X.astype("f4"))
        found = np.asarray(fabjax.group_pvalues(summaries, priors, hedge=hedge).p_fab)
    assert found.dtype == np.float32
    assert (right > 1e-6).sum() >= 8
    np.testing.assert_allclose(found[right > 1e-6], right[right > 1e-6], rtol=0.02)


def test_more_draws_give_a_smaller_error():
    y, X, *prior = oracles.random_problem(8, 16, 8, 1.5)
    problem = oracles.widened(X, Prior(*prior), 20)
    few, many = (fabjax.fab_test(y, *problem, draws=draws) for draws in (None, 2**18))
    assert many.pvalue_error < few.pvalue_error / 4
    assert abs(few.pvalue - many.pvalue) < 5 * few.pvalue_error
