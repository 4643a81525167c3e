"""Studies, against the public functions on their replayed tables and against closed forms."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import fabjax
from fabjax.backend.device import as_accelerator
from fabjax.simulation.runner.launches import local_budget
from tests.simulation.helpers import assert_near, with_grid, work_for

ESTIMATES = {"kind": "estimates", "replicates": 600, "tests": ["f"], "grid": {"groups": 16}}
ROWS = {"kind": "multigroup", "replicates": 3, "grid": {"groups": 12, "n": 20, "p": 1}}


def one_sided(key, summaries, covariates):
    return jax.scipy.stats.norm.sf(summaries.effects[:, 0])


def findings_of(spec, **arguments):
    """Give each arm's findings in the last replicate, which a metric in NumPy is shown."""
    seen = []

    def watch(found, theta):
        seen.append(jax.tree.map(np.asarray, found))
        return 0

    names = fabjax.sweep(spec, metrics={"watch": watch}, **arguments)["test"]
    count = spec["replicates"]
    return dict(zip(names, seen[-count * len(names) :][count - 1 :: count], strict=True))


def null_key(spec):
    return jax.random.split(jax.random.fold_in(jax.random.key(0), spec["replicates"] - 1))[1]


@pytest.mark.large
def test_arms_equal_the_public_functions_on_a_replayed_table():
    given = fabjax.Prior([0.5], [[0.2]], 1.5)
    arms = {
        "f": {"statistic": "f"},
        "ml": {"intervals": True},
        "folds": {"holdout": 3, "hedge": 0.2, "adjust": "holm"},
        "moments": {"estimator": "moments", "linking": False, "variance_inflation": 2},
        "drawn": {"draws": 499},
        "permuted": {"method": "permutation", "draws": 199},
        "given": {"prior": given},
    }
    spec = with_grid(ROWS, nuisance=2, covariates=1, size_spread=0.5) | {"arms": arms}
    found, (summaries, covariates, _) = findings_of(spec), fabjax.replay(spec, 0, 2)
    assert summaries.n.tolist() == (np.linspace(10, 30, 12).round() - 2).tolist()
    priors, key = fabjax.held_out_priors(summaries, covariates=covariates), null_key(spec)
    moments = fabjax.held_out_priors(summaries, estimator="moments")
    expected = {
        "ml": (priors, {}),
        "folds": (fabjax.held_out_priors(summaries, 3, covariates), {"hedge": 0.2}),
        "moments": (fabjax.Prior(moments.mean, moments.cov, 2 * moments.variance), {}),
        "drawn": (priors, {"method": "monte-carlo", "key": key, "draws": 499}),
        "permuted": (priors, {"method": "permutation", "key": key, "draws": 199}),
        "given": (given, {}),
    }
    for name, (prior, options) in expected.items():
        public = fabjax.group_pvalues(summaries, prior, **options)
        np.testing.assert_allclose(found[name].p, public.p_fab, rtol=1e-5, err_msg=name)
    np.testing.assert_allclose(found["f"].p, public.p_f, rtol=1e-10)
    np.testing.assert_allclose(found["ml"].p_adj, stats.false_discovery_control(found["ml"].p))
    ends = fabjax.group_intervals(summaries, priors)
    np.testing.assert_allclose([found["ml"].low, found["ml"].high], ends, atol=1e-5)
    # An arm that needs the rows themselves changes no table.
    streamed = fabjax.replay(spec | {"arms": {"f": arms["f"]}}, 0, 2).summaries
    np.testing.assert_allclose(streamed.effects, summaries.effects, atol=1e-10)
    np.testing.assert_allclose(streamed.rss, summaries.rss)


@pytest.mark.large
@pytest.mark.parametrize(("kind", "size"), [("estimates", 2), ("multigroup", 5)])
def test_quadrature_equals_the_public_functions_for_several_coefficients(kind, size):
    arms = {"exact": {"method": "auto", "estimator": "moments"}}
    spec = with_grid(ROWS, p=size) | {"kind": kind, "arms": arms}
    summaries = fabjax.replay(spec, replicate=2).summaries
    public = fabjax.group_pvalues(summaries, fabjax.held_out_priors(summaries, estimator="moments"))
    np.testing.assert_allclose(findings_of(spec)["exact"].p, public.p_fab, rtol=1e-4)


@pytest.mark.large
def test_every_stage_gives_the_same_figures_by_an_accelerators_route():
    def learn(summaries, covariates):
        return lambda row: fabjax.Prior(summaries.effects.mean(0) + row / 9, jnp.eye(1), 1.0)

    arms = {
        "ml": {"intervals": True, "holdout": 3},
        "drawn": {"estimator": learn, "draws": 199},
        "permuted": {"prior": "true", "method": "permutation", "draws": 99},
        "own": {"prior": "true", "statistic": "own", "draws": 299},
        "rival": one_sided,
    }
    spec = with_grid(ROWS, nuisance=1, covariates=1, n=8) | {"replicates": 70, "baseline": "ml"}
    own = {"arms": arms, "metrics": {"mean": lambda found, theta: found.p.mean()}}
    own["statistics"] = {"own": lambda u, X, prior: u @ X @ prior.mean}
    expected, work = fabjax.sweep(spec, **own), work_for(spec, **own)
    assert_near(expected.query("test != 'rival'"), "level", 0.05)
    assert_near(expected[:1], "coverage", 0.95)
    with as_accelerator(2**27):
        assert work.width(range(1), local_budget(work, None)) > 1
        assert_frame_equal(fabjax.sweep(spec, **own), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.large
def test_paired_errors_match_the_spread_over_seeds():
    spec = ESTIMATES | {"replicates": 40, "baseline": "f"}
    own = {"arms": {"one": one_sided}, "metrics": {"mean": lambda found, theta: found.p.mean()}}
    runs = pd.concat(fabjax.sweep(spec | {"seed": seed}, **own)[1:] for seed in range(100))
    for figure in ("power", "level", "mean", "power_difference", "mean_difference"):
        typical = np.sqrt((runs[f"{figure}_error"] ** 2).mean())
        assert runs[figure].std() == pytest.approx(typical, rel=0.25), figure
    assert runs["power_difference_error"].mean() < runs["power_error"].mean()


def test_estimates_have_the_power_of_the_z_test():
    cells = [{"n": 4, "effect": 1}, {"n": 1, "effect": 3, "errors": "normal"}]
    table = fabjax.sweep(with_grid(ESTIMATES, spread=[0, 0.5]) | {"cells": cells})
    assert table[["n", "spread"]].to_numpy().tolist() == [[4, 0], [4, 0.5], [1, 0], [1, 0.5]]
    z = stats.norm(table["effect"] * table["n"] ** 0.5, np.hypot(1, table.spread * table.n**0.5))
    assert_near(table, "power", z.sf(1.959964) + z.cdf(-1.959964))
    assert_near(table, "level", 0.05)


@pytest.mark.large
def test_nuisance_terms_covariates_and_shared_noise_are_as_described():
    grid = {"groups": 2000, "n": 20, "p": 2, "nuisance": 3, "covariates": 4, "spread": 0}
    spec = {"kind": "multigroup", "replicates": 99, "tests": ["f"]}
    spec["grid"] = grid | {"covariate_effect": 2, "null_share": 0, "shared_noise": [0, 0.3]}
    summaries, covariates, theta = fabjax.replay(spec)
    assert stats.kstest(summaries.rss, stats.chi2(15).cdf).pvalue > 0.001
    assert stats.kstest(summaries.factor[:, 0, 0] ** 2, stats.chi2(17).cdf).pvalue > 0.001
    np.testing.assert_allclose(theta[:, 0], (1 + covariates.sum(1)) / 2**0.5)
    noise = []
    for replicate in range(40):
        summaries, _, theta = fabjax.replay(spec, 1, replicate)
        assert np.ptp(summaries.factor, axis=0).max() < 1e-9
        noise.append(summaries.effects - theta @ summaries.factor[0].T)
    assert np.var(noise, axis=1).mean() == pytest.approx(0.7, abs=0.02)
    assert stats.kstest(np.mean(noise, 1).ravel(), stats.norm(0, 0.3**0.5).cdf).pvalue > 0.001


def test_nans_are_counted_and_left_out():
    def patchy(key, summaries, covariates):
        return jnp.zeros(16).at[:4].set(jnp.nan)

    metrics = {"first": lambda found, theta: found.p[0]}
    with pytest.warns(RuntimeWarning) as said:
        table = fabjax.sweep(ESTIMATES, arms={"patchy": patchy}, metrics=metrics)
    assert ["'patchy' gave NaN for 2,400 groups" in str(said[0].message), len(said)] == [True, 2]
    assert said[0].filename == __file__
    assert table[["undefined", "first_undefined"]].to_numpy().tolist() == [[0, 0], [2400, 600]]
    assert (table["power"][1], np.isnan(table["first"][1])) == (1, True)
    with pytest.raises(fabjax.InputError, match="arm 'large' gave 2, which is not a p-value"):
        fabjax.sweep(ESTIMATES, arms={"large": lambda *_: jnp.full(16, 2.0)})


def test_kept_figures_are_those_of_the_replayed_tables(tmp_path):
    spec = with_grid(ESTIMATES, effect=[1, 3])
    metrics = {"largest": lambda found, theta: theta.max()}
    first = fabjax.sweep(spec, tmp_path, metrics=metrics)
    table = fabjax.sweep(spec, tmp_path, metrics=metrics, keep=True)
    assert_frame_equal(table, first, check_exact=True)
    kept = pd.read_csv(tmp_path / "replicates.csv").set_index(["cell", "replicate"])
    summaries, _, theta = fabjax.replay(spec, cell=1, replicate=517)
    rejected = abs(summaries.effects) > 1.959964
    row = kept.loc[(1, 517), ["power", "largest"]].tolist()
    assert row == pytest.approx([rejected[theta != 0].mean(), theta.max()])
    by_cell = kept.groupby("cell")["largest"]
    np.testing.assert_allclose(
        table[["largest", "largest_error"]].T, [by_cell.mean(), by_cell.sem()]
    )
    assert json.loads((tmp_path / "sweep.json").read_text())["format"] == 3
    with pytest.raises(fabjax.InputError, match="differs in metric 'largest'"):
        fabjax.sweep(spec, tmp_path, metrics={"largest": lambda found, theta: theta.min()})


def test_a_folder_with_a_metric_in_numpy_needs_the_users_word(tmp_path):
    def metrics(factor):
        return {"nulls": lambda found, theta: factor * len(found.p[theta[:, 0] == 0])}

    table = fabjax.sweep(ESTIMATES, tmp_path, metrics=metrics(1))
    assert_near(table, "nulls", 8)
    assert_frame_equal(fabjax.sweep(ESTIMATES, tmp_path, metrics=metrics(1), resume=True), table)
    with pytest.raises(fabjax.InputError, match="cannot see all of metric 'nulls'"):
        fabjax.sweep(ESTIMATES, tmp_path, metrics=metrics(2))


@pytest.mark.large
def test_a_rivals_own_adjustment_is_not_made_again():
    """Storey's rule holds the rate at 1 - 2^-nulls of alpha, which is all but alpha here."""

    def bonferroni(key, summaries, covariates):
        p = 2 * jax.scipy.stats.norm.sf(abs(summaries.effects[:, 0]))
        return p, jnp.minimum(len(p) * p, 1)

    arms = {name: {"statistic": "f", "adjust": name} for name in ("storey", "bonferroni")}
    spec = with_grid(ESTIMATES, groups=64, effect=5, alpha=0.1) | {"replicates": 2000}
    table = fabjax.sweep(spec, arms=arms | {"own": bonferroni}).set_index("test")
    assert table.loc["own"].equals(table.loc["bonferroni"])
    assert_near(table.loc[["f", "storey"]], "fdr", [0.05, 0.1])


@pytest.mark.large
def test_large_p_values_stop_after_a_thousand_draws():
    arms = {"screened": {"prior": "true"}, "exact": {"prior": "true", "method": "auto"}}
    spec = with_grid(ROWS, groups=100, p=2, effect=0.4) | {"arms": arms}
    screened, exact = (each.p for each in findings_of(spec).values())
    draws = np.where(np.isclose(screened * 8000, np.round(screened * 8000), 0, 1e-6), 7999, 1000)
    assert (draws[exact < 0.06] == 7999).all() and (draws[exact > 0.16] == 1000).mean() > 0.95
    assert (abs(screened - exact) < 4 * np.sqrt(exact * (1 - exact) / draws) + 2 / draws).all()


KILLED_MIDWAY = """
import json, os, signal, sys, fabjax

def die(stage, done, total):
    if done == 2:
        os.kill(os.getpid(), signal.SIGKILL)

fabjax.sweep(json.loads(sys.argv[1]), sys.argv[2], keep=True, progress=die)
"""


@pytest.mark.large
def test_a_killed_study_resumes(tmp_path):
    arms = {"t": {"statistic": "f", "intervals": True, "alpha": 0.1}}
    spec = ESTIMATES | {"replicates": 2000, "arms": arms, "baseline": "f"}
    command = [sys.executable, "-c", KILLED_MIDWAY, json.dumps(spec), tmp_path / "killed"]
    assert subprocess.run(command, check=False).returncode == -9
    told = []
    table = fabjax.sweep(spec, tmp_path / "killed", keep=True, progress=lambda *s: told.append(s))
    fabjax.sweep(spec, tmp_path / "whole", keep=True)
    assert told[0] == ("Chunks", 2, 4)
    for name in ("results.csv", "replicates.csv"):
        assert (tmp_path / "killed" / name).read_text() == (tmp_path / "whole" / name).read_text()
    assert table["width"][1] == pytest.approx(2 * stats.norm.isf(0.05))
    assert_near(table[1:], "coverage", 0.9)


def test_arms_share_their_fits_and_tests():
    arms = {"a": {}, "b": {"adjust": "by"}, "c": {"hedge": 0.1}, "d": {"estimator": "moments"}}
    work = work_for(ROWS | {"arms": arms})
    steps = work.steps(range(1), local_budget(work, None)).values()
    names = [step.function.__name__ for step in steps]
    assert names == ["_regressions", *["fit_priors"] * 2, *["any_test"] * 3]


@pytest.mark.parametrize(
    ("arm", "change", "message"),
    [
        ({"hedg": 0.1}, {}, "Unknown option 'hedg'. Did you mean 'hedge'"),
        ({"weights": "w"}, {}, "no weights"),
        ({"hedge": 2}, {}, "from 0 to 1"),
        ({"statistic": "f", "holdout": 3}, {}, "takes no prior, so leave out holdout"),
        ({"statistic": "cone", "draws": 99}, {}, "closed form, so leave out draws"),
        ({"statistic": "cone", "hedge": 0.1}, {}, "cone"),
        ({"method": "exact"}, {}, "Unknown method"),
        ({"draws": 9}, {}, "no p-value can be as small"),
        ({"intervals": True}, {"grid": {"groups": 9, "n": 5, "p": [1, 2]}}, "a cell has p = 2"),
        ({"intervals": True, "method": "permutation"}, {}, "normal-theory"),
        ({"components": 2, "estimator": "moments"}, {}, "components needs"),
        ({"linking": "x + z"}, {}, "linking must be True or False"),
        ({"prior": "true", "holdout": 2}, {}, "nothing is fitted"),
        ({"prior": fabjax.Prior([0, 0], np.eye(2), 1)}, {}, "mean"),
        ({"variances": "inverse-gamma:1"}, {}, "Cannot read variances"),
        ({"variances": "empirical"}, {"kind": "estimates"}, "taken as known"),
        ({"method": "permutation"}, {"kind": "estimates"}, "needs rows"),
        ({"alpha": 5}, {}, "alpha must"),
        ({"statistic": lambda u, X, prior: u[0]}, {}, r"function of \(summaries, prior\). Give"),
        (lambda key, summaries, covariates: summaries.rss > 1, {}, "p-values, and not decisions"),
        (lambda key, summaries, covariates: (summaries.rss, summaries.n), {}, "not decisions"),
        (lambda *_: np.random.default_rng().random(12), {}, "drew from NumPy"),
        ("ml", {}, "a table of options, or a function"),
        (lambda key, summaries, covariates: summaries.effects, {}, r"\(12,\), not \(12, 1\)"),
        (lambda key, summaries, covariates: np.array(summaries.rss), {}, "JAX can trace"),
    ],
)
def test_a_bad_arm_is_named_before_any_work(tmp_path, arm, change, message):
    with pytest.raises(fabjax.InputError, match=f"arm 'odd'.*{message}"):
        fabjax.sweep(ROWS | change, tmp_path / "out", arms={"odd": arm})
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"baseline": "fabb"}, {}, "Unknown baseline 'fabb'. Did you mean 'fab'"),
        ({"tests": ["f"], "arms": {"f": {}}}, {}, "Two arms or tests are called 'f'"),
        ({"cells": [{"n": 5}]}, {}, "n is in both cells and grid"),
        ({"cells": {"effect": 1}}, {}, "cells must be a list"),
        ({"cells": [{"effect": [1, 2]}]}, {}, "effect takes numbers"),
        ({"cells": [{"effect": 1}, {}]}, {}, "same cell twice"),
        (
            {"cells": [{"p": 1}, {"effect": 2}], "grid": {"groups": 9, "n": 5}},
            {},
            "2 of cells needs p",
        ),
        ({"cells": [{"covariate_effect": 1}]}, {}, "no effect without covariates"),
        ({"kind": "estimates", "cells": [{"nuisance": 1}]}, {}, "does not apply"),
        ({"kind": "estimates"}, {"design": np.eye(3)}, "design= needs rows"),
        ({"kind": "single"}, {"metrics": {"m": max}}, "metrics applies only"),
        ({}, {"keep": True}, "needs an output folder"),
        ({}, {"metrics": {"power": lambda found, theta: 0}}, "a name that no other column"),
        ({}, {"metrics": {"m": lambda found, theta: found.p}}, r"metric 'm' must.*shape \(12,\)"),
        ({}, {"metrics": {"m": lambda found, theta: found.low.min()}}, "metric 'm' failed"),
    ],
)
def test_a_bad_study_is_named(change, arguments, message):
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.sweep(ROWS | change, **arguments)


def test_replay_refuses_what_the_sweep_never_made():
    with pytest.raises(fabjax.InputError, match="replicate must be a whole number from 0 to 2"):
        fabjax.replay(ROWS, replicate=3)
    with pytest.raises(fabjax.InputError, match="cell must be"):
        fabjax.replay(ROWS, cell=1)
