import contextlib
import gc
import os
import sys
from importlib.metadata import version
from pathlib import Path

# Tests compile far more than they compute, so their own `jit` gets the tables' quick options.
os.environ["XLA_FLAGS"] = (
    f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=1 "
    "--xla_cpu_parallel_codegen_split_count=1 "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,"
    "cpu-parallel-task-assigner,tree_reduction_rewriter"
)
# Later versions lack this flag, and XLA aborts the process at a flag that it does not know.
if version("jaxlib").startswith("0.10."):
    os.environ.update(XLA_FLAGS=f"{os.environ['XLA_FLAGS']} --xla_cpu_use_fusion_emitters=false")

import hypothesis
import jax
import pytest

import fabjax

gc.set_threshold(100_000)  # Traces pile up, and each search for garbage goes through them all.
jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("fabjax", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("fabjax")


@pytest.fixture(scope="session", autouse=True)
def private_caches(tmp_path_factory, worker_id):
    """Workers and their children share what they compile. Runs share it in FABJAX_TEST_CACHE."""
    base = tmp_path_factory.getbasetemp()
    base = Path(os.environ.get("FABJAX_TEST_CACHE", base if worker_id == "master" else base.parent))
    for name, value in {
        "jax_compilation_cache_dir": str(base / "compiled"),
        "jax_persistent_cache_min_compile_time_secs": 0.05,
    }.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    os.environ["FABJAX_CACHE"] = str(base / "programs")


@pytest.fixture(autouse=True)
def room_for_programs(request):
    """JAX keeps every program, and XLA crashes a process that runs out of memory mappings."""
    maps = Path("/proc/self/maps")
    watched = request.node.get_closest_marker("large") and maps.exists()
    if watched and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def shared():
    """Finds data that are not distributed: under FABJAX_DATA, or beside the checkout."""
    root = Path(os.environ.get("FABJAX_DATA", Path(__file__).parents[2] / "shared"))

    def find(name):
        if not (root / name).exists():
            pytest.skip(f"{name} is not distributed with fabjax; set FABJAX_DATA to its folder")
        return root / name

    return find


@pytest.fixture
def other_settings():
    """Changes JAX's settings for all threads. If `seeds`, also those of keys and dtypes."""

    @contextlib.contextmanager
    def changed(seeds):
        settings = {
            "jax_numpy_rank_promotion": "raise",
            "jax_numpy_dtype_promotion": "strict",
            "jax_disable_jit": True,
            "jax_threefry_partitionable": False,
            "jax_default_matmul_precision": "bfloat16",
        }
        if seeds:
            settings |= {"jax_default_prng_impl": "rbg", "jax_random_seed_offset": 7}
            settings |= {"jax_enable_x64": False, "jax_debug_nans": True, "jax_debug_infs": True}
        before = {name: jax.config.values[name] for name in settings}
        try:
            for name, value in settings.items():
                jax.config.update(name, value)
            yield
        finally:
            for name, value in before.items():
                jax.config.update(name, value)

    return changed


@pytest.fixture
def command_line(monkeypatch, capsys, tmp_path):
    """Runs a command in this process and an empty folder. Gives its status, output and errors."""
    from fabjax.cli import main

    monkeypatch.chdir(tmp_path)

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["fabjax", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return invoke


@pytest.fixture(scope="session")
def hsb():
    return fabjax.load_hsb()


@pytest.fixture(scope="session")
def hsb_result(hsb):
    return fabjax.multigroup_test("math ~ ses + minority + sex", hsb, "school", "minority + sex")
