"""A user's statistic, variance model and estimator, against fabjax's own and against scipy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax import DiscreteVariance, Prior, Status, Summaries
from tests import oracles

KEY = jax.random.key(0)


def along_the_mean(summaries, prior):
    """The cone test."""
    return summaries.effects @ summaries.factor @ prior.mean


def with_odd_groups(size):
    """The ranks are full, 1, full with no residuals, and 0. The last group's responses are huge."""
    rng, rank = np.random.default_rng(size), np.array([size, 1, size, 0, size])
    used, n = np.arange(size) < rank[:, None], np.array([size + 4, 2, size, 3, size + 9])
    units = np.array([1, 1, 1, 1, 1e6])
    effects = rng.normal(size=(5, size)) * used * units[:, None]
    factor = rng.normal(size=(5, size, size)) * used[:, :, None]
    return Summaries(factor, effects, (n - rank) * units**2, n, rank)


@pytest.mark.large
@pytest.mark.parametrize("size", [3, 20])
def test_a_statistic_has_its_exact_pvalue(size):
    summaries, prior = with_odd_groups(size), Prior(np.ones(size), np.eye(size), 1.0)
    found = fabjax.group_pvalues(summaries, prior, statistic=along_the_mean, key=KEY, draws=40_500)
    for group in (0, 1, 2, 4):
        factor, z, rss, n = (field[group] for field in summaries[:4])
        aim = factor @ prior.mean
        cosine = z @ aim / np.sqrt((z @ z + rss) * (aim @ aim))
        expected = stats.t.sf(cosine * np.sqrt((n - 1) / (1 - cosine**2)), n - 1)
        assert abs(found.p_fab[group] - expected) < 4 * found.p_fab_error[group] < 0.011
    assert found.status.tolist() == [0, 0, Status.NO_RESIDUAL_DF, Status.NOTHING_TO_TEST, 0]


@pytest.mark.large
def test_a_statistic_cannot_see_the_scale_and_its_nans_are_safe():
    summaries, prior = with_odd_groups(3), Prior(np.ones(3), np.eye(3), 1.0)

    def test(statistic, summaries=summaries):
        return fabjax.group_pvalues(summaries, prior, statistic=statistic, key=KEY, draws=999)

    assert (
        test(lambda s, _: s.effects @ s.effects + s.rss).p_fab[np.array([0, 1, 2, 4])] == 1
    ).all()
    signs = np.sign(summaries.effects[:, 0])
    found = test(lambda s, _: jnp.log(s.effects[:, None][0, 0]))
    assert (np.isnan(found.p_fab) == (signs <= 0)).all() and (found.p_fab[signs > 0] > 0.45).all()
    assert (found.status[signs < 0] == Status.NOT_FINITE).all() and np.isfinite(found.p_f[0])

    def tilted(sign):  # The statistic closes over a traced value.
        return test(lambda s, prior: sign * along_the_mean(s, prior)).p_fab[0]

    assert jax.jit(jax.vmap(tilted))(np.array([1.0, -1.0])).sum() == pytest.approx(1.001)
    with pytest.raises(fabjax.InputError, match="no gradient"):
        jax.grad(lambda rss: test(along_the_mean, summaries._replace(rss=rss)).p_fab[0])(
            summaries.rss
        )
    for message, bad in {
        "one number": lambda s, _: s.effects,
        "trace": lambda s, _: float(s.rss),
    }.items():
        with pytest.raises(fabjax.InputError, match=message):
            test(bad)


def test_options_that_cannot_go_with_a_statistic_are_refused():
    data = oracles.simulate_table(0)
    for message, options in {
        "leave out hedge": {"hedge": 0.1},
        "not by permutation": {"method": "permutation"},
        "intervals invert": {"intervals": True},
    }.items():
        with pytest.raises(fabjax.InputError, match=message):
            fabjax.multigroup_test("y ~ x0", data, "g", statistic=along_the_mean, **options)
    with pytest.raises(fabjax.InputError, match="needs a key"):
        fabjax.group_pvalues(with_odd_groups(3), None, statistic=along_the_mean)


@pytest.mark.large
def test_tables_give_a_statistic_the_datas_units_and_trace_it_afresh():
    data = oracles.simulate_table(0, 30, 8, (0.5, 0.2))
    data["x1"] = 1e3 * data["x1"]
    question, sign = ("y ~ x0 + x1", data, "g", "x0 = 0.1, x1 = 0"), [1]

    def first_column(summaries, prior):
        return sign[0] * summaries.effects @ summaries.factor[:, 0] * jnp.sign(prior.mean[0] - 0.1)

    result = fabjax.multigroup_test(*question, statistic=first_column, draws=20_000)
    fixed = fabjax.multigroup_test(*question, statistic="cone", prior=Prior([1.1, 0], np.eye(2), 1))
    assert (abs(result.table.p_fab - fixed.table.p_fab) < 4 * result.table.p_fab_error + 1e-4).all()
    assert "your function first_column" in " ".join(result.summary().split())
    sign[0] = -1
    again = fabjax.multigroup_test(*question, statistic=first_column, draws=20_000)
    np.testing.assert_allclose(again.table.p_fab + result.table.p_fab, 1, atol=1e-4)
    for call in (lambda: result.pvalue_at(0, [0, 0]), lambda: result.influence(0)):
        with pytest.raises(fabjax.InputError, match="not your own statistic"):
            call()

    trials = {"b": [0.5, -0.3, 0.9, 0.4], "se": [0.3, 0.2, 0.4, 0.3]}
    table = fabjax.estimates_test(trials, "b", "se", statistic=lambda s, _: s.effects[0] ** 2).table
    assert (abs(table.p_fab - table.p_f) < 4 * table.p_fab_error).all()


@dataclasses.dataclass(frozen=True)
class Either(fabjax.VarianceModel):
    low: float
    high: float

    def nodes(self):
        return jnp.array([self.low, self.high]), jnp.log(jnp.array([0.75, 0.25]))

    @classmethod
    def from_residuals(cls, rss, residual_df, included):
        pooled = rss.sum() / residual_df.sum()  # This would leak if held-out groups were shown.
        return cls(pooled / 2, 2.5 * pooled)


def test_a_variance_model_is_checked():
    @dataclasses.dataclass(frozen=True)
    class Unnormalised(Either):
        def nodes(self):
            return jnp.array([self.low, self.high]), jnp.zeros(2)

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Registered(Either):
        pass

    @dataclasses.dataclass(frozen=True)
    class Counted(Either):
        count: int = dataclasses.field(default=2, metadata={"static": True})

    assert repr(jax.tree.map(lambda leaf: 2 * leaf, Counted(1, 2))).endswith("4.0, count=2)")

    class Plain(fabjax.VarianceModel):
        nodes = None

    assert jax.tree.leaves([Either(1, 2), Registered(3, 4)]) == [1.0, 2.0, 3.0, 4.0]
    for model in (Unnormalised(1, 2), Either(np.array([1, -1, 1, 1, 1]), 2)):
        with pytest.raises(fabjax.InputError, match="positive variances, and weights that sum"):
            fabjax.posterior(with_odd_groups(3), Prior(np.zeros(3), np.eye(3), model))
    with pytest.raises(fabjax.InputError, match="must be a dataclass"):
        Plain()


@pytest.mark.large
def test_a_variance_model_is_fitted_held_out_tested_saved_and_drawn(tmp_path):
    question = "y ~ x0", oracles.simulate_table(0, 30, 7, (0.5,)), "g"
    result = fabjax.multigroup_test(*question, variances=Either)
    rss, priors = result.summaries.rss, result.priors
    np.testing.assert_allclose(priors.variance.low, (rss.sum() - rss) / (29 * 5) / 2)
    values = np.column_stack([priors.variance.low, priors.variance.high])
    same = Prior(priors.mean, priors.cov, DiscreteVariance(values, [0.75, 0.25]))
    expected = fabjax.multigroup_test(*question, prior=same).table.p_fab
    np.testing.assert_allclose(result.table.p_fab, expected, rtol=1e-7)
    assert "Either(low=" in result.summary() and result.plot("variances").axes
    result.model.save(tmp_path / "model.json")
    saved = fabjax.load_linking_model(tmp_path / "model.json")
    np.testing.assert_allclose(*(m.test(question[1]).table.p_fab for m in (saved, result.model)))
    free, rebuild = fabjax.unconstrain(result.prior)
    assert rebuild(free).variance.high == pytest.approx(result.prior.variance.high)
    with pytest.raises(fabjax.InputError, match="method scaled"):
        fabjax.multigroup_test(*question, variances=Either, variance_inflation=2)


@pytest.mark.large
def test_an_estimator_can_start_from_our_fit():
    def learn(summaries, covariates):
        prior = fabjax.fit_prior(summaries)
        return lambda row: prior

    data = oracles.simulate_table(0, 12, 7)
    y, X = data["y"].reshape(12, 7), data["x0"].reshape(12, 7, 1)
    summaries = fabjax.summarise(y, X, nuisance=np.ones((7, 1)))
    expected = fabjax.held_out_priors(summaries, 3)
    found = jax.jit(lambda each: fabjax.held_out_priors(each, 3, estimator=learn))(summaries)
    np.testing.assert_allclose(found.cov, expected.cov, rtol=1e-4)
    others = np.arange(12) % 3 > 0
    for prior in (
        fabjax.fit_prior(summaries, where=others),
        fabjax.fit_prior(y, X, others, nuisance=np.ones((7, 1))),
    ):
        np.testing.assert_allclose(prior.cov, expected.cov[0], rtol=1e-4)
    with pytest.raises(fabjax.InputError, match="leave out X"):
        fabjax.fit_prior(summaries, X)


@pytest.mark.large
def test_a_sweeps_arms_take_a_statistic_of_summaries_and_a_variance_model():
    spec = {
        "kind": "multigroup",
        "replicates": 30,
        "grid": {"groups": 12, "n": 6, "p": 2},
        "holdout": 3,
    }
    arms = {
        "mine": {"statistic": along_the_mean, "draws": 7999}, "cone": {"statistic": "cone"},
        "fitted": {"variances": Either}, "given": {"variances": Either(0.5, 2.5)},
    }  # fmt: skip
    of_rows = {"rows": lambda u, X, prior: u @ X @ prior.mean}
    power = fabjax.sweep(spec, arms=arms, statistics=of_rows).set_index("test").power
    assert (
        abs(power["mine"] - power["cone"]) < 0.02 and abs(power["fitted"] - power["given"]) < 0.03
    )
    assert abs(power["rows"] - power["cone"]) < 0.02
    with pytest.raises(fabjax.InputError, match="was NaN"):
        fabjax.sweep(
            spec, arms={"bad": {"statistic": lambda s, _: jnp.log(s.effects[0]), "holdout": 3}}
        )
