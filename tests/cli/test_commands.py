import io
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fabjax
from tests import oracles

ASK = ["--formula", "y ~ x0", "--group", "g"]


@pytest.fixture
def run(command_line):
    data = pd.DataFrame(oracles.simulate_table(0))
    data.assign(g=data.g.map("{:03}".format)).to_csv("data.csv", index=False)
    return command_line


def test_the_demo(run):
    code, out, _ = run("demo")
    assert code == 0
    assert all(text in out for text in ("rejects    34", "rejects  55", "fabjax test FILE"))


def test_the_table_goes_to_standard_output_and_the_summary_beside_it(run):
    code, out, err = run(
        "test",
        "data.csv",
        *ASK,
        "--output",
        "-",
        "--holdout",
        "4",
        "--intervals",
        "--adjust",
        "holm",
    )
    table = pd.read_csv(io.StringIO(out), dtype={"group": str})
    expected = fabjax.multigroup_test(
        "y ~ x0", oracles.simulate_table(0), "g", holdout=4, intervals=True, adjust="holm"
    ).table
    assert (code, table.group[7]) == (0, "007")
    np.testing.assert_allclose(
        table[["p_fab_adj", "ci_low"]], expected[["p_fab_adj", "ci_low"]], rtol=1e-6
    )
    assert "Holm" in err


def test_outputs_and_a_saved_model(run):
    files = [
        "--output",
        "r.json",
        "--estimates",
        "e.csv",
        "--plot",
        "p.png",
        "--save-model",
        "m.json",
    ]
    code, out, _ = run("test", "data.csv", *ASK, *files)
    assert (code, "Linking model" in out) == (0, True)
    assert all(os.path.getsize(name) for name in files[1::2])
    code, out, _ = run("test", "data.csv", "--model", "m.json")
    assert (code, "fitted earlier" in out) == (0, True)


def test_compare(run):
    code, out, _ = run("compare", "data.csv", *ASK, "--groups", "003,005", "--output", "-")
    expected = fabjax.compare_groups("y ~ x0", oracles.simulate_table(0), "g", [3, 5])
    assert code == 0
    assert pd.read_csv(io.StringIO(out)).pvalue[0] == pytest.approx(expected.pvalue)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv", *ASK], "missing.csv"),
        (["data.csv", "--formula", "y ~ x1", "--group", "g"], "x0"),
        (["data.csv", "--group", "g"], "--formula is needed"),
        (["data.csv", *ASK, "--output", "data.csv"], "would overwrite"),
        (["data.csv", *ASK, "--output", "a.csv", "--estimates", "a.csv"], "same name"),
        (["data.csv", *ASK, "--plot", "p.doc"], "must end in"),
        (["data.csv", *ASK, "--variances", "folded-normal:x"], "Cannot read --variances"),
        (["data.csv", *ASK, "--model", "m.json"], "already fixes"),
    ],
)
def test_bad_input_gets_one_line(run, arguments, message):
    code, out, err = run("test", *arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("words", [[], ["test"]])
def test_help_has_an_example_and_loads_no_jax(words):
    command = [sys.executable, "-X", "importtime", "-m", "fabjax"]
    shown = subprocess.run([*command, *words, "--help"], capture_output=True, text=True, check=True)
    assert "Example:" in shown.stdout
    assert not {"jax", "pandas"} & set(shown.stderr.split())


def test_version(run):
    assert run("--version")[:2] == (0, f"fabjax {fabjax.__version__}\n")


def test_an_interrupt_exits_cleanly(tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    command = [sys.executable, "-m", "fabjax", "test", tmp_path / "pipe.csv", *ASK]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        with open(tmp_path / "pipe.csv", "w"):  # Opens once the command is reading.
            process.send_signal(signal.SIGINT)
        assert process.communicate()[1].strip() == "Interrupted."
    assert process.returncode == 130
