import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fabjax
from fabjax import Mixture, Prior
from tests import oracles
from tests.oracles import large


def allowed(p, df):
    return (1e-3 if df >= 4 else 1e-2) * (p if p < 0.1 else 1)


@pytest.mark.oldest
@pytest.mark.parametrize(
    "case",
    [case if len(case["mean"]) <= 5 else large(case) for case in oracles.CASES],
    ids=lambda case: case["name"],
)
def test_reference_pvalues(case):
    X, expected = np.array(case["X"]), case["pvalue"]
    prior, rank = Prior(case["mean"], case["cov"], case["variance"]), np.linalg.matrix_rank(X)
    if X.shape[1] in (4, 10):  # These widths would each compile a program for one case or two.
        X, prior = oracles.widened(X, prior, 5 if X.shape[1] == 4 else 20)
    test = fabjax.fab_test(case["y"], X, prior)
    miss = abs(test.pvalue - expected)
    assert test.statistic == pytest.approx(case["fab_statistic"], abs=1e-9)
    if rank <= 3:
        assert miss <= allowed(expected, len(X) - rank)
        assert miss <= test.pvalue_error + 4 * case["pvalue_error"]
    else:
        assert miss <= 4 * test.pvalue_error <= 4 * 0.05 * expected


@pytest.mark.parametrize("seed", range(24))
def test_random_cases_match_quadrature(seed):
    p, df = 2 + seed % 2, [1, 3, 4, 7, 8, 12, 60, 300][seed // 3]
    y, X, *prior = oracles.random_problem(seed, p + df, p, effect=[-1, 1, 4][seed % 3])
    expected = oracles.quadrature_pvalue(y, X, [(1, *prior)])
    test = fabjax.fab_test(y, X, Prior(*prior))
    assert abs(test.pvalue - expected) <= allowed(expected, df)
    if df >= 4:  # Below that the quadrature here is the less accurate of the two.
        assert abs(test.pvalue - expected) <= test.pvalue_error + 1e-5 * expected


@pytest.mark.parametrize("effect", [-4, -1, 1, 6, 12])
@pytest.mark.large
def test_mixtures_match_quadrature(effect):
    y, X, mean, cov, variance = oracles.random_problem(effect + 9, 30, 3, effect)
    parts = [(0.9, mean, cov, variance), (0.1, np.roll(-mean, 1), cov[::-1, ::-1], 1.0)]
    expected = oracles.quadrature_pvalue(y, X, parts)
    test = fabjax.fab_test(y, X, Mixture([Prior(*part[1:]) for part in parts], [0.9, 0.1]))
    assert abs(test.pvalue - expected) <= allowed(expected, 27)


@pytest.mark.large
@pytest.mark.parametrize("effect", [3, 5, 7, 10])
@pytest.mark.parametrize("wide", [False, True])
def test_a_ring_or_a_wide_part_matches_quadrature(effect, wide):
    """The rejected directions are joined, so no sector could hold them."""
    y, X, *_ = oracles.random_problem(effect, 8, 3, 0)
    X = np.linalg.qr(X)[0]
    y = y + effect * X[:, 0]
    second = (np.zeros(3), 300 * np.eye(3)) if wide else (np.zeros(3), np.diag([1.1, 1, 0.05]))
    first = (np.array([2.5, 0, 0]), 0.3 * np.eye(3)) if wide else second
    expected = oracles.quadrature_pvalue(y, X, [(0.9, *first, 1), (0.1, *second, 1)])
    test = fabjax.fab_test(y, X, Mixture([Prior(*first, 1.0), Prior(*second, 1.0)], [0.9, 0.1]))
    assert abs(test.pvalue - expected) <= allowed(expected, 5)


# The first three rows of y, and then the mean and the standard deviations of each part.
EXTREME = {
    "a part near the null": (
        [0.6, 0.5, 0.4], ([0, 0, 0], [0.003, 0.007, 0.02]), ([20, 0, 0], [40, 60, 60]),
    ),
    "a small accepted region": (
        [0.1, 0.1, 0.01], ([0, 0, 0], [4e-4, 0.004, 0.3]), ([2, 0, 0], [6, 8, 30]),
    ),
    "a second cap": ([-2.87, -1.69, -70.29], *[([-4.6, -4.3, 8.8], [0.43, 1.121, 60.826])] * 2),
    "a narrow part beside a wide one": (
        [170, 240, 81], ([170, 240, 80], [1, 0.07, 0.04]), ([0, 270, -160], [70, 50, 40]),
    ),
    "two narrow parts": (
        [0, -500, 600], ([500, 100, 100], [0.003, 0.2, 20]), ([0, -500, 600], [0.01, 0.02, 0.2]),
    ),
}  # fmt: skip


@pytest.mark.large
@pytest.mark.parametrize("case", EXTREME)
def test_extreme_mixtures_match_simulation(case):
    effects, *normals = EXTREME[case]
    y, X = np.r_[effects, np.ones(20)], np.eye(23, 3)
    parts = [(0.5, np.array(mean, float), np.diag(np.square(sd)), 1.0) for mean, sd in normals]
    expected, error = oracles.simulated_pvalue(y, X, parts, from_prior=np.abs(y).max() > 10)
    test = fabjax.fab_test(y, X, Mixture([Prior(*part[1:]) for part in parts], [0.5, 0.5]))
    assert abs(test.pvalue - expected) < 4 * error < 0.06 * expected


@pytest.mark.large
def test_a_mixture_with_more_caps_than_a_meridian_has_cuts():
    y, X = np.array([7.1, 2.0, 1.436, 0, 0, 0]), np.eye(6, 2)
    parts = [
        (0.0844, np.array([63.44, 10.07]), np.zeros((2, 2)), 1.0),
        (0.0703, np.array([-0.11, 0.17]), np.array([[12.49, -3.387], [-3.387, 0.919]]), 1.0),
        (0.8453, np.array([-2.73, -7.57]), np.array([[0.584, 0.247], [0.247, 0.162]]), 1.0),
    ]
    prior = Mixture([Prior(*part[1:]) for part in parts], [part[0] for part in parts])
    expected = oracles.quadrature_pvalue(y, X, parts)
    assert abs(fabjax.fab_test(y, X, prior).pvalue - expected) <= allowed(expected, 4)


@pytest.mark.parametrize("nudge", [0, 1e-9], ids=["closed form", "general route"])
@pytest.mark.parametrize("p", [1, 2, 3, 5, large(20)])
@pytest.mark.parametrize("effect", [1, 10, 25])
def test_the_f_and_cone_tests_far_in_the_tail(p, effect, nudge):
    y, X, mean, cov, _ = oracles.random_problem(p, 60, p, 0)
    y = y + effect * X @ mean / np.linalg.norm(X @ mean)
    priors = {
        oracles.f_pvalue(y, X): Prior(nudge * mean, np.linalg.inv(X.T @ X), 1.0),
        oracles.cone_pvalue(y, X @ mean): Prior(mean, nudge * cov, 1.0),
    }
    for expected, prior in priors.items():
        test = fabjax.fab_test(y, X, prior)
        if not nudge:
            assert test.pvalue == pytest.approx(expected, rel=1e-9, abs=0)
        elif p <= 3:
            assert abs(test.pvalue - expected) <= min(
                allowed(expected, 57), test.pvalue_error + 1e-6 * expected
            )
        else:
            assert abs(test.pvalue - expected) <= 4 * test.pvalue_error <= 4 * 0.05 * expected


def test_fab_tends_to_f_as_gamma_grows():
    y, X, mean, *_ = oracles.random_problem(3, 15, 3)
    found = [
        fabjax.fab_test(y, X, fabjax.g_prior(X, mean, gamma)).pvalue for gamma in (1, 1e2, 1e4, 1e8)
    ]
    gaps = np.abs(np.array(found) / oracles.f_pvalue(y, X) - 1)
    assert (np.diff(gaps) < 0).all()
    assert gaps[-1] < 1e-3


@pytest.mark.large
def test_the_cone_statistic_ignores_the_cov():
    y, X, *prior = oracles.random_problem(4, 15, 1)
    test = fabjax.fab_test(y, X, Prior(*prior), statistic="cone")
    direction = X @ prior[0]
    assert test.pvalue == pytest.approx(oracles.cone_pvalue(y, direction), rel=1e-10)
    assert test.statistic == pytest.approx(
        y @ direction / np.linalg.norm(y) / np.linalg.norm(direction)
    )


def test_a_tiny_pvalue_is_not_rounded_to_zero():
    y, X, mean, cov, _ = oracles.random_problem(5, 400, 3, 0)
    y = y + 100 * X @ mean / np.linalg.norm(X @ mean)
    expected = oracles.cone_pvalue(y, X @ mean)
    assert 0 < expected < 1e-250
    assert fabjax.fab_test(y, X, Prior(mean, 1e-12 * cov, 1.0)).pvalue == pytest.approx(
        expected, rel=1e-3, abs=0
    )


@pytest.mark.large
@pytest.mark.parametrize(("p", "effect"), [(5, 0), (5, 1.5), (20, 0), (20, 2)])
def test_the_rule_matches_full_length_draws_under_a_general_cov(p, effect):
    y, X, *prior = oracles.random_problem(p, 30, p, effect)
    draws = np.random.default_rng(0).normal(size=(20_000, 30))
    expected = (oracles.log_ratio(draws, X, *prior) >= oracles.log_ratio(y, X, *prior)).mean()
    test = fabjax.fab_test(y, X, Prior(*prior))
    assert abs(test.pvalue - expected) < 4 * np.hypot(test.pvalue_error, np.sqrt(expected / 20_000))


@pytest.mark.parametrize("p", [5, large(20)])
def test_the_rules_error_is_honest_far_in_the_tail(p):
    y, X, *prior = oracles.random_problem(1, 80, p, 7)
    tests = [fabjax.fab_test(y, X, Prior(*prior), seed=seed) for seed in range(12)]
    found, errors = np.array([(test.pvalue, test.pvalue_error) for test in tests]).T
    assert found.max() < 1e-10
    assert (errors < 0.05 * found).all()
    assert 0.4 < found.std(ddof=1) / errors.mean() < 2


@pytest.mark.large
@pytest.mark.parametrize(("n", "p"), [(8, 1), (3, 3), (9, 3)])
def test_null_pvalues_are_uniform_under_a_wrong_prior(n, p):
    _, X, mean, cov, _ = oracles.random_problem(6, n, p)
    draws = 7 * np.random.default_rng(n).normal(size=(400, n))
    found = [fabjax.fab_test(y, X, Prior(5 * mean, cov, 0.3)).pvalue for y in draws]
    assert stats.kstest(found, "uniform").pvalue > 0.01


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 30), st.floats(-6, 6))
def test_units_and_rotations_do_not_matter(seed, n, power):
    y, X, mean, cov, variance = oracles.random_problem(seed, n, 3)
    unit, turn = 10.0**power, stats.ortho_group.rvs(n, random_state=seed)
    first = fabjax.fab_test(y, X, Prior(mean, cov, variance))
    second = fabjax.fab_test(
        unit * turn @ y, turn @ X, Prior(unit * mean, unit**2 * cov, unit**2 * variance)
    )
    assert abs(first.pvalue - second.pvalue) <= first.pvalue_error + second.pvalue_error


@pytest.mark.parametrize(("y", "expected"), [(2.0, 0.5), (-2.0, 1.0)])
def test_one_observation(y, expected):
    test = fabjax.fab_test([y], [[1.0]], Prior([1.0], [[1.0]], 1.0))
    assert (test.pvalue, test.status) == (pytest.approx(expected), "single row")
    assert np.isnan(test.f_pvalue)


@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
@pytest.mark.parametrize(("n", "gamma"), [(15, 0.0), (3, 2.0)])
def test_a_constant_statistic_gives_one(n, gamma, method):
    y, X, *_ = oracles.random_problem(7, n, 3)
    prior = Prior(np.zeros(3), gamma * np.linalg.inv(X.T @ X), 1.0)
    X, prior = oracles.widened(X, prior, 3 if method == "auto" else 5)
    assert fabjax.fab_test(y, X, prior, method=method).pvalue == 1


@pytest.mark.parametrize("n", [12, 45])
def test_the_stated_error_bounds_the_true_one_at_rank_two(n):
    """A cov this small leaves the cone test, but not its closed form."""
    prior = Prior([0.8, 0.0], 1e-12 * np.eye(2), 1.0)
    for p in (0.4, 0.1, 0.02, 5e-3, 2e-3, 1e-3, 2e-4, 1e-6):
        y = np.zeros(n)
        y[0], y[2] = stats.t.isf(p, n - 1), np.sqrt(n - 1)
        test = fabjax.fab_test(y, np.eye(n, 2), prior)
        assert abs(test.pvalue - p) <= test.pvalue_error <= 1e-3 * p


@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.large
def test_float32_is_within_a_percent(p):
    checked = 0
    for seed in range(30):
        y, X, *prior = oracles.random_problem(seed, [6, 40, 1000][seed % 3], p, seed % 4)
        expected = fabjax.fab_test(y, X, Prior(*prior)).pvalue
        with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
            found = fabjax.fab_pvalue(y.astype("f4"), X.astype("f4"), Prior(*prior))
        assert found.dtype == np.float32
        if expected > 1e-6:
            assert float(found) == pytest.approx(expected, rel=0.01)
            checked += 1
    assert checked > 20


@pytest.mark.parametrize("p", [3, 5])
def test_a_pvalue_lost_to_rounding_is_bounded_and_not_zero(p):
    for seed in range(4):
        y, X, mean, cov, variance = oracles.random_problem(seed, 8, p, 0)
        test = fabjax.fab_test(y + 1e9 * X @ mean, X, Prior(1e9 * mean, cov, variance))
        assert test.pvalue > 0
        assert test.pvalue_error > 0.1 * test.pvalue


@pytest.mark.parametrize(("df", "target"), [(1, 1e-12), (2, 1e-20), (4, 1e-29), (1, 1e-29)])
def test_a_narrow_rejection_region_is_found_or_bounded(df, target):
    for seed in range(6):
        y, X, mean, cov, _ = oracles.random_problem(seed, 3 + df, 3, 0)
        unit = X @ mean / np.linalg.norm(X @ mean)
        y -= unit * (unit @ y)
        y += unit * stats.t.isf(target, 2 + df) * np.linalg.norm(y) / np.sqrt(2 + df)
        test = fabjax.fab_test(y, X, Prior(mean, 1e-30 * cov, 1.0))
        if (df, target) == (1, 1e-29):
            assert target < test.pvalue < 1e-15
            assert test.pvalue_error > 0.5 * test.pvalue
        else:
            assert abs(test.pvalue - target) <= allowed(target, df)
