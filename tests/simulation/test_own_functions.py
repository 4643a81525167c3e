"""A user's function is known by what it computes, in a process and in a folder."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax.backend.device import as_accelerator
from fabjax.simulation.runner import cluster
from tests.simulation.helpers import assert_near, work_for

GRID = {"n": 8, "p": 1, "prior_effect": 1, "gamma": 1}
SINGLE = {"kind": "single", "replicates": 4000, "tests": ["f"], "grid": GRID}
MANY = {"kind": "multigroup", "replicates": 250, "tests": ["f"]}
MANY["grid"] = {"groups": 16, "n": 8, "p": 1}
ESTIMATES = {"kind": "estimates", "replicates": 400, "grid": {"groups": 16}}
SHIFT = 0.0


def shifted(key, X, beta, cell):
    return SHIFT * X[..., 0] + jax.random.normal(key, X.shape[:-1])


def rates(spec, **options):
    return fabjax.sweep(spec, **options)["rejection_rate"].tolist()


def identity(spec, generator):
    return work_for(
        spec, generator=lambda key, *rest: generator(key, *rest) + shifted(key, *rest)
    ).functions


@pytest.mark.large
@pytest.mark.parametrize(
    ("spec", "generator"),
    [(SINGLE, shifted), (SINGLE, jax.jit(shifted)), (MANY, shifted)],
    ids=["single", "jitted", "multigroup"],
)
def test_a_changed_global_is_seen(spec, generator, monkeypatch):
    # X is a unit vector in the first kind, and in the second has standard normal entries.
    squares = stats.chi2.ppf((np.arange(500) + 0.5) / 500, 8) if spec is MANY else 1
    for shift in (1.5, 0.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        power = stats.ncf.sf(stats.f.isf(0.05, 1, 7), 1, 7, shift**2 * squares + 1e-9).mean()
        assert rates(spec, generator=generator) == pytest.approx([power], abs=0.025)


@pytest.mark.large
def test_a_statistic_whose_captured_value_changes_is_seen():
    side = [1.0]
    spec = SINGLE | {"tests": [], "grid": GRID | {"effect": 2}}
    statistics = {"first": lambda u, X, prior: side[0] * u[0]}
    for side[0] in (1.0, -1.0):
        power = stats.nct.sf(stats.t.isf(0.05, 7), 7, 2 * side[0])
        assert rates(spec, statistics=statistics) == pytest.approx([power], abs=0.03)


def in_a_loop(values):
    return lambda key, X, *_: jax.lax.fori_loop(
        0, 2, lambda _, y: y + (values * y[0]).sum(), X[:, 0]
    )


CAPTURES = {
    "NumPy": lambda values: lambda key, X, *_: X[:, 0] + (X[0, 0] * values).sum(),
    "JAX": lambda values: lambda key, X, *_: X[:, 0] + (X[0, 0] * jnp.asarray(values)).sum(),
    "jit": lambda values: lambda key, X, *_: jax.jit(lambda y: y + (y[0] * values).sum())(X[:, 0]),
    "loop": in_a_loop,
    "one shape": lambda values: lambda key, X, *_: X[:, 0] * (values[700] if len(X) == 9 else 1),
}


@pytest.mark.parametrize("name", CAPTURES)
def test_the_digest_sees_one_changed_entry_of_a_large_array(name):
    spec, values = SINGLE | {"grid": GRID | {"n": [8, 9]}}, np.arange(2000.0)
    first, same, changed = (
        identity(spec, CAPTURES[name](each))
        for each in (values, values.copy(), values + (values == 700))
    )
    assert first == same != changed


def test_functions_that_differ_only_in_what_they_read_are_told_apart():
    metrics = {
        "raw": lambda found, _: found.p.min(),
        "adjusted": lambda found, _: found.p_adj.min(),
    }
    table = fabjax.sweep(ESTIMATES | {"tests": ["f"]}, metrics=metrics)
    assert table["adjusted"][0] > 5 * table["raw"][0]


@pytest.mark.parametrize(
    ("rival", "message"),
    [
        (lambda p: jax.pure_callback(lambda p: p < 0.05, p, p), "arm 'odd'.*values of type bool"),
        (lambda p: jnp.where(p < 0.05, 1.0, 0.0), "only 0 and 1"),
        (lambda p: (p, jnp.where(p < 0.05, 1.0, 0.0)), "only 0 and 1"),
    ],
)
def test_decisions_in_floats_are_not_taken_for_p_values(rival, message):
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.sweep(ESTIMATES, arms={"odd": lambda key, *_: rival(jax.random.uniform(key, (16,)))})


def test_a_group_without_an_adjusted_p_value_keeps_its_own():
    def filtered(key, summaries, covariates):
        p = jax.random.uniform(key, (16,))
        return p, jnp.where(p < 0.5, p, jnp.nan)

    table = fabjax.sweep(ESTIMATES, arms={"filtered": filtered})
    assert_near(table, "level", 0.05)
    assert_near(table, "adjusted_power", 0.05)


def test_functions_are_identified_in_the_sweeps_precision():
    own = {"generator": shifted, "statistics": {"first": lambda u, X, prior: u[0]}}
    for spec in (SINGLE, MANY):
        functions = work_for(spec | {"dtype": "float32"}, **own).functions
        assert [each.returns[0].dtype for each in functions.values()] == [np.float32] * 2


def test_a_worker_with_another_value_of_a_global_refuses(monkeypatch):
    work = work_for(SINGLE, generator=shifted)
    monkeypatch.setattr(cluster.pickle, "loads", lambda payload: work)
    assert cluster.unpack(b"") is work
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    with pytest.raises(fabjax.InputError, match="generator computes something else on a worker"):
        cluster.unpack(b"")


def test_a_folder_of_another_jax_needs_the_users_word(tmp_path, monkeypatch):
    """A function that is written otherwise stands in for another JAX's text of the same one."""
    spec = SINGLE | {"grid": GRID | {"effect": [0, 1]}}
    expected = rates(spec, output=tmp_path, generator=shifted)
    (tmp_path / "chunks" / "000001.json").unlink()

    def rewritten(key, X, beta, cell):
        return 2 * shifted(key, X, beta, cell)

    with pytest.raises(fabjax.InputError, match=r"different sweep .it differs in generator"):
        rates(spec, output=tmp_path, generator=rewritten, resume=True)
    monkeypatch.setattr(jax, "__version__", "99")
    with pytest.raises(fabjax.InputError, match=r"differs in generator.*resume=True"):
        rates(spec, output=tmp_path, generator=rewritten)
    assert rates(spec, output=tmp_path, generator=rewritten, resume=True) == expected
    assert json.loads((tmp_path / "sweep.json").read_text())["jax"] == "99"
    assert rates(spec, output=tmp_path, generator=rewritten) == expected


@pytest.mark.large
def test_what_identifies_a_function_does_not_depend_on_the_device():
    def rival(key, summaries, covariates):
        return fabjax.group_pvalues(summaries, fabjax.Prior([1.0], [[0.5]], 1.0)).p_fab

    work = work_for(ESTIMATES, arms={"public": rival})
    with as_accelerator():
        assert not work.functions["arm 'public'"].has_changed()
        assert work_for(ESTIMATES, arms={"public": rival}).functions == work.functions


def in_scipy(factor):
    def on_host(z):
        assert z.dtype == np.float64
        return np.minimum(factor * stats.norm.sf(z), 1)

    def rival(key, summaries, covariates):
        z = summaries.effects[:, 0]
        return jax.jit(lambda z: jax.pure_callback(on_host, z, z))(z)

    return {"scipy": rival}


def test_a_function_that_calls_back_is_never_taken_for_another(tmp_path):
    table = fabjax.sweep(ESTIMATES, tmp_path, arms=in_scipy(0.5))
    assert_near(table, "level", 0.1)
    assert_near(fabjax.sweep(ESTIMATES, arms=in_scipy(1)), "level", 0.05)
    with pytest.raises(fabjax.InputError, match=r"cannot see all of arm 'scipy'.*resume=True"):
        fabjax.sweep(ESTIMATES, tmp_path, arms=in_scipy(1))
    told = []
    again = fabjax.sweep(
        ESTIMATES, tmp_path, arms=in_scipy(0.5), resume=True, progress=lambda *s: told.append(s)
    )
    assert again.equals(table) and told == [("Chunks", 1, 1)]


@pytest.mark.large
def test_a_callback_gets_float64_on_any_thread_and_by_either_route(other_settings):
    """With so many groups, XLA calls back on a thread of its own."""
    spec = ESTIMATES | {"replicates": 3, "grid": {"groups": 100_000}}
    with other_settings(seeds=True):
        table = fabjax.sweep(spec, arms=in_scipy(1))
        with as_accelerator():
            assert fabjax.sweep(spec, arms=in_scipy(1)).equals(table)
    assert table["power"][0] == pytest.approx(stats.norm.sf(0.644854 / 1.0625**0.5), abs=0.005)


def test_a_generator_may_hand_its_key_to_numpy():
    def in_numpy(key, X, beta, cell):
        def draw(seed):
            return np.random.default_rng(np.asarray(seed)).normal(size=8)

        return jax.pure_callback(draw, X[:, 0], jax.random.key_data(key))

    assert rates(SINGLE, generator=in_numpy) == pytest.approx([0.05], abs=0.014)
