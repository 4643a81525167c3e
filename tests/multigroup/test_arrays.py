"""The pure procedure, against the tables and the answers that those are held to."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fabjax
from experiments import els_data
from fabjax import InverseGamma, Mixture, Prior, Status
from tests import oracles

HSB = ("math ~ ses + minority + male", "school", "minority + male")
GROUPS, COLUMNS = 751, 3
"""Those of ELS. HSB gets empty groups and an empty column, so that one program serves both."""


@functools.partial(jax.jit, static_argnames="width")
def _procedure(summaries, width):
    priors = fabjax.held_out_priors(summaries, batch_size=width)
    return priors, fabjax.group_pvalues(summaries, priors, batch_size=width)


def procedure(summaries, wide=False):
    def pad(leaf):
        sizes = zip((GROUPS, COLUMNS, COLUMNS), leaf.shape, strict=False)
        return np.pad(leaf, [(0, wanted - size) for wanted, size in sizes])

    found = _procedure(jax.tree.map(pad, summaries), GROUPS if wide else None)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(summaries.n)], found)


@pytest.fixture(scope="module")
def hsb_rows(hsb):
    numbers = hsb.assign(minority=hsb.minority.isin(["Yes", 1]), male=hsb.sex == "Male")
    return els_data.padded_rows(numbers.astype({"minority": float, "male": float}), *HSB)


@pytest.fixture(scope="module", params=["HSB", "ELS"])
def schools(request, shared):
    if request.param == "HSB":
        return request.getfixturevalue("hsb_rows"), request.getfixturevalue("hsb_result")
    question = els_data.question(shared("data/els2002.csv").parent)
    return els_data.padded_rows(question[1]), fabjax.multigroup_test(*question)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.large
def test_real_schools_get_the_tables_pvalues(schools, wide):
    rows, result = schools
    table = result.table
    for summaries in [fabjax.summarise(*rows)] + [result.summaries] * (not wide):
        found = procedure(summaries, wide)[1]
        assert (np.isnan(found.p_fab) == table.p_fab.isna()).all()
        tested = table.p_fab.notna()
        assert (np.abs(found.p_fab - table.p_fab) <= table.p_fab_error)[tested].all()
        for errors in (found.p_fab_error, table.p_fab_error):
            assert ((errors >= 0) & (errors < 0.02 * table.p_fab))[tested].all()
        np.testing.assert_allclose(found.p_f, table.p_f, rtol=1e-9)
        np.testing.assert_allclose(found.log_lr, table.log_lr, atol=1e-5)
        np.testing.assert_allclose(np.exp(found.log_p_fab), found.p_fab, rtol=1e-12)


@pytest.mark.large
def test_real_schools_in_float32(schools):
    rows, result = schools
    with jax.enable_x64(False):
        priors, found = procedure(fabjax.summarise(*rows))
    assert {leaf.dtype.name for leaf in jax.tree.leaves((priors, found[:5]))} == {"float32"}
    shown = ~(result.table.p_fab <= 1e-6).to_numpy()
    np.testing.assert_allclose(found.p_fab[shown], result.table.p_fab[shown], rtol=0.02)


def test_float32_invents_no_perfect_fit_and_loses_no_rank_in_silence():
    y, years = np.array([10_000, 10_001, 10_002.01]), np.arange(2000.0, 2011)
    with jax.enable_x64(False):
        offset = fabjax.summarise(y, np.arange(3.0)[:, None], nuisance=np.ones((3, 1)))
        exact = fabjax.summarise(0.3 * np.arange(3), np.arange(3.0)[:, None], None, np.ones((3, 1)))
        with pytest.warns(RuntimeWarning, match="too nearly dependent for float32"):
            fabjax.summarise(years, years[:, None] ** 2, nuisance=years[:, None] ** [0, 1])
    assert float(offset.rss) == pytest.approx(0.01**2 / 6, rel=0.5)
    assert exact.rss == 0


@pytest.mark.large
def test_singular_float32_priors_pass_the_check_of_a_cov():
    with jax.enable_x64(False):
        for rng in map(np.random.default_rng, range(30)):
            X = rng.normal(size=(20, 10, 2))
            y = X[..., 0] * rng.normal(size=(20, 1)) + X[..., 1] + rng.normal(size=(20, 10))
            summaries = fabjax.summarise(y, X * [1, 1e-3])
            found = fabjax.marginal_log_likelihood(summaries, fabjax.held_out_priors(summaries))
            assert np.isfinite(found).all()


def test_the_marginal_likelihood_is_lme4s_and_has_a_hessian(hsb_result):
    def total(prior):
        return fabjax.marginal_log_likelihood(hsb_result.summaries, prior).sum()

    assert total(hsb_result.prior) == pytest.approx(-22004.3250755, abs=1e-4)
    hessian = jax.jit(jax.hessian(total))(hsb_result.prior)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(hessian))
    assert (np.linalg.eigvalsh(hessian.mean.mean) < 0).all()


def test_the_marginal_likelihood_of_a_mixture_with_a_variance_model():
    y, X, mean, cov, variance = oracles.random_problem(0, 7, 2)
    prior = Mixture([Prior(mean, cov, variance), Prior(-mean, 0 * cov, InverseGamma(3, 2))], [1, 3])
    normal = stats.multivariate_normal(X @ mean, X @ cov @ X.T + variance * np.eye(7))
    student = stats.multivariate_t(-X @ mean, 2 / 3 * np.eye(7), 6)
    expected = np.log(normal.pdf(y) / 4 + 3 * student.pdf(y) / 4)
    found = fabjax.marginal_log_likelihood(fabjax.summarise(y, X), prior)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.large
def test_a_groups_responses_never_reach_its_prior(hsb_rows, wide):
    y, *rest = hsb_rows

    def own_prior(responses):
        changed = np.where(np.arange(160)[:, None] == 7, responses, y)
        priors = procedure(fabjax.summarise(changed, *rest), wide)[0]
        return np.concatenate([np.ravel(leaf[7]) for leaf in jax.tree.leaves(priors)])

    expected = own_prior(y)
    for responses in [-3 * y] if wide else [-1e9 * y, 0.0, np.nan]:
        np.testing.assert_array_equal(own_prior(responses), expected)


@pytest.mark.large
def test_odd_groups_get_a_status_and_spoil_no_other(hsb_rows):
    y, X, where, nuisance = (each.copy() for each in hsb_rows)
    where[0], y[1], y[2, 0], where[3, 3:] = False, 5.0, np.nan, False
    X[3, :3], y[4] = np.eye(3, 2), X[4].sum(1)
    nuisance[3, :, 1] = 0
    found = procedure(fabjax.summarise(y, X, where, nuisance))[1]
    expected = "NOTHING_TO_TEST CONSTANT_RESPONSE NOT_FINITE NO_RESIDUAL_DF PERFECT_FIT OK"
    assert [Status(code).name for code in found.status[:6].tolist()] == expected.split()
    assert (np.isnan(found.p_fab) == (found.status >= Status.NOTHING_TO_TEST.value)).all()
    where[2] = False
    without = procedure(fabjax.summarise(y, X, where, nuisance))[1]
    np.testing.assert_allclose(found.p_fab, without.p_fab, rtol=1e-5)


@pytest.mark.parametrize(
    ("fitting", "testing"),
    [
        ({"holdout": 4}, {"statistic": "afab", "method": "monte-carlo", "hedge": 0.1}),
        ({"estimator": "moments-unequal", "variances": "empirical"}, {"method": "permutation"}),
    ],
)
@pytest.mark.large
def test_options_mean_what_they_mean_for_a_table(fitting, testing):
    data = pd.DataFrame(oracles.simulate_table(1, noise=np.geomspace(0.5, 2, 40)))
    data = data.assign(year=2000.0 + data.g % 7).drop(index=range(0, 200, 5))
    linking = None if "estimator" in fitting else "year"
    table = fabjax.multigroup_test(
        "y ~ x0", data, "g", linking=linking, draws=4000, **fitting, **testing
    ).table

    def run(y, *rest):
        summaries = fabjax.summarise(y, *rest, keep_rows=True)
        years = linking and data.groupby("g").year.first().to_numpy()
        priors = fabjax.held_out_priors(summaries, covariates=years, **fitting)
        return fabjax.group_pvalues(summaries, priors, key=jax.random.key(1), draws=4000, **testing)

    y, *rest = els_data.padded_rows(data, "y ~ x0", "g", "x0")
    found = jax.jit(jax.vmap(run, (0, None, None, None)))(np.stack([y, 3 * y]), *rest)
    np.testing.assert_allclose(found.log_lr, [table.log_lr] * 2, atol=1e-4)
    allowed = 4 * (found.p_fab_error + table.p_fab_error.to_numpy())
    assert (np.abs(found.p_fab - table.p_fab.to_numpy()) <= allowed).all()


ONES = np.ones((5, 4, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, s: fabjax.summarise(y[:, :3], ONES), r"X needs shape \(5, 3, columns\)"),
        (lambda y, s: fabjax.summarise(y, ONES, y[:3] > 0), r"where has shape \(3, 4\)"),
        (lambda y, s: fabjax.summarise(y, ONES, None, ONES[:2]), "nuisance needs shape"),
        (lambda y, s: fabjax.held_out_priors(s, covariates=y[:4]), "a row for each of 5 groups"),
        (lambda y, s: fabjax.held_out_priors(s, batch_size=0), "batch_size"),
        (lambda y, s: fabjax.held_out_priors(y), "must come from summarise"),
        (lambda y, s: fabjax.group_pvalues(s, Prior(y[:3, :2], np.eye(2), 1)), "3 priors for 5"),
        (lambda y, s: fabjax.group_pvalues(s, Prior(y[0, :3], np.eye(3), 1)), "of 2 tested"),
        (lambda y, s: fabjax.marginal_log_likelihood(s, Prior(y[0, :2], y, 1)), "cov has shape"),
        (lambda y, s: fabjax.group_pvalues(s, None, "permutation", jax.random.key(0)), "keep_rows"),
        (lambda y, s: fabjax.f_pvalue(y[0], ONES[0], where=y[0, :3] > 0), "where has shape"),
    ],
)
def test_bad_input_is_named_when_traced(call, message):
    with pytest.raises(fabjax.InputError, match=message):
        jax.jit(lambda y: call(y, fabjax.summarise(y, ONES))).trace(ONES[..., 0])
