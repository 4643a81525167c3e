"""An experimental or private interface that goes away costs its one feature, and no more."""

import contextlib
import sys

import jax
import numpy as np
import pandas as pd

import fabjax
from fabjax.runtime import programs
from fabjax.runtime.batches import Runner
from fabjax.simulation import functions


def test_programs_run_without_jaxs_serialiser(monkeypatch, tmp_path):
    monkeypatch.setenv("FABJAX_CACHE", str(tmp_path))
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    monkeypatch.setattr(programs, "_programs", programs.memo(256))
    found = Runner().call(fabjax.log_radial_integral, 2.0, 0.0)
    assert abs(found) < 1e-12 and not list(tmp_path.iterdir())


def test_a_users_function_runs_without_user_contexts(monkeypatch):
    monkeypatch.delattr(jax, "make_user_context")
    monkeypatch.setattr(functions, "_user_context", functions._user_context.__wrapped__)
    calls = [(jax.ShapeDtypeStruct((2,), float),)]
    double, triple = (
        functions.identify("f", lambda x, k=k: k * x, calls, "float64") for k in (2, 3)
    )
    assert double != triple and double(np.ones(2)).tolist() == [2, 2]


def test_a_test_runs_without_jaxs_settings(monkeypatch, tmp_path):
    """JAX's own code reads its settings from elsewhere."""
    monkeypatch.setenv("FABJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(programs, "_programs", programs.memo(256))
    monkeypatch.setattr(jax, "config", object())
    monkeypatch.delattr(jax, "threefry_partitionable")
    test = fabjax.fab_test([1.0, 2.0, 6.0], [1.0] * 3, fabjax.Prior([1], [[1]], 1), statistic="f")
    assert abs(test.pvalue - (1 - (27 / 41) ** 0.5)) < 1e-9


def test_a_stata_file_opens_without_the_names_of_its_label_sets(monkeypatch, tmp_path):
    path = tmp_path / "table.dta"
    labels = {"arm": {1: "placebo", 2: "drug"}}
    pd.DataFrame({"arm": [1, 2]}).to_stata(path, write_index=False, value_labels=labels)
    read_stata = pd.read_stata

    class Public:
        def __init__(self, reader):
            self.read, self.value_labels = reader.read, reader.value_labels

    @contextlib.contextmanager
    def public_only(*args, **options):
        with read_stata(*args, **options) as reader:
            yield Public(reader)

    monkeypatch.setattr(pd, "read_stata", public_only)
    table = fabjax.read_table(path)
    assert table["arm"].tolist() == [1, 2] and "keep their numbers" in str(table.attrs)
