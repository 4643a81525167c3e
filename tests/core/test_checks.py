import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fabjax
from fabjax import FoldedNormal, InputError, InverseGamma, Mixture, Prior
from fabjax.core import checks
from fabjax.core.null.tail import routes_for
from fabjax.core.pvalues import summarise_one

Y, X, PRIOR = np.arange(5.0), np.vander(np.arange(5.0), 2), Prior([1, 0], np.eye(2), 1)


@pytest.mark.parametrize("function", [fabjax.fab_test, fabjax.fab_pvalue])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[:4]}, r"y has shape \(4,\), but X has 5 rows"),
        ({"y": [1, 2, 3, 4, np.inf]}, "y has a missing or infinite value"),
        ({"y": list("abcde")}, "y must hold real numbers"),
        ({"X": np.ones((5, 0))}, "X must have shape"),
        ({"prior": (1, 2, 3)}, "must be a Prior or a Mixture"),
        ({"prior": Prior([1], np.eye(2), 1)}, "mean has shape"),
        ({"prior": Prior([1, 0], np.eye(3), 1)}, "cov has shape"),
        ({"prior": Prior([1, 0], [[1, 2], [2, 1]], 1)}, "not positive semi-definite"),
        ({"prior": Prior([1, 0], [[1e12, 0], [0, -1e-3]], 1)}, "not positive semi-definite"),
        ({"prior": Prior([1, 0], [[1, 0.5], [0, 1]], 1)}, "not symmetric"),
        ({"prior": Prior([1, 0], np.eye(2), 0)}, "one positive number"),
        ({"prior": Prior([1, 0], np.eye(2), InverseGamma(-1, 1))}, "positive shape"),
        ({"prior": Prior([1, 0], np.eye(2), FoldedNormal(0, 1))}, "needs a scale"),
        ({"prior": Mixture([PRIOR, PRIOR], [1, -1])}, "must not be negative"),
        ({"method": "montecarlo"}, "Did you mean 'monte-carlo'"),
        ({"draws": 0}, "draws must be a whole number"),
    ],
)
def test_bad_input_names_its_cause(function, change, message):
    with pytest.raises(InputError, match=message):
        function(**{"y": Y, "X": X, "prior": PRIOR} | change)


@pytest.mark.parametrize("alpha", [0, 1, -0.1, np.nan, "0.05"])
def test_alpha_must_be_a_probability(alpha):
    with pytest.raises(InputError, match="alpha must lie strictly between 0 and 1"):
        fabjax.power(X, [1, 1], 1, PRIOR, alpha)


@pytest.mark.parametrize("method", ["monte-carlo", "permutation"])
def test_counting_needs_a_key(method):
    with pytest.raises(InputError, match="needs a key"):
        fabjax.fab_pvalue(Y, X, PRIOR, method)


def test_the_papers_statistic_needs_a_constant_variance():
    with pytest.raises(InputError, match="Use log_likelihood_ratio"):
        fabjax.fab_statistic(Y, X, Prior([1, 0], np.eye(2), InverseGamma(3, 2)))


def test_a_masked_value_is_missing():
    with pytest.raises(InputError, match="y has a missing"):
        fabjax.fab_test(np.ma.array(Y, mask=Y > 3), X, PRIOR)


@pytest.mark.parametrize("key", [3, np.array(3), np.zeros((2, 2), np.uint32)])
def test_a_key_must_be_one_key(key):
    with pytest.raises(InputError, match="one JAX key"):
        fabjax.fab_pvalue(Y, X, PRIOR, key=key)


def test_the_g_prior_checks_its_input():
    with pytest.raises(InputError, match="mean has shape"):
        fabjax.g_prior(X, [1, 2, 3], 1.0)
    with pytest.raises(InputError, match="X has a missing"):
        fabjax.g_prior(X * np.nan, 0.0, 1.0)


def test_a_variance_model_of_jax_arrays_may_be_closed_over():
    prior = Prior(PRIOR.mean, PRIOR.cov, InverseGamma(jax.numpy.array(3.0), jax.numpy.array(2.0)))
    assert jax.eval_shape(lambda y: fabjax.log_likelihood_ratio(y, X, prior), Y).shape == ()


def test_columns_that_float32_would_merge_get_a_warning():
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="too nearly dependent"):
        fabjax.f_pvalue(Y, np.vander(2010 + Y, 3))


def test_fit_prior_checks_the_rows_that_it_uses():
    with pytest.raises(InputError, match="y has a missing"):
        fabjax.fit_prior(np.full((3, 5), np.nan), np.ones((3, 5, 1)), where=[True, True, False])


@given(st.integers(0, 10**6), st.floats(-8, 0), st.floats(-25, 25), st.sampled_from([2, 9]))
def test_a_route_is_left_out_under_jit_only_if_the_rank_cannot_need_it(seed, apart, scale, rows):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(rows, 1)) + 10**apart * rng.normal(size=(rows, 4))) * 10**scale
    rank = summarise_one(np.zeros(rows, "float32"), X.astype("float32"), None).rank
    found = []
    jax.eval_shape(lambda traced: found.extend(checks.routes_of(traced, X, None)), rank)
    assert set(routes_for(rank)) <= set(found)


def test_a_constant_design_of_full_rank_compiles_one_route():
    def loops(function, *args):
        return str(jax.make_jaxpr(function)(np.arange(4.0), *args)).count("_by_route")

    X, prior = np.eye(4, 2), fabjax.Prior(np.ones(2), np.eye(2), 1.0)
    fewer = loops(lambda y: fabjax.fab_pvalue(y, X, prior))
    assert 0 < fewer < loops(fabjax.fab_pvalue, X, prior)
