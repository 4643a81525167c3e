"""fabjax beside a host program: its warning filters, traces, processes, meshes and XLA flags."""

import concurrent.futures
import io
import os
import subprocess
import sys
import warnings
import zipfile

import pandas as pd
import pytest
import typer.core

import fabjax


def run(program, **environment):
    """The output of a program in a new process, under XLA's default flags."""
    settings = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, env=settings | environment, text=True, timeout=900)


def workbook_that_openpyxl_warns_of():
    written, changed = io.BytesIO(), io.BytesIO()
    pd.DataFrame({"g": ["a", "b"] * 150, "y": range(300)}).to_excel(written, index=False)
    extension = b'<extLst><ext uri="{78C0D931-6437-407d-A8EE-F0AAD7539E65}"/></extLst></worksheet>'
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"</worksheet>", extension))
    return changed.getvalue()


def test_reading_on_four_threads_leaves_the_warning_filters_as_they_were():
    workbook, stata = workbook_that_openpyxl_warns_of(), io.BytesIO()
    with pytest.warns(UserWarning, match="extension"):
        pd.read_excel(io.BytesIO(workbook)).to_stata(stata, write_index=False)
    files = [workbook, stata.getvalue(), b"g,y\n" + b"a,1.5\n" * 800_000]
    for content in files:  # An import may add filters of its own.
        fabjax.read_table(io.BytesIO(content))
    before = list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        reads = [
            pool.submit(fabjax.read_table, io.BytesIO(each)) for each in files[:2] * 12 + files
        ]
        while not reads[-1].done():
            with pytest.raises(UserWarning):
                warnings.warn("The host's own.", stacklevel=1)
            concurrent.futures.wait(reads, timeout=0.002)
    assert [len(each.result()) for each in reads] == [300] * 26 + [800_000]
    assert warnings.filters == before


@pytest.mark.large
def test_no_public_name_makes_the_hosts_functions_trace_again():
    program = """
import jax, fabjax
traces = []
double = jax.jit(lambda x: traces.append(x) or 2 * x)
double(1.0)
[getattr(fabjax, name) for name in fabjax.__all__]
grid = {"n": 10, "p": 1, "effect": 1, "prior_effect": 2, "gamma": 0.5}
fabjax.sweep({"kind": "single", "replicates": 10, "tests": ["f"], "grid": grid}, progress=False)
double(1.0)
print(len(traces))
"""
    assert run(program) == "1\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
@pytest.mark.large
def test_a_child_that_was_forked_after_a_first_call_is_told_to_spawn():
    program = """
import os, signal, warnings, fabjax
warnings.simplefilter("ignore")
table = {"y": [1.0, 2, 4, 3, 5, 9], "g": [1, 1, 2, 2, 3, 3]}

def in_child():
    if not os.fork():
        signal.alarm(200)
        try:
            print(len(fabjax.multigroup_test("y ~ 1", table, "g").table), flush=True)
        except RuntimeError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()

fabjax.multigroup_test
in_child()
fabjax.multigroup_test("y ~ 1", table, "g")
in_child()
"""
    before, after = run(program).splitlines()
    assert (before, "'spawn'" in after) == ("3", True)


def test_flags_are_taken_as_typed_on_windows(command_line, monkeypatch, tmp_path):
    class AsOnWindows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    monkeypatch.setattr(typer.core, "os", AsOnWindows())
    (tmp_path / "in.txt").write_text("e~se\n1~1\n*~1\n2~1\n3~1\n")
    status, summary, _ = command_line(
        "estimates",
        "in.txt",
        "--estimate",
        "e",
        "--standard-error",
        "se",
        "--sep",
        "~",
        "--na",
        "*",
    )
    assert (status, "missing estimate (1)" in summary) == (0, True)


@pytest.mark.large
def test_arrays_that_are_sharded_over_a_mesh_give_the_same_values():
    program = """
import contextlib, jax, numpy as np, fabjax
jax.config.update("jax_enable_x64", True)
mesh, rng = jax.make_mesh((2,), ("groups",)), np.random.default_rng(0)
y, X, prior = rng.normal(size=(6, 8)), rng.normal(size=(8, 1)), fabjax.Prior([1.0], [[0.5]], 1.0)
sharded = jax.device_put(y, jax.NamedSharding(mesh, jax.P("groups")))
pvalues = jax.vmap(lambda y: fabjax.fab_pvalue(y, X, prior))

def procedure(y):
    summaries = fabjax.summarise(y, X)
    return fabjax.group_pvalues(summaries, fabjax.held_out_priors(summaries)).p_fab

for function in (
    jax.jit(pvalues),
    jax.jit(jax.grad(lambda y: pvalues(y).sum())),
    lambda y: fabjax.summarise(y, X).rss,
    jax.jit(procedure),
):
    for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
        with context():
            found = function(sharded)
        print(np.allclose(found, function(y), rtol=1e-9, atol=1e-12))
"""
    assert run(program, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu").split() == ["True"] * 8


@pytest.mark.large
def test_the_array_functions_under_xlas_default_flags():
    """`conftest.py` gives the other tests flags that compile faster. A user has none of them."""
    program = """
import jax, numpy as np, fabjax
from scipy import stats
from tests import oracles
jax.config.update("jax_enable_x64", True)

for rank in (1, 3, 5):
    case = next(c for c in oracles.CASES if len(c["mean"]) == rank and len(c["y"]) > rank + 4)
    y, X, expected = np.array(case["y"]), np.array(case["X"]), case["pvalue"]
    prior = fabjax.Prior(case["mean"], case["cov"], case["variance"])
    tested = jax.vmap(lambda y: fabjax.fab_pvalue(y, X, prior, return_error=True))
    found, error = jax.jit(tested)(np.stack([y, 3 * y]))
    allowed = 1e-3 * expected if rank <= 3 else np.minimum(4 * error, 0.2 * expected)
    print((abs(found - expected) <= allowed).all())

y, X, mean, cov, variance = oracles.random_problem(0, 15, 3)
along = lambda size: fabjax.fab_pvalue(y, X, fabjax.Prior(size * mean, cov, variance))
ends = [oracles.quadrature_pvalue(y, X, [(1, s * mean, cov, variance)]) for s in (0.99, 1.01)]
print(np.isclose(jax.jit(jax.grad(along))(1.0), (ends[1] - ends[0]) / 0.02, rtol=0.01, atol=0))

power = jax.jit(lambda beta: fabjax.power(np.ones(9), beta, 1.0, fabjax.Prior([1], [[1e-9]], 1)))
print(abs(power(np.ones(1)) - stats.nct.sf(stats.t.isf(0.05, 8), 8, 3)) < 1e-3)

# With balanced groups and a cov inside its bounds, the fit has a closed form.
rng = np.random.default_rng(0)
y = rng.normal(size=(30, 6)) + 2 * rng.normal(size=(30, 1))
fit = jax.jit(lambda y: fabjax.held_out_priors(fabjax.summarise(y, np.ones((6, 1)))))(y)
within, means = y[1:].var(1, ddof=1).mean(), y[1:].mean(1)
found = [fit.mean[0, 0], fit.cov[0, 0, 0], fit.variance[0]]
print(np.allclose(found, [means.mean(), means.var() - within / 6, within], rtol=1e-4))
"""
    assert run(program).split() == ["True"] * 6
