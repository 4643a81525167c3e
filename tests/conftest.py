import os
from pathlib import Path

# Tests compile far more than they compute, and the older emitters compile in half the time.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"

import hypothesis
import jax
import pytest

import fabjax

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("fabjax", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("fabjax")


@pytest.fixture(scope="session", autouse=True)
def private_caches(tmp_path_factory, worker_id):
    """The workers of one run share what they compile."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base if worker_id == "master" else base.parent) / "compiled")
    jax.config.update("jax_compilation_cache_dir", folder)
    os.environ["FABJAX_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def shared():
    """Finds data that are not distributed: under FABJAX_DATA, or beside the checkout."""
    root = Path(os.environ.get("FABJAX_DATA", Path(__file__).parents[2] / "shared"))

    def find(name):
        if not (root / name).exists():
            pytest.skip(f"{name} is not distributed with fabjax; set FABJAX_DATA to its folder")
        return root / name

    return find


@pytest.fixture(scope="session")
def hsb():
    return fabjax.load_hsb()


@pytest.fixture(scope="session")
def hsb_result(hsb):
    return fabjax.multigroup_test("math ~ ses + minority + sex", hsb, "school", "minority + sex")
