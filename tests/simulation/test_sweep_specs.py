import jax
import numpy as np
import pytest

import fabjax
from tests.simulation.helpers import with_grid, work_for

GRID = {"n": [10], "p": [3], "effect": [0, 1], "prior_effect": [2], "gamma": [0.5]}
SINGLE = {"kind": "single", "replicates": 10, "grid": GRID}
MULTIGROUP = {"kind": "multigroup", "replicates": 10, "grid": {"groups": 9, "n": 5, "p": 2}}
NO_DESIGN = {"kind": "single", "replicates": 10, "grid": {"effect": 1}}
PRIOR = fabjax.Prior([1.0, 0.0], np.eye(2), 1.0)


def noise(key, X, beta, cell):
    return jax.random.normal(key, X.shape[:-1])


def from_numpy(key, X, beta, cell):
    return noise(key, X, beta, cell) + np.random.default_rng().normal(size=X.shape[:-1])


def test_floats_that_are_whole_are_whole_numbers():
    def spec(number):
        grid = {"groups": number(100), "n": [*map(number, (10, 20, 30))], "p": number(2)}
        arms = {"a": {"draws": number(999), "seed": number(1), "components": number(2)}}
        options = {"replicates": number(10_000), "seed": number(3), "holdout": number(5)}
        return MULTIGROUP | options | {"grid": grid, "arms": arms}

    floats = with_grid(spec(float), n=np.linspace(10, 30, 3), groups=np.geomspace(10, 1000, 3)[1])
    assert repr(work_for(floats).description) == repr(work_for(spec(int)).description)


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        (SINGLE | {"replicats": 5}, {}, "Unknown key 'replicats'.*Did you mean 'replicates'"),
        (SINGLE | {"n": 5}, {}, r"goes under \[grid\]"),
        (with_grid(SINGLE, seed=1), {}, r"goes above \[grid\]"),
        (with_grid(SINGLE, efect=[1]), {}, "Did you mean 'effect'"),
        ({"grid": GRID}, {}, "needs kind and replicates"),
        (SINGLE | {"kind": ["single"]}, {}, "Unknown kind"),
        (SINGLE | {"grid": [1]}, {}, "grid must be a table"),
        (SINGLE | {"grid": {"n": 5}}, {}, "needs p, effect, prior_effect, gamma"),
        (SINGLE | {"replicates": 10.5}, {}, "replicates must be a whole number"),
        (SINGLE | {"seed": -1}, {}, "seed must be"),
        (SINGLE | {"tests": []}, {}, "tests needs at least one"),
        (SINGLE | {"tests": ["__import__('os')"]}, {}, "Unknown tests"),
        (SINGLE | {"dtype": "float16"}, {}, "Unknown dtype"),
        (SINGLE | {"adjust": "bh"}, {}, "adjust applies only"),
        (with_grid(SINGLE, n=[10.5]), {}, "n takes whole numbers from 2"),
        (with_grid(SINGLE, n=["10"]), {}, "n takes whole numbers"),
        (with_grid(SINGLE, n=[True]), {}, "n takes whole numbers"),
        (with_grid(SINGLE, n=[10, 10]), {}, "same value twice"),
        (with_grid(SINGLE, gamma=[-1]), {}, "gamma takes numbers from 0"),
        (with_grid(SINGLE, effect=[np.nan]), {}, "effect takes numbers"),
        (with_grid(SINGLE, alpha=5), {}, "alpha takes numbers"),
        (with_grid(SINGLE, p=[1, 2], angle=60), {}, "angle must be 0 or 180"),
        (with_grid(SINGLE, n=range(2, 10**30)), {}, "the limit is 100,000"),
        (
            with_grid(SINGLE, n=range(2, 40_000)) | {"replicates": 10**9},
            {},
            "chunks, and the limit",
        ),
        (with_grid(MULTIGROUP, errors="gaussian"), {}, "Unknown errors 'gaussian'"),
        (with_grid(MULTIGROUP, groups=2), {}, "groups takes whole numbers from 3"),
        (MULTIGROUP | {"holdout": 1}, {}, "holdout"),
        (MULTIGROUP | {"variances": "unequal"}, {}, "Unknown variances"),
        (MULTIGROUP | {"draws": 9}, {}, "no p-value can be as small"),
        (3, {}, "a path or a dict"),
        (SINGLE, {"memory_mb": 0.01}, "memory budget of at least"),
        (SINGLE, {"memory_mb": "1GB"}, "positive number of MB"),
        (SINGLE, {"scheduler": 8786}, "a Dask Client, or an address"),
        (SINGLE, {"design": np.eye(3)}, "cannot have n, which design= decides"),
        (NO_DESIGN, {"design": [["a"]], "prior": PRIOR}, "matrix of numbers"),
        (NO_DESIGN, {"design": np.zeros((4, 2)), "prior": PRIOR}, "a value that is not 0"),
        (NO_DESIGN, {"design": np.eye(3), "prior": PRIOR}, "X has 3 columns"),
        (
            MULTIGROUP | {"grid": {}},
            {"design": [np.eye(2), np.eye(2), np.eye(3)]},
            "one number of col",
        ),
        (SINGLE, {"parameters": {"df": [3]}}, "none is given"),
        (SINGLE, {"generator": noise, "parameters": {"rejection_rate": 1}}, "no other column has"),
        (MULTIGROUP, {"generator": noise, "parameters": {"power": [1, 2]}}, "no other column has"),
        (MULTIGROUP, {"generator": noise, "parameters": {"fdr_error": 1}}, "no other column has"),
        (MULTIGROUP, {"generator": noise, "parameters": {"effect": 1}}, "grid does not use"),
        (MULTIGROUP, {"metrics": {"undefined": max}}, "metric 'undefined' needs a name"),
        (MULTIGROUP, {"metrics": {"a": max, "a_error": max}}, "metric 'a_error' needs a name"),
        (MULTIGROUP, {"generator": noise, "parameters": {"a": 1}, "metrics": {"a": max}}, "'a' n"),
        (SINGLE, {"generator": from_numpy}, "ignored its key"),
        (MULTIGROUP, {"generator": from_numpy}, "ignored its key"),
        (
            SINGLE,
            {"generator": lambda key, *rest: noise(jax.random.key(0), *rest)},
            "ignores its key",
        ),
        (
            MULTIGROUP,
            {"generator": lambda key, X, beta, cell: (X[..., 0], beta)},
            "ignores its key",
        ),
        (
            MULTIGROUP,
            {
                "generator": lambda *args: (noise(*args), 0 * args[2]),
                "arms": {"a": {"prior": "true"}},
            },
            "prior='true' is for the effects that fabjax draws",
        ),
        (SINGLE, {"statistics": {"f": np.sum}}, "a name of its own"),
        (SINGLE, {"statistics": {"s": lambda u, X, prior: u}}, r"shape \(\), not \(10,\)"),
        (SINGLE, {"generator": lambda key, X, beta, cell: np.asarray(beta)}, "JAX can trace"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(tmp_path, spec, options, message):
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.sweep(spec, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "Cannot read the spec"),
        (b"kind = single", "not valid TOML.*line 1"),
        (b"\xff\xfe", "not valid TOML"),
        (b"a = " + b"[" * 100_000, "not valid TOML"),
        (b"#" * 5_000_000, "larger than 4 MB"),
    ],
    ids=["missing", "unquoted", "binary", "nested", "huge"],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    if content:
        (tmp_path / "spec.toml").write_bytes(content)
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.sweep(tmp_path / "spec.toml")
