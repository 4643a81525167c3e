"""`prior=` on a table."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fabjax
from fabjax import Mixture, Prior
from tests import oracles

DATA = pd.DataFrame(oracles.simulate_table(0, 6))
ASK = ("y ~ x0", DATA, "g", "x0 = 0.5")


def test_a_prior_of_no_spread_gives_one_sided_t_tests_about_the_null():
    """It describes the coefficient itself, so a mean of 0.2 lies below the null of 0.5."""
    means = np.array([[0.2], [0.9], [0.2], [0.9], [np.nan], [0.9]])
    result = fabjax.multigroup_test(*ASK, prior=Prior(means, [[0.0]], 1.0))
    sides = ["less", "greater", "less", "greater", "two-sided", "greater"]
    expected = [
        stats.linregress(rows.x0, rows.y - 0.5 * rows.x0, alternative=side).pvalue
        for (_, rows), side in zip(DATA.groupby("g"), sides, strict=True)
    ]
    np.testing.assert_allclose(result.table.p_fab, expected, rtol=1e-7)
    np.testing.assert_allclose(result.priors.mean, means)
    assert result.table.status[4] == "its prior is missing or too extreme: F-test used"
    assert (result.model, result.holdout, result.notes) == (None, "given prior", ())
    assert "exact only if it was chosen without these responses" in result.summary()


def test_a_results_own_priors_give_its_table_again():
    fitted = fabjax.multigroup_test(*ASK, intervals=True)
    given = fabjax.multigroup_test(*ASK, intervals=True, prior=fitted.priors)
    pd.testing.assert_frame_equal(
        *(each.table.drop(columns="p_fab_error") for each in (given, fitted)), rtol=1e-5
    )
    pd.testing.assert_frame_equal(given.estimates.iloc[:, :4], fitted.estimates.iloc[:, :4])
    # Only the fitted priors are known to have an error of their own.
    assert given.estimates["shrunken_error"].mean() < fitted.estimates["shrunken_error"].mean()
    apart = (given.estimates["shrunken"] - fitted.estimates["shrunken"]).abs()
    assert (apart < fitted.estimates["shrunken_error"] / 2).all()


@pytest.mark.large
def test_one_mixture_for_all_groups():
    parts = [Prior([1.5], [[0.1]], 1.0), Prior([-0.5], [[0.1]], 1.0)]
    result = fabjax.multigroup_test(*ASK, prior=Mixture(parts, [0.7, 0.3]), intervals=True)
    rows = DATA[DATA.g == 2]
    basis = np.linalg.svd(np.ones((12, 1)))[0][:, 1:].T
    y, X = basis @ (rows.y - 0.5 * rows.x0), basis @ rows[["x0"]].to_numpy()
    logs = [oracles.log_ratio(y, X, part.mean - 0.5, part.cov, 1.0) for part in parts]
    assert result.table.log_lr[2] == pytest.approx(np.log(np.exp(logs) @ [0.7, 0.3]))
    assert result.pvalue_at(2, result.table.ci_low[2]) == pytest.approx(0.05, rel=1e-5)
    assert result.prior.priors[0] is parts[0]
    assert result.plot("estimates").axes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": Prior([1, 1], np.eye(2), 1)}, "the hypothesis tests 1: x0"),
        ({"prior": Prior(np.ones((5, 1)), [[1]], 1)}, "5 priors for 6 groups"),
        ({"prior": Prior([1], -np.eye(6)[2, :, None, None], 1)}, "semi-definite .at position 2"),
        ({"prior": "normal"}, "must be a Prior or a Mixture"),
        ({"prior": Prior([1], [[1]], 1), "holdout": 3, "linking": "g"}, "out holdout and linking"),
    ],
)
def test_bad_priors_are_named(options, message):
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.multigroup_test(*ASK, **options)
