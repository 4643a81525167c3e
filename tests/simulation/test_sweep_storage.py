import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import fabjax
from fabjax.reports.plots.sweeps import plot_sweep

KILLED_MIDWAY = """
import json, os, signal, sys, fabjax

def die(stage, done, total):
    if done == 2:
        os.kill(os.getpid(), signal.SIGKILL)

fabjax.sweep(json.loads(sys.argv[1]), sys.argv[2], progress=die)
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def resume(spec, folder):
    """The table, and the number of chunks that were found in the folder."""
    told = []
    table = fabjax.sweep(spec, folder, progress=lambda stage, done, total: told.append(done))
    assert told == list(range(told[0], 7))
    return table, told[0]


@pytest.fixture(scope="module")
def finished(classical, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    fabjax.sweep(classical, folder)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_the_folder_holds_the_table_the_plot_and_the_spec(finished, classical, classical_table):
    assert_frame_equal(pd.read_csv(finished / "results.csv"), classical_table)
    assert (finished / "results.png").read_bytes().startswith(b"\x89PNG")
    manifest = json.loads((finished / "sweep.json").read_text())
    assert (manifest["format"], manifest["seed"]) == (3, 1)
    assert manifest["spec"]["grid"] == classical["grid"]


@pytest.mark.large
def test_a_killed_sweep_resumes(classical, classical_table, tmp_path):
    command = [sys.executable, "-c", KILLED_MIDWAY, json.dumps(classical), tmp_path]
    assert subprocess.run(command, check=False).returncode == -9
    (left := tmp_path / "chunks" / ".partial-0123.json").touch()
    table, stored = resume(classical, tmp_path)
    assert (stored, left.exists()) == (2, False)
    assert_frame_equal(table, classical_table, check_exact=True)


def test_damaged_chunks_are_computed_again(classical, classical_table, folder):
    cut, altered, misplaced, emptied, sound, _ = sorted((folder / "chunks").iterdir())
    cut.write_bytes(cut.read_bytes()[:100])
    record = json.loads(altered.read_text())
    record["counts"][0][0][0] += 1
    altered.write_text(json.dumps(record))
    shutil.copy(sound, misplaced)
    emptied.write_text("[]")
    table, stored = resume(classical, folder)
    assert stored == 2
    assert_frame_equal(table, classical_table, check_exact=True)


@pytest.mark.parametrize("change", [{"seed": 2}, {"replicates": 10}, {"dtype": "float32"}])
def test_a_different_sweep_is_refused(classical, folder, change):
    before = contents(folder)
    with pytest.raises(
        fabjax.InputError, match=f"different sweep .it differs in {next(iter(change))}"
    ):
        fabjax.sweep(classical | change, folder)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        (None, "but no sweep.json"),
        ("{", "cannot be read"),
        ('{"format": 0, "spec": {}}', "format 0"),
    ],
)
def test_a_folder_of_unknown_results_is_refused(classical, folder, manifest, message):
    (folder / "sweep.json").unlink()
    if manifest:
        (folder / "sweep.json").write_text(manifest)
    before = contents(folder)
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.sweep(classical, folder)
    assert contents(folder) == before


def test_of_two_sweeps_that_start_in_one_folder_one_is_refused(classical, tmp_path):
    """The second starts and ends after the first has found the folder empty."""
    written = {}

    def start_another(stage, done, total):
        fabjax.sweep(classical | {"seed": 2}, tmp_path)
        written.update(contents(tmp_path))

    with pytest.raises(fabjax.InputError, match="differs in seed"):
        fabjax.sweep(classical, tmp_path, progress=start_another)
    assert contents(tmp_path) == written


def test_a_sweep_survives_an_identical_one_that_resumes_while_it_writes(
    classical, classical_table, folder, monkeypatch
):
    (folder / "chunks" / "000005.json").unlink()
    fsync, others = os.fsync, []

    def resume_another(descriptor):
        if [*(folder / "chunks").glob(".partial-*")] and not others:
            others.append(classical)
            fabjax.sweep(classical, folder)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", resume_another)
    assert_frame_equal(fabjax.sweep(classical, folder), classical_table, check_exact=True)
    assert others


def test_a_change_in_what_a_generator_captures_is_a_different_sweep(tmp_path):
    def noise(scales):
        return lambda key, X, beta, cell: scales * jax.random.normal(key, (len(X),))

    grid = {"n": 200, "p": 1, "prior_effect": 1, "gamma": 1}
    spec = {"kind": "single", "replicates": 10, "tests": ["f"], "grid": grid}
    first = fabjax.sweep(spec, tmp_path, generator=noise(np.arange(200.0)))
    assert_frame_equal(fabjax.sweep(spec, tmp_path, generator=noise(np.arange(200.0))), first)
    with pytest.raises(fabjax.InputError, match="differs in generator"):
        fabjax.sweep(spec, tmp_path, generator=noise(np.arange(200.0) + (np.arange(200) == 99)))


def test_the_plot_draws_the_tables_rates(classical, classical_table):
    table = classical_table.query("n == 10 and p == 3 and alpha == 0.05")
    alpha = table["alpha"].to_numpy()
    _, axes = plot_sweep(table, list(classical["grid"]), alpha).axes
    assert (axes.get_title(), axes.get_xlabel()) == ("angle=60", "effect")
    expected = table.query("angle == 60 and test == 'cone'")[["effect", "rejection_rate"]]
    np.testing.assert_array_equal(axes.containers[1].lines[0].get_xydata(), expected)
    table = table.assign(test=np.where(table["test"] == "f", "_mine", "cone"))
    (legend,) = plot_sweep(table, list(classical["grid"]), alpha).legends
    assert [text.get_text() for text in legend.get_texts()] == ["_mine", "Cone"]
