import jax
import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax import FoldedNormal, InverseGamma, Prior
from tests import oracles
from tests.oracles import large


def log_p(y, X, prior):
    return fabjax.fab_pvalue(y, X, prior, log=True)


def assert_matches_differences(function, arguments, step=1e-3, tolerance=0.01):
    """Along each leaf's own gradient, and along a random direction of the same length."""
    leaves, structure = jax.tree.flatten(jax.tree.map(np.float64, arguments))

    def of_leaves(leaves):
        return function(*jax.tree.unflatten(structure, leaves))

    rng = np.random.default_rng(0)
    slopes = jax.grad(of_leaves)(leaves)
    for index, (leaf, slope) in enumerate(zip(leaves, slopes, strict=True)):
        length = np.linalg.norm(slope)
        for direction in (np.asarray(slope), rng.normal(size=np.shape(leaf))):
            move = direction / (np.linalg.norm(direction) or 1) * step * np.sqrt(np.mean(leaf**2))
            if move.ndim == 2 and move.shape == move.T.shape and np.allclose(leaf, leaf.T):
                move = (move + move.T) / 2
            up, down = (
                of_leaves([*leaves[:index], leaf + s * move, *leaves[index + 1 :]]) for s in (1, -1)
            )
            assert (
                abs((up - down) / 2 - np.sum(slope * move))
                <= tolerance * length * np.linalg.norm(move) + 1e-12
            )


def problem(seed, n, p, effect=1.0):
    y, X, mean, cov, variance = oracles.random_problem(seed, n, p, effect)
    return y, X, Prior(mean, cov + 0.2 * np.eye(p), variance)


@pytest.mark.oldest
@pytest.mark.parametrize(("n", "p"), [(12, 1), large(15, 3), large(6, 3)])
@pytest.mark.parametrize("effect", [-1, 1, 6])
def test_pvalue_gradients(n, p, effect):
    assert_matches_differences(log_p, problem(n, n, p, effect))


@pytest.mark.large
@pytest.mark.parametrize("case", ["near 1", "no residual df"])
def test_gradients_at_the_edges_against_independent_quadrature(case):
    """At rank 2, where a fine rule over the angle is cheap. A column of zeros shares a program."""
    y, X, prior = problem(3, 5 if case == "near 1" else 2, 2, 0)
    draws = np.random.default_rng(0).normal(size=(500, len(y)))
    if case == "near 1":
        y = draws[np.argsort(oracles.log_ratio(draws, X, prior.mean, prior.cov, prior.variance))[4]]

    def expected(mean):
        parts = (mean, prior.cov, prior.variance)
        if case == "near 1":
            return np.log(oracles.quadrature_pvalue(y, X, [(1, *parts)]))
        angle = np.linspace(0, 2 * np.pi, 3001)
        circle = np.column_stack([np.cos(angle), np.sin(angle)])
        excess = oracles.log_ratio(circle, X, *parts) - oracles.log_ratio(y, X, *parts)
        left, right = excess[:-1], excess[1:]
        return np.log(np.clip(np.maximum(left, right) / np.abs(left - right), 0, 1).mean())

    design, wider = oracles.widened(X, prior, 3)
    *rows, where = oracles.lengthened(15, y, design)
    slopes = jax.grad(lambda data: fabjax.fab_pvalue(*data, where=where, log=True))
    slope = slopes((*rows, jax.tree.map(np.float64, wider)))[2].mean[:2]
    move = 0.01 * np.asarray(slope) / np.linalg.norm(slope)
    difference = (expected(prior.mean + move) - expected(prior.mean - move)) / 2
    assert difference == pytest.approx(float(slope @ move), rel=0.01)


@pytest.mark.parametrize("variance", [InverseGamma(4.0, 3.0), FoldedNormal(0.7, 1.3, 1.0)])
@pytest.mark.large
def test_pvalue_gradients_under_a_variance_model(variance):
    y, X, _ = problem(1, 12, 1, 3)
    assert_matches_differences(log_p, (y, X, Prior([0.5], [[4.0]], variance)))


@pytest.mark.parametrize(("n", "p"), [(12, 1), (15, 3)])
@pytest.mark.large
def test_power_gradients(n, p):
    _, X, prior = problem(2, n, p)
    prior = Prior(prior.mean, prior.cov + 2 * np.eye(p), prior.variance)
    assert_matches_differences(fabjax.power, (X, np.linspace(2, -1, p), 1.3, prior, 0.05))


@pytest.mark.parametrize(("n", "p"), [(12, 1), (15, 3)])
@pytest.mark.large
def test_gradients_in_the_truth_match_the_noncentral_f(n, p):
    """Under a g-prior the test is the F-test, and under another its statistic is only scaled."""
    _, X, prior = problem(2, n, p)
    inverse = np.linalg.inv(X.T @ X)
    beta = 2 * prior.mean / np.linalg.norm(X @ prior.mean)

    def expected(size, spread):
        critical = stats.f.isf(0.05, p, n - p)
        return stats.ncf.sf(critical / (1 + spread), p, n - p, 4 * size**2 / (1 + spread))

    def found(size, spread):
        truth = Prior(size * beta, spread * inverse, 1.0)
        return fabjax.expected_power(X, truth, Prior(0 * beta, inverse, 1.0))

    point = np.array([1.0, 0.7])
    slopes = [(expected(*point + s) - expected(*point - s)) / 2e-4 for s in 1e-4 * np.eye(2)]
    assert np.array(jax.grad(found, (0, 1))(*point)) == pytest.approx(slopes, rel=2e-3)


@pytest.mark.large
def test_critical_value_gradients():
    assert_matches_differences(fabjax.critical_value, (*problem(3, 15, 3)[1:], 0.05))


@pytest.mark.large
def test_sampled_gradients_match_the_f_tests():
    y, X, _ = problem(4, 30, 5, 3)
    prior = Prior(np.full(5, 1e-9), np.linalg.inv(X.T @ X), 1.0)
    expected = [
        np.log(oracles.f_pvalue(y + s, X) / oracles.f_pvalue(y - s, X)) / 2e-5
        for s in 1e-5 * np.eye(30)
    ]

    def slopes(prior, seed):
        return jax.grad(
            lambda *a: fabjax.fab_pvalue(*a, key=jax.random.key(seed), log=True), (0, 2)
        )(y, X, prior)

    np.testing.assert_allclose(slopes(prior, 0)[0], expected, rtol=0.02, atol=1e-6)
    prior = problem(4, 30, 5)[2]
    found = [slopes(prior, seed)[1].mean[0] for seed in range(10)]
    ends = [
        [
            fabjax.fab_test(
                y, X, Prior(prior.mean + s * np.eye(5)[0], prior.cov, prior.variance), seed=seed
            ).pvalue
            for s in (0.1, -0.1)
        ]
        for seed in range(10)
    ]
    differences = -np.diff(np.log(ends))[:, 0] / 0.2
    assert abs(np.mean(found) - differences.mean()) < 4 * np.hypot(
        stats.sem(found), stats.sem(differences)
    )


@pytest.mark.large
def test_gradients_are_finite_at_awkward_points_under_jit_and_vmap():
    y, X, prior = problem(5, 15, 3)
    deficient = np.column_stack([X[:, :2], X[:, 0]])
    cases = [
        (X, fabjax.g_prior(X, 0.0, 1.0)),
        (X, fabjax.g_prior(X, prior.mean, 0.5)),
        (X, Prior(prior.mean, np.zeros((3, 3)), 1.0)),
        (X, Prior(np.zeros(3), np.zeros((3, 3)), 1.0)),
        (np.eye(15, 3), Prior(prior.mean, np.eye(3), 1.0)),
        (deficient, prior),
        (X * [1, 0, 0], prior),
    ]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_p, (0, 1, 2)), (None, 0, 0)))(
        y, *stacked
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    np.testing.assert_allclose(
        np.exp(values), [fabjax.fab_test(y, *case).pvalue for case in cases], rtol=1e-3
    )
    for design, each in cases[:5]:
        arguments = (
            design,
            np.ones(3),
            np.float64(1.3),
            jax.tree.map(np.float64, each),
            np.float64(0.05),
        )
        slopes = jax.grad(lambda arguments: fabjax.power(*arguments))(arguments)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.large
@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize("name", ["fab_pvalue", "critical_value", "power"])
def test_forward_mode_matches_differences_and_reverse_mode(name, p):
    y, X, prior = problem(2, 12, p)
    prior = Prior(prior.mean, prior.cov + 2 * np.eye(p), prior.variance)
    others = {
        "fab_pvalue": lambda scale: (y + scale * X[:, 0], X),
        "critical_value": lambda scale: (scale * X,),
        "power": lambda scale: (X, scale * np.linspace(2, -1, p), 1.3),
    }[name]

    def function(scales):
        moved = Prior(scales[0] * prior.mean, scales[1] * prior.cov, scales[2] * prior.variance)
        return getattr(fabjax, name)(*others(scales[3]), moved)

    point = np.ones(4)
    forward, reverse = np.asarray(jax.jacfwd(function)(point)), jax.value_and_grad(function)
    ends = np.array([[reverse(point + s)[0] for s in step * np.eye(4)] for step in (0.01, -0.01)])
    differences = (ends[0] - ends[1]) / 0.02
    np.testing.assert_allclose(forward, differences, atol=0.01 * np.linalg.norm(forward))
    np.testing.assert_allclose(forward, reverse(point)[1], rtol=1e-8, atol=1e-12)


@pytest.mark.large
def test_forward_mode_through_a_fit_matches_the_closed_form():
    """With balanced groups the fitted mean is the grand mean, so it moves as that does."""
    y, move = np.random.default_rng(0).normal(size=(2, 20, 6)) + np.arange(20)[:, None]
    _, change = jax.jvp(lambda y: fabjax.fit_prior(y, np.ones((20, 6, 1))).mean, (y,), (move,))
    np.testing.assert_allclose(change, [move.mean()], rtol=1e-4)


def test_a_count_refuses_to_be_differentiated():
    y, X, prior = problem(6, 12, 1)
    with pytest.raises(fabjax.InputError, match="no gradient"):
        jax.grad(fabjax.fab_pvalue)(y, X, prior, "monte-carlo", jax.random.key(0))
