"""With `nuisance=`, a function of one regression is that function of the projected regression."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import fabjax
from fabjax import Prior
from tests import oracles

FUNCTIONS = {
    "f_pvalue": lambda y, X, prior, **rest: fabjax.f_pvalue(y, X, **rest),
    "g_prior": lambda y, X, prior, **rest: fabjax.g_prior(X, 0.0, 2.0, **rest).cov,
    "fab_pvalue": fabjax.fab_pvalue,
    "fab_statistic": fabjax.fab_statistic,
    "log_likelihood_ratio": fabjax.log_likelihood_ratio,
    "hedged_prior": lambda y, X, prior, **rest: fabjax.hedged_prior(X, prior, **rest).priors[1].cov,
    "critical_value": lambda y, X, prior, **rest: fabjax.critical_value(X, prior, **rest),
    "power": lambda y, X, prior, **rest: fabjax.power(X, prior.mean, 1.0, prior, **rest),
    "expected_power": lambda y, X, prior, **rest: fabjax.expected_power(X, prior, prior, **rest),
    "f_power": lambda y, X, prior, **rest: fabjax.f_power(X, prior.mean, 1.0, **rest),
    "cone_power": lambda y, X, prior, **rest: fabjax.cone_power(X, prior.mean, 1.0, [1.0], **rest),
}


@pytest.mark.large
@pytest.mark.parametrize("name", FUNCTIONS)
def test_nuisance_columns_are_projected_out(name):
    y, X, *prior = oracles.random_problem(0, 10, 1)
    function, prior, where = FUNCTIONS[name], Prior(*prior), np.arange(10) < 9
    others = np.column_stack([np.ones(10), np.arange(10), 3 - np.arange(10)])
    across = linalg.null_space(others[:9].T).T
    others[9] = np.nan
    expected = function(across @ y[:9], across @ X[:9], prior)
    np.testing.assert_allclose(function(y, X, prior, where=where, nuisance=others), expected, 1e-7)


def test_nuisance_needs_the_designs_rows():
    with pytest.raises(fabjax.InputError, match="nuisance has 2 rows, but X has 3"):
        fabjax.f_pvalue([1.0, 2, 4], [0.0, 1, 2], nuisance=[1.0, 1])


@pytest.mark.large
def test_under_jit_a_nuisance_term_may_lower_the_rank():
    y, X, *prior = oracles.random_problem(1, 9, 2)
    prior = Prior(*prior)
    found = jax.jit(lambda y: fabjax.fab_pvalue(y, X, prior, nuisance=X[:, 0]))(y)
    assert found == pytest.approx(fabjax.fab_test(y, X, prior, X[:, 0]).pvalue, rel=1e-7)


@pytest.mark.large
@pytest.mark.parametrize("rows", [2, 4, 7])
def test_the_likelihood_ratio_is_a_martingale_as_rows_arrive(rows):
    """Under the null, given the direction of the residuals, the next recursive residual
    over their root mean square has a t distribution. The ratio's mean over it is the last ratio."""
    y, X, *prior = oracles.random_problem(rows, 8, 3)
    others = np.column_stack([np.ones(8), np.cos(np.arange(8))])[:, : 1 + (rows > 2)]
    prior, df = Prior(*prior), rows - others.shape[1]
    inverse = np.linalg.pinv(others[:rows])
    residuals = y[:rows] - others[:rows] @ inverse @ y[:rows]
    scale = np.sqrt(residuals @ residuals / df * (1 + ((others[rows] @ inverse) ** 2).sum()))
    angles, weights = np.polynomial.legendre.leggauss(300)
    t = np.tan(angles * np.pi / 2)
    weights *= stats.t.pdf(t, df) * (1 + t**2) * np.pi / 2
    ys = np.tile(y, (301, 1))
    ys[1:, rows] = others[rows] @ inverse @ y[:rows] + scale * t
    where = np.arange(8) < rows + (np.arange(301) > 0)[:, None]
    others = np.pad(others, [(0, 0), (0, 2 - others.shape[1])])
    ratios = np.exp(_log_ratios(ys, X, prior, where, others))
    assert weights @ ratios[1:] == pytest.approx(ratios[0], rel=1e-7)


@jax.jit
def _log_ratios(ys, X, prior, where, others):
    def one(y, rows):
        return fabjax.log_likelihood_ratio(y, X, prior, where=rows, nuisance=others)

    return jax.vmap(one)(ys, where)
