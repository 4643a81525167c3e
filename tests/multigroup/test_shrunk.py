"""The shrunken cov, against the same recipe in NumPy for balanced groups, and by its properties."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import fabjax
from fabjax import Summaries
from fabjax.backend.device import as_accelerator
from tests import oracles

GROUPS, SIZE = 40, 5


def draw(seed, rows, groups=GROUPS, size=SIZE, sd=(3, 1), noise=1.0, balanced=False):
    """Summaries of random designs with these rows. The effects have two strong directions."""
    rng, rows = np.random.default_rng(seed), np.broadcast_to(rows, groups)
    rank, factor = np.minimum(rows, size), np.tile(np.eye(size), (groups, 1, 1))
    for group in () if balanced else range(groups):
        own = np.linalg.qr(rng.normal(size=(rows[group], size)), mode="r") / rows.mean() ** 0.5
        factor[group] = np.pad(own, [(0, size - rank[group]), (0, 0)])
    theta = 1 + np.pad(sd, (0, size - len(sd)), constant_values=0) * rng.normal(size=(groups, size))
    errors = rng.normal(size=(groups, size)) * (np.arange(size) < rank[:, None])
    effects = np.einsum("gkp,gp->gk", factor, theta) + errors * np.reshape(noise, (-1, 1))
    rss = rng.chisquare(np.maximum(rows - rank, 1)) * (rows > rank) * noise**2
    return Summaries(factor, effects, rss, rows, rank)


def held_out(summaries, **options):
    priors = fabjax.held_out_priors(summaries, covariance="shrunk", **options)
    return jax.tree.map(np.asarray, priors)


UNBALANCED = np.arange(GROUPS) % 12 + 1


def test_balanced_groups_get_the_cross_validated_variances():
    summaries = draw(0, 4000, balanced=True)
    z, variance = summaries.effects[1:], summaries.rss[1:].sum() / (39 * 3995)
    deviations, variances = (z - z.mean(0)) * (39 / 38) ** 0.5, 0
    for fold in range(10):
        inside = np.arange(39) % 10 == fold
        axes = np.linalg.eigh(deviations[~inside].T @ deviations[~inside])[1]
        variances += ((deviations[inside] @ axes) ** 2).sum(0) / 39
    variances = np.maximum(optimize.isotonic_regression(variances).x, variance) * (1 + 1 / 39)
    axes = np.linalg.eigh(deviations.T @ deviations)[1]
    priors = held_out(summaries)
    np.testing.assert_allclose(priors.mean[0], z.mean(0), rtol=1e-9)
    # The ridge, of 0.1 in 40 groups, and the fitted error variance account for the rest.
    np.testing.assert_allclose(priors.cov[0], axes * (variances - variance) @ axes.T, 2.5e-3, 0.005)


@pytest.mark.parametrize("factor", [-1e9, 0.0, np.nan])
def test_a_groups_responses_never_reach_its_prior(factor):
    summaries, scale = draw(1, UNBALANCED), np.where(np.arange(GROUPS) == 7, factor, 1)
    changed = summaries._replace(
        effects=summaries.effects * scale[:, None], rss=summaries.rss * scale**2
    )
    for first, second in zip(
        *map(jax.tree.leaves, map(held_out, (summaries, changed))), strict=True
    ):
        np.testing.assert_array_equal(first[7], second[7])


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from(["unbalanced", "few", "few and balanced", "unspanned"]))
def test_units_and_recoding_change_nothing(seed, kind):
    rng, balanced = np.random.default_rng(seed), kind == "few and balanced"
    summaries = draw(seed, 9 if balanced else UNBALANCED, balanced=balanced)
    if "few" in kind:  # With fewer groups than coefficients, some eigenvalues are equal.
        present = np.arange(GROUPS) // 4 == 2
        summaries = jax.tree.map(lambda field: (field.T * present).T, summaries)
    if kind == "unspanned":
        summaries = summaries._replace(factor=summaries.factor * [1, 1, 1, 1, 0])
    recoding = (np.eye(SIZE) + rng.normal(size=(SIZE, SIZE)) / 3) * 10 ** rng.uniform(-4, 4, SIZE)
    other = summaries._replace(
        factor=summaries.factor @ recoding,
        effects=1e5 * summaries.effects,
        rss=1e10 * summaries.rss,
    )

    def predicted(summaries):
        priors, factor = held_out(summaries), summaries.factor[9]
        mean, cov, variance = jax.tree.leaves(jax.tree.map(lambda field: field[9], priors))
        return np.vstack([factor @ mean / variance**0.5, factor @ cov @ factor.T / variance])

    np.testing.assert_allclose(predicted(other), predicted(summaries), atol=1e-6, equal_nan=False)


@pytest.mark.parametrize("columns", [[1e4] * 5, [1e3, 1, 1, 1, 1], [1e6, 1e3, 1, 1, 1]])
@pytest.mark.parametrize("precise", [1, 4])
def test_very_precise_groups_do_not_take_over(columns, precise):
    summaries, rng = draw(4, 10, sd=(3, 3, 3, 3, 3)), np.random.default_rng(0)
    usual, factor, effects = held_out(summaries).cov[-1], *map(np.copy, summaries[:2])
    factor[:precise] *= columns
    effects[:precise] = (factor[:precise] @ rng.normal(1, 3, (precise, SIZE, 1)))[..., 0]
    found = held_out(summaries._replace(factor=factor, effects=effects)).cov[-1]
    np.testing.assert_allclose(np.diag(found), np.diag(usual), rtol=0.5)


def test_a_column_that_few_groups_have_gets_a_plausible_variance():
    summaries = draw(5, 10, sd=(1, 1, 1, 1, 1))
    rare = np.where(np.arange(GROUPS)[:, None, None] < 3, 1, [1, 1, 1, 1, 0])
    found = held_out(summaries._replace(factor=summaries.factor * rare)).cov[-1]
    # The true variance is 1, but the inverse of the average X'X is 13 times as wide in that column.
    # If the three groups were scaled down without end, it would be millions of times as wide.
    assert 0.1 < found[4, 4] < 130


def test_options_that_cannot_work_are_refused():
    summaries, data = draw(0, 9), oracles.simulate_table(0)
    for message, options in {
        "needs estimator='ml'": {"estimator": "moments"},
        "leave out components": {"components": 2},
        "leave out covariance": {"estimator": lambda *_: None},
    }.items():
        with pytest.raises(fabjax.InputError, match=message):
            held_out(summaries, **options)
    with pytest.raises(fabjax.InputError, match="Did you mean 'shrunk'"):
        fabjax.fit_linking_model("y ~ x0", data, "g", covariance="shrunken")
    with pytest.raises(fabjax.InputError, match="leave out covariance"):
        fabjax.multigroup_test(
            "y ~ x0", data, "g", covariance="shrunk", prior=fabjax.Prior(0, 1, 1)
        )


@pytest.mark.large
@pytest.mark.parametrize("case", ["plain", "short rank", "inverse-gamma", "empirical", "known"])
def test_many_groups_give_the_true_cov(case):
    rng, groups = np.random.default_rng(0), 6000
    variances = case if case in ("inverse-gamma", "empirical") else "constant"
    noise = 1.0 if variances == "constant" else (6 / rng.chisquare(6, groups)) ** 0.5
    rows = rng.integers(1, 5, groups) if case == "short rank" else rng.integers(6, 30, groups)
    summaries = draw(0, rows, groups, noise=noise)
    if case == "known":
        ones = np.ones(groups)
        summaries = summaries._replace(rss=ones, n=summaries.rank + 1, known=0 * ones)
    shrunk, full = (
        fabjax.fit_prior(summaries, covariance=each, variances=variances)
        for each in ("shrunk", "full")
    )
    truth = np.diag([9.0, 1, 0, 0, 0])
    assert np.linalg.norm(shrunk.cov - truth) < 1.3 * np.linalg.norm(full.cov - truth) + 0.1
    np.testing.assert_allclose(shrunk.mean, full.mean, atol=0.02)


@pytest.mark.large
@pytest.mark.parametrize(
    ("size", "variances"), [(3, "constant"), (3, "inverse-gamma"), (20, "constant")]
)
def test_the_gradient_is_that_of_differences(size, variances):
    noise = np.geomspace(0.5, 2, 30)
    summaries, rng = (
        draw(2, np.arange(30) % (2 * size) + 2, 30, size, noise=noise),
        np.random.default_rng(0),
    )
    covariates, weights = rng.normal(size=(30, 1)), rng.normal(size=(size, size))
    steps = [field * rng.normal(size=field.shape) for field in summaries[:3]]

    def value(t):
        moved = (field + t * step for field, step in zip(summaries, steps, strict=False))
        priors = fabjax.held_out_priors(
            Summaries(*moved, *summaries[3:]),
            3,
            covariates,
            variances=variances,
            covariance="shrunk",
        )
        return (priors.cov[0] * weights).sum() + priors.mean[1].sum()

    step = 1e-6 if variances == "constant" else 1e-3
    both = jax.jit(jax.vmap(jax.value_and_grad(value)))
    (_, ahead, behind), (slope, *_) = np.array(both(np.array([0, step, -step])))
    assert slope == pytest.approx((ahead - behind) / (2 * step), rel=2e-3)


@pytest.mark.large
def test_an_accelerators_route_and_float32_agree():
    summaries = draw(3, UNBALANCED)
    expected = held_out(summaries).cov
    with as_accelerator():
        wide = held_out(summaries, batch_size=GROUPS).cov
    np.testing.assert_allclose(wide, expected, atol=1e-8)
    single = Summaries(*(field.astype(np.float32) for field in summaries[:3]), *summaries[3:])
    found = held_out(single).cov
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, atol=0.01)
    small = single._replace(effects=single.effects / 1e12, rss=single.rss / 1e24)
    np.testing.assert_allclose(held_out(small).cov * 1e24, expected, atol=0.01)
    oracles.assert_lowers_for_cuda(
        lambda each: fabjax.held_out_priors(fabjax.moderate(each), covariance="shrunk"), summaries
    )


@pytest.mark.large
def test_tables_saved_models_and_the_command_line(command_line):
    import pandas as pd

    data = oracles.simulate_table(0, 20, 9, (0.3, 0.3, 0.3, 0.3), sd=0.1)
    question = "y ~ x0 + x1 + x2 + x3", data, "g"
    full = fabjax.fit_linking_model(*question)
    assert full.singular and 'covariance="shrunk"' in full.summary()
    result = fabjax.multigroup_test(*question, covariance="shrunk")
    assert not result.model.singular and "shrunken cov" in result.summary()
    assert "--covariance" not in result.summary() and len(result.influence(3)) == 19
    np.testing.assert_allclose(result.priors.cov, held_out(result.summaries).cov, atol=1e-9)
    likelihood = fabjax.marginal_log_likelihood(result.summaries, result.prior).sum()
    assert result.model.loglik == pytest.approx(likelihood) and likelihood < full.loglik

    pd.DataFrame(data).to_csv("in.csv", index=False)
    asked = "in.csv", "--formula", question[0], "--group", "g", "--covariance", "shrunk"
    command_line("test", *asked, "--save-model", "m.json", "--output", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv").p_fab, result.table.p_fab, rtol=1e-6)
    saved = fabjax.load_linking_model("m.json")
    assert (saved.covariance, saved.moderation) == ("shrunk", None)
    np.testing.assert_allclose(saved.prior.cov, result.prior.cov, atol=1e-9)
    with open("m.json") as file:
        assert json.load(file)["version"] == 8
    assert "FAB" in command_line("compare", *asked, "--groups", "1,2")[1]

    one, usual = (
        fabjax.multigroup_test(*question, "x0", covariance=each) for each in ("shrunk", "full")
    )
    assert one.table.equals(usual.table) and "nothing to shrink" in one.summary()


@pytest.mark.large
def test_it_gains_power_in_a_sweep_and_keeps_the_level():
    spec = {
        "kind": "multigroup", "replicates": 150, "holdout": 5, "baseline": "full", "draws": 999,
        "grid": {"groups": 30, "n": 16, "p": 8, "effect": 0.5, "spread": 0.05, "null_share": 0.3},
        "arms": {"full": {}, "shrunk": {"covariance": "shrunk"}},
    }  # fmt: skip
    shrunk = fabjax.sweep(spec).iloc[1]
    assert shrunk.power_difference > 2 * shrunk.power_difference_error
    assert abs(shrunk.level - 0.05) < 3 * shrunk.level_error
