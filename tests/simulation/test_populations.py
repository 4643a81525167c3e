"""Populations of the user's own, against closed forms and the public functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fabjax
from tests.simulation.helpers import assert_near, with_grid

SPEC = {"kind": "multigroup", "replicates": 300, "tests": ["f"], "grid": {"groups": 20, "n": 9}}
SHIFT = {"shift": 0.5}


def means(key, cell):
    """Every other group has a mean of `shift`, and the first covariate tells which."""
    theta = cell["shift"] * (jnp.arange(cell["groups"]) % 2)
    y = theta[:, None] + jax.random.normal(key, (cell["groups"], cell["n"]))
    return fabjax.summarise(y, np.ones((cell["n"], 1))), jnp.sign(theta), theta


def t_power(n, shift, sides):
    critical = stats.t.isf(0.05 / sides, n - 1)
    tails = (stats.nct.sf(critical, n - 1, sign * shift * np.sqrt(n)) for sign in (1, -1)[:sides])
    return sum(tails)


@pytest.mark.large
def test_a_population_works_with_arms_metrics_keeping_replay_and_resuming(tmp_path):
    arms = {"fab": {}, "given": {"prior": fabjax.Prior([1.0], [[0.0]], 1.0)}}
    spec = with_grid(SPEC, n=[9, 16]) | {"arms": arms}
    data = {"population": means, "parameters": {"shift": [0.5, 1]}}
    own = data | {"metrics": {"third": lambda found, theta: found.p[3]}, "keep": True}
    table = fabjax.sweep(spec, tmp_path, **own)
    assert list(table)[:4] == ["groups", "n", "shift", "test"]
    assert_near(table, "level", 0.05)
    for name, sides in (("f", 2), ("given", 1)):
        rows = table[table["test"] == name]
        assert_near(rows, "power", t_power(rows["n"], rows["shift"], sides))

    summaries, covariates, theta = fabjax.replay(spec, 2, 290, **data)
    assert (summaries.n[0], covariates.shape, theta.shape) == (16, (20, 1), (20, 1))
    found = fabjax.group_pvalues(summaries, fabjax.held_out_priors(summaries, "auto", covariates))
    kept = pd.read_csv(tmp_path / "replicates.csv").query("cell == 2 and replicate == 290")
    np.testing.assert_allclose(kept["third"][:2], [found.p_f[3], found.p_fab[3]], rtol=1e-6)

    (tmp_path / "chunks" / "000003.json").unlink()
    told = []
    again = fabjax.sweep(spec, tmp_path, progress=lambda *step: told.append(step[1]), **own)
    assert again.equals(table) and told == [7, 8]
    with pytest.raises(fabjax.InputError, match="differs in population at groups = 20, n = 9"):
        fabjax.sweep(
            spec, tmp_path, **own | {"population": lambda k, c: means(jax.random.fold_in(k, 1), c)}
        )


@pytest.mark.large
def test_a_hundred_thousand_groups_are_held_out_in_folds():
    spec = with_grid(SPEC, groups=100_000) | {"replicates": 2, "tests": ["f", "fab"]}
    table = fabjax.sweep(spec, population=means, parameters=SHIFT)
    np.testing.assert_allclose(table["level"], 0.05, atol=0.003)
    np.testing.assert_allclose(table["power"], [t_power(9, 0.5, s) for s in (2, 1)], atol=0.006)


def test_a_population_needs_no_grid_and_may_be_in_float32():
    def estimates(key, cell):
        theta = jnp.zeros((8, 2), jnp.float32).at[0].set(9)
        noise = jax.random.normal(key, theta.shape, jnp.float32)
        return fabjax.summarise_estimates(theta + noise, np.eye(2)), None, theta

    table = fabjax.sweep(
        {"kind": "multigroup", "replicates": 999, "tests": ["f"]}, population=estimates
    )
    assert_near(table, "level", 0.05)
    assert table["power"][0] == 1


def test_an_axis_that_the_population_ignores_is_named():
    def fixed(key, cell):
        return means(key, cell | SHIFT | {"n": 9})

    with pytest.warns(RuntimeWarning, match="no use of n and shift") as said:
        fabjax.sweep(with_grid(SPEC, n=[9, 10]), population=fixed, parameters={"shift": [1, 2]})
    assert said[0].filename == __file__


def fixed_noise(key, cell):
    theta = jax.random.normal(key, (20, 1)) * (np.arange(20) % 2)[:, None]
    noise = np.random.default_rng(0).normal(size=(20, 1))
    return fabjax.summarise_estimates(theta + noise, [[1.0]]), None, theta


def changed(place, change):
    def population(key, cell):
        found = [*means(key, cell)]
        found[place] = change(found[place])
        return found

    return {"population": population}


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"kind": "single"}, {}, "population applies only"),
        (with_grid(SPEC, effect=1), {}, "cannot have effect, which population= decides"),
        (with_grid(SPEC, p=2), {}, "The cell has p = 2, and its table has 1"),
        ({"grid": {"groups": 20}}, {}, "KeyError: 'n'"),
        ({"arms": {"a": {"prior": "true"}}}, {}, "prior='true' is for the effects that fabjax"),
        ({"arms": {"a": {"method": "permutation"}}}, {}, "keep_rows=True"),
        ({}, {"design": np.eye(3)}, "leave out design="),
        ({}, {"parameters": SHIFT | {"p": 1}}, "a name that the grid does not use"),
        ({}, {"population": lambda key, cell: means(key, cell)[0]}, r"\(summaries, covariates"),
        ({}, {"population": lambda key, cell: means(jax.random.key(0), cell)}, "ignores its key"),
        ({}, {"population": fixed_noise}, "their noise ignores the key"),
        ({}, changed(0, lambda summaries: summaries.effects), "must come from summarise"),
        ({}, changed(1, lambda covariates: covariates[1:]), "a row for each of 20 groups"),
        ({}, changed(2, lambda theta: theta[None]), r"theta needs the shape \(20, 1\)"),
        ({}, changed(2, lambda theta: theta * np.nan), "data were not finite"),
    ],
)
def test_a_bad_population_is_named(tmp_path, change, arguments, message):
    arguments = {"population": means, "parameters": SHIFT} | arguments
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.sweep(SPEC | change, tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()
