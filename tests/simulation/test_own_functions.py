"""A user's function is known by what it computes, in a process and in a folder."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax.simulation import cluster
from fabjax.simulation.custom import check_custom
from fabjax.simulation.sweeping import make_plan

GRID = {"n": 8, "p": 1, "prior_effect": 1, "gamma": 1}
SINGLE = {"kind": "single", "replicates": 4000, "tests": ["f"], "grid": GRID}
MANY = {"kind": "multigroup", "replicates": 250, "tests": ["f"]}
MANY["grid"] = {"groups": 16, "n": 8, "p": 1}
SHIFT = 0.0


def shifted(key, X, beta, cell):
    return SHIFT * X[..., 0] + jax.random.normal(key, X.shape[:-1])


def rates(spec, **options):
    return fabjax.sweep(spec, **options)["rejection_rate"].tolist()


def plan_of(spec, generator):
    return make_plan(spec, check_custom(None, None, generator, None, None))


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
        plan_of(spec, CAPTURES[name](each))
        for each in (values, values.copy(), values + (values == 700))
    )
    assert first.description() == same.description() != changed.description()
    assert first.static == same.static != changed.static


def test_functions_that_call_back_into_python_share_no_program():
    def calling(shift):
        return lambda key, X, *_: jax.pure_callback(lambda y: y + shift, X[:, 0], X[:, 0])

    assert plan_of(SINGLE, calling(1)).static != plan_of(SINGLE, calling(2)).static


def test_a_worker_with_another_value_of_a_global_refuses(monkeypatch):
    plan = plan_of(SINGLE, shifted)
    monkeypatch.setattr(cluster.pickle, "loads", lambda payload: plan)
    assert cluster._unpack(b"") is plan
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    with pytest.raises(fabjax.InputError, match="generator computes something else on a worker"):
        cluster._unpack(b"")


def test_a_folder_of_another_jax_is_judged_by_its_counts(tmp_path, monkeypatch):
    """A function that is written otherwise stands in for another JAX's text of the same one."""
    spec = SINGLE | {"grid": GRID | {"effect": [0, 1]}}
    expected = rates(spec, output=tmp_path, generator=shifted)
    (tmp_path / "chunks" / "000001.json").unlink()

    def rewritten(key, X, beta, cell):
        return 2 * shifted(key, X, beta, cell)

    with pytest.raises(fabjax.InputError, match="differs in generator"):
        rates(spec, output=tmp_path, generator=rewritten)
    monkeypatch.setattr(jax, "__version__", "99")
    assert rates(spec, output=tmp_path, generator=rewritten) == expected
    assert json.loads((tmp_path / "sweep.json").read_text())["jax"] == "99"
    with pytest.raises(fabjax.InputError, match="differs in generator"):
        rates(spec, output=tmp_path, generator=shifted)
