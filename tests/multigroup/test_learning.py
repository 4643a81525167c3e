"""A linking model of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fabjax
from fabjax import InputError, InverseGamma, Mixture, Prior

GROUPS, ROWS = 23, 5
rng = np.random.default_rng(0)
W = rng.normal(size=GROUPS)
Y = 1 + W[:, None] + rng.normal(size=(GROUPS, ROWS))


def analyse(learn, y=Y, w=W, **options):
    data = {"g": np.repeat(np.arange(GROUPS), ROWS), "y": y.ravel(), "w": np.repeat(w, ROWS)}
    options = {"linking": "w", "holdout": 5} | options
    return fabjax.multigroup_test("y ~ 1", data, "g", estimator=learn, **options)


def pure(learn, y, holdout=5):
    summaries = fabjax.summarise(y, np.ones((ROWS, 1)))
    return fabjax.held_out_priors(summaries, holdout, W, estimator=learn)


def line(summaries, covariates):
    estimates, w = summaries.effects[:, 0] / summaries.factor[:, 0, 0], covariates[:, 0]
    slope = jnp.cov(w, estimates)[0, 1] / w.var(ddof=1)
    return lambda row: Prior(estimates.mean() + slope * (row - w.mean()), [[0.5]], 1.0)


def plain_line(summaries, covariates):
    fit = stats.linregress(covariates[:, 0], summaries.effects[:, 0] / summaries.factor[:, 0, 0])
    return lambda row: Prior([fit.intercept + fit.slope * float(row[0])], [[0.5]], 1)


def expected_means(y, folds=5):
    others = [np.arange(GROUPS) % folds != g % folds for g in range(GROUPS)]
    return [
        np.polyval(np.polyfit(W[o], y[o].mean(1), 1), w) for o, w in zip(others, W, strict=True)
    ]


@pytest.mark.parametrize("learn", [line, plain_line])
@pytest.mark.large
def test_each_prior_is_learnt_from_the_other_folds(learn):
    result = analyse(learn, hypothesis="Intercept = 2")
    np.testing.assert_allclose(result.priors.mean[:, 0], expected_means(Y))
    given = fabjax.group_pvalues(result.summaries, pure(learn, Y - 2))
    np.testing.assert_allclose(result.table.p_fab, given.p_fab, rtol=1e-9)
    assert (
        f"your function {learn.__name__}" in " ".join(result.summary().split())
        and result.model is None
    )


@pytest.mark.large
@pytest.mark.parametrize(("holdout", "folds"), [(5, 5), ("loo", GROUPS)])
def test_it_works_under_jit_vmap_and_grad(holdout, folds):
    def means(y):
        return pure(line, y, holdout).mean[:, 0]

    found = jax.jit(jax.vmap(means))(np.stack([Y, Y**2]))
    np.testing.assert_allclose(found, [expected_means(y, folds) for y in (Y, Y**2)])
    gradient = jax.jit(jax.grad(lambda y: means(y)[3]))(Y)
    assert (gradient.any(1) == (np.arange(GROUPS) % folds != 3)).all()
    assert gradient.sum() == pytest.approx(1)


@pytest.mark.parametrize("responses", [0.0, 1e200, np.nan])
@pytest.mark.parametrize("run", [analyse, pure])
def test_nothing_that_it_is_shown_depends_on_the_held_out_responses(run, responses):
    def shown(y):
        seen = []

        def spy(*arguments):
            seen.append([np.array(leaf) for leaf in jax.tree.leaves(arguments)])
            return lambda row: Prior([1.0], [[1.0]], 1.0)

        run(spy, y)
        return seen

    before, after = shown(Y), shown(np.where(np.arange(GROUPS)[:, None] == 7, responses, Y))
    assert [len(each[0]) for each in before] == [18, 18, 18, 19, 19]
    np.testing.assert_equal(after[2], before[2])


@pytest.mark.large
def test_folds_may_return_priors_of_different_forms():
    up, down = Prior([2.0], [[1.0]], 1.0), Prior([-1.0], [[0.0]], InverseGamma(3.0, 2.0))
    forms = {18: up, 19: Mixture([up, down], [3, 1])}
    result = analyse(lambda summaries, _: lambda row: forms[len(summaries.n)])
    for group, prior in ((0, up), (3, forms[19])):
        expected = fabjax.log_likelihood_ratio(Y[group], np.ones((ROWS, 1)), prior)
        assert result.table.log_lr[group] == pytest.approx(expected)


def test_a_group_that_lacks_a_covariate_gets_the_f_test():
    table = analyse(plain_line, w=np.where(np.arange(GROUPS) == 2, np.nan, W)).table
    assert table.status.to_dict() == dict.fromkeys(range(GROUPS), "ok") | {
        2: "missing covariate: F-test used"
    }


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: Prior([1], [[1]], 1), "must return a function"),
        (lambda: lambda row: 3.0, "must be a Prior or a Mixture"),
        (lambda: lambda row: Prior([1, 2], np.eye(2), 1), r"mean has shape \(2,\)"),
        (lambda: lambda row: Prior(row * np.nan, [[1]], 1), "missing"),
        (lambda: lambda row: Prior(row, -(row[None] ** 2), 1), "not positive semi-definite"),
    ],
)
@pytest.mark.parametrize("run", [analyse, pure])
def test_an_error_names_the_function_and_the_fold(run, wrong, message):
    def mine(summaries, covariates):
        return wrong() if len(covariates) == 19 else line(summaries, covariates)

    with pytest.raises(InputError, match=f"estimator mine failed in fold 4 of 5: .*{message}"):
        run(mine, Y)


def test_under_jit_a_prior_that_is_not_proper_becomes_nan():
    def signed(summaries, covariates):
        return lambda row: Prior(row, row[None], 1.0)

    assert (np.isnan(jax.jit(lambda y: pure(signed, y).mean)(Y)[:, 0]) == (W < 0)).all()
    with pytest.raises(InputError, match="plain_line failed in fold 1"):
        jax.jit(lambda y: pure(plain_line, y))(Y)


@pytest.mark.large
def test_a_sweep_takes_it_and_knows_it_again(tmp_path):
    def aim(sign, cov=0.1):
        def learn(summaries, covariates):
            assert len(summaries.n) == 8 and covariates.shape == (8, 0)
            mean = (summaries.effects[:, 0] / summaries.factor[:, 0, 0]).mean()
            return lambda row: Prior([sign * mean], [[cov + 0 * mean]], 1.0)

        return learn

    grid = {"groups": 12, "n": 6, "p": 1, "null_share": 0.25, "wild_share": 0.0}
    spec = {"kind": "multigroup", "replicates": 200, "holdout": 3, "draws": 999, "grid": grid}
    table = fabjax.sweep(spec, tmp_path, estimator=aim(1))
    assert (abs(table.level - 0.05) < 3 * table.level_error).all()
    assert table.power[1] > table.power[0] + 0.08
    pd.testing.assert_frame_equal(fabjax.sweep(spec | {"estimator": aim(1)}, tmp_path), table)
    with pytest.raises(InputError, match="differs in learner"):
        fabjax.sweep(spec, tmp_path, estimator=aim(-1))
    with pytest.raises(InputError, match=r"learn failed in fold 1 of 3.*semi-definite"):
        fabjax.sweep(spec, estimator=aim(1, -0.01))
