"""Derivatives in a weight of 0, priors as pytrees, and batches of nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import fabjax
from fabjax import DiscreteVariance, InputError, InverseGamma, Mixture, Prior
from tests.oracles import large

Y, ONES = np.array([1.2, 0.4, 1.9, 0.7]), np.ones((4, 1))
UP, DOWN = Prior([1.0], [[0.5]], 1.0), Prior([-1.0], [[0.5]], 1.0)
ESTIMATES = np.array([-1.2, -0.7, -1.0, 0.3])


@pytest.mark.large
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_the_likelihoods_derivatives_in_a_weight_of_0_are_the_closed_forms(mode):
    summaries = fabjax.summarise_estimates(ESTIMATES[:, None], np.eye(1))

    def loglik(weight):
        prior = Mixture([UP, DOWN], jnp.stack([1.0, weight]))
        return fabjax.marginal_log_likelihood(summaries, prior).sum()

    ratios = stats.norm.pdf(ESTIMATES, -1, 1.5**0.5) / stats.norm.pdf(ESTIMATES, 1, 1.5**0.5)
    assert mode(loglik)(0.0) == pytest.approx((ratios - 1).sum(), rel=1e-12)
    assert mode(loglik)(0.0) == pytest.approx(7.960, abs=5e-4)
    assert mode(mode(loglik))(0.0) == pytest.approx((1 - ratios**2).sum(), rel=1e-12)


def regression(rank):
    rng = np.random.default_rng(rank)
    X = rng.normal(size=(rank + 9, rank)) / 2
    main = Prior(np.full(rank, 0.3), np.diag(np.linspace(0.5, 1, rank)), 1.0)
    other = Prior(np.resize([-0.6, 0.2], rank), 0.3 * np.eye(rank), 1.5)
    return X @ np.full(rank, 0.7 / rank**0.5) + rng.normal(size=rank + 9), X, main, other


def assert_is_the_limit(function, at=0.0):
    """Compare with the derivative just inside, which takes no special path."""
    both = jax.jit(jax.value_and_grad(function))
    (value, slope), (near_value, near_slope) = np.array([both(at), both(abs(at - 1e-9))])
    assert abs(near_slope) > 1e-3 * abs(near_value)
    assert value == pytest.approx(near_value, rel=1e-3, abs=0)
    assert slope == pytest.approx(near_slope, rel=1e-3, abs=0)


@pytest.mark.parametrize("rank", [1, large(3)])
@pytest.mark.parametrize(
    "name", ["log_likelihood_ratio", large("fab_pvalue"), large("critical_value")]
)
def test_a_weight_of_0_has_the_derivative_of_a_tiny_one(name, rank):
    y, X, main, other = regression(rank)
    data = (X,) if name == "critical_value" else (y, X)
    assert_is_the_limit(
        lambda w: getattr(fabjax, name)(*data, Mixture([main, other], jnp.stack([1 - w, w])))
    )


@pytest.mark.large
def test_a_weight_of_0_at_a_sampled_rank():
    """Each slope has a sampling error, so their means over keys are compared."""
    y, X, main, other = regression(20)

    def pvalue(weight, key):
        mixture = Mixture([main, other], jnp.stack([1 - weight, weight]))
        return fabjax.fab_pvalue(y, X, mixture, key=key)

    slopes, keys = (
        jax.jit(jax.vmap(jax.grad(pvalue), (None, 0))),
        jax.random.split(jax.random.key(0), 16),
    )
    found, near = np.array([slopes(weight, keys) for weight in (0.0, 1e-9)])
    error = np.hypot(stats.sem(found), stats.sem(near))
    assert abs(found.mean() - near.mean()) < 4 * error < 0.2 * near.mean()


@pytest.mark.parametrize("role", ["truth", "prior"])
@pytest.mark.large
def test_power_in_a_weight_of_0(role):
    _, X, main, other = regression(1)

    def power(weight):
        mixture = Mixture([main, other], jnp.stack([1 - weight, weight]))
        return fabjax.expected_power(X, **{"truth": other, "prior": main, role: mixture})

    assert_is_the_limit(power)


@pytest.mark.large
@pytest.mark.parametrize("hedge", [0.0, 1.0])
def test_a_hedge_of_0_or_1(hedge):
    y, X, main, _ = regression(1)
    summaries = fabjax.summarise(y, X)
    assert_is_the_limit(lambda h: fabjax.group_pvalues(summaries, main, hedge=h).log_p_fab, hedge)
    assert_is_the_limit(lambda h: fabjax.fab_pvalue(y, X, fabjax.hedged_prior(X, main, h)), hedge)


@pytest.mark.large
@pytest.mark.parametrize("hedge", [0.0, 0.2])
def test_a_variance_of_weight_0(hedge):
    y, X, main, _ = regression(1)
    summaries = fabjax.summarise(y, X)

    def both(weight):
        prior = Prior(main.mean, main.cov, DiscreteVariance([1.0, 4.0], jnp.stack([1.0, weight])))
        found = fabjax.group_pvalues(summaries, prior, hedge=hedge)
        return found.log_p_fab + fabjax.marginal_log_likelihood(summaries, prior)

    assert_is_the_limit(both)


@pytest.mark.large
def test_a_large_mixture_with_all_its_weight_on_one_part():
    y, X, *_ = regression(1)
    parts = Prior(np.linspace(-1, 1, 20)[:, None], [[0.5]], 1.0)
    assert_is_the_limit(
        lambda w: fabjax.fab_pvalue(y, X, Mixture(parts, jnp.eye(20)[12] + w * (np.arange(20) < 9)))
    )


def test_a_part_of_no_weight_changes_no_value_however_well_it_fits():
    far = Prior([-500.0], [[1.0]], 1.0)
    summaries = fabjax.summarise_estimates([[-500.0]], [[1.0]])
    value, slopes = jax.value_and_grad(
        lambda prior: fabjax.marginal_log_likelihood(summaries, prior).sum()
    )(Mixture([UP, far], [1, 0]))
    assert value == pytest.approx(stats.norm.logpdf(-500, 1, 1.5**0.5), rel=1e-12)
    assert slopes.priors[0].mean[0] == pytest.approx(-501 / 1.5)
    assert 1e100 < slopes.weights[1] < np.inf


PRIORS = [
    Prior([2], [[1]], 3),
    Prior(np.array([2]), jnp.ones((1, 1), int), InverseGamma(4, 3)),
    Prior([2], [[1]], fabjax.FoldedNormal(1, 1, 2)),
    Prior([2], [[1]], fabjax.EmpiricalVariance(np.array([1, 3]))),
    Mixture([UP, Prior([2], [[1]], DiscreteVariance([1, 3], [2, 1]))], [3, 1]),
]


@pytest.mark.parametrize("prior", PRIORS)
def test_a_prior_is_rebuilt_from_any_leaves(prior):
    leaves = jax.tree.leaves(prior)
    for change in (lambda x: (x, x), lambda x: [1, "a"], lambda x: 1, lambda x: object):
        changed = jax.tree.structure(prior).flatten_up_to(jax.tree.map(change, prior))
        assert [type(each) for each in changed] == [type(change(leaf)) for leaf in leaves]
    arrays = jax.tree.map(jnp.atleast_1d, prior)
    steps = [
        optax.sm3(0.1).update(tree, optax.sm3(0.1).init(tree))[0]
        for tree in (arrays, jax.tree.leaves(arrays))
    ]
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(steps[0]), steps[1])


@pytest.mark.large
@pytest.mark.parametrize("prior", PRIORS)
def test_a_prior_of_whole_numbers_has_a_gradient(prior):
    summaries = fabjax.summarise(Y, ONES)
    slopes = jax.grad(lambda each: fabjax.marginal_log_likelihood(summaries, each))(prior)
    assert all(np.isfinite(leaf).all() and leaf.any() for leaf in jax.tree.leaves(slopes))
    if prior is PRIORS[0]:
        assert slopes.mean[0] == pytest.approx((Y.mean() - 2) / (1 + 3 / 4))


@pytest.mark.parametrize(
    "stacked",
    [
        Prior([[1.0], [-1.0]], [[[0.5]], [[0.5]]], [1.0, 1.0]),
        Prior([[1.0], [-1.0]], [[0.5]], 1.0),
        Prior([[1.0], [-1.0]], [[0.5]], DiscreteVariance([[1.0], [1.0]], [1.0])),
        Mixture([Prior([[1.0], [-1.0]], [[0.5]], 1.0)], [1.0]),
    ],
)
def test_a_mixture_takes_its_parts_stacked(stacked):
    density = sum(
        weight * stats.multivariate_normal.pdf(Y, [mean] * 4, np.eye(4) + 0.5)
        for weight, mean in ((0.75, 1), (0.25, -1))
    )
    found = fabjax.marginal_log_likelihood(fabjax.summarise(Y, ONES), Mixture(stacked, [3, 1]))
    assert found == pytest.approx(np.log(density))
    with pytest.raises(InputError, match="3 weights, but 2 priors"):
        Mixture(stacked, [1, 1, 1])


def test_stacked_parts_for_each_group():
    means = np.array([[[1.0], [-1.0]], [[2.0], [0.0]], [[3.0], [1.0]]])
    mixture = Mixture(Prior(means, [[0.5]], 1.0), np.ones((3, 2)))
    assert [part.mean[:, 0].tolist() for part in mixture.priors] == [[1, 2, 3], [-1, 0, 1]]


@pytest.mark.large
@pytest.mark.parametrize("rank", [1, 3, 20])
@pytest.mark.parametrize("shape", [(0,), (2, 0), (0, 2)])
def test_vmap_over_no_entries(rank, shape):
    y, X, prior, _ = regression(rank)
    key = jax.random.key(0)
    for function in (
        lambda scale: fabjax.fab_pvalue(scale * y, X, prior),
        lambda scale: fabjax.fab_pvalue(scale * y, X, prior, "monte-carlo", key),
        lambda scale: fabjax.fab_pvalue(scale * y, X, prior, "permutation", key),
        lambda scale: fabjax.critical_value(X, prior, scale),
        jax.grad(lambda scale: fabjax.power(X, scale * prior.mean, 1.0, prior)),
    ):
        for _ in shape:
            function = jax.vmap(function)
        run = function if (rank, shape) == (1, (0,)) else jax.jit(function).eval_shape
        assert run(jnp.zeros(shape)).shape == shape
