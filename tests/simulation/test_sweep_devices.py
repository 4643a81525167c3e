import functools
import json
import os
import pickle
import socket
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
from jax.sharding import Mesh
from pandas.testing import assert_frame_equal

import fabjax
from fabjax.config import host_settings
from fabjax.runtime import sharding
from fabjax.simulation import calibration, cluster, designed
from fabjax.simulation.custom import Custom, check_custom
from fabjax.simulation.sweeping import make_plan
from tests.oracles import assert_lowers_for_cuda

AS_ON_FOUR_GPUS = """
import json, pickle, sys, jax, fabjax
from fabjax.backend.device import as_accelerator

assert jax.local_device_count() == 4
with as_accelerator():
    tables = [fabjax.sweep(spec, memory_mb=budget) for spec, budget in json.loads(sys.argv[1])]
pickle.dump(tables, sys.stdout.buffer)
"""


@pytest.mark.large
def test_counts_are_the_same_on_four_devices_and_any_budget(classical, multigroup):
    single, multigroup = classical | {"replicates": 21_000}, multigroup | {"replicates": 13}
    single_table = fabjax.sweep(single)
    # This leaves room to vmap the held-out fits of a replicate.
    budget = 1.5 * make_plan(multigroup, Custom()).least_memory() / 2**20
    runs = json.dumps([(single, 80), (multigroup, budget)])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", AS_ON_FOUR_GPUS, runs]
    tables = pickle.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )
    assert_frame_equal(tables[0], single_table, check_exact=True)
    assert_frame_equal(tables[1], fabjax.sweep(multigroup), check_exact=True)
    assert_frame_equal(fabjax.sweep(single, memory_mb=5), single_table, check_exact=True)


@pytest.mark.large
def test_the_compiled_kernels_fit_the_least_budget(single, multigroup):
    for spec in (single, multigroup):
        plan = make_plan(spec, Custom())
        program = sharding.load(plan.job(0, plan.least_memory()), 0, range(128))[0]
        assert 0 < program.memory_analysis().temp_size_in_bytes <= plan.least_memory()


@pytest.fixture
def distributed():
    return pytest.importorskip("distributed")


def local_cluster(distributed, workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


def test_a_cluster_gives_the_same_counts_and_survives_losing_a_worker(
    classical, classical_table, distributed
):
    workers = local_cluster(distributed, workers=2)
    with workers, distributed.Client(workers, set_as_default=False) as client:
        original, killed = client.run(os.getpid), []

        def kill_a_busy_worker(stage, done, total):
            if done == 1:
                killed.append(max(client.processing().items(), key=lambda each: len(each[1]))[0])
                os.kill(original[killed[0]], 9)

        short = classical | {"replicates": 5000}
        by_address = fabjax.sweep(short, scheduler=workers.scheduler_address)
        table = fabjax.sweep(classical, scheduler=client, progress=kill_a_busy_worker)
        assert killed[0] not in client.nthreads()
    assert_frame_equal(by_address, fabjax.sweep(short), check_exact=True)
    assert_frame_equal(table, classical_table, check_exact=True)


def test_a_chunk_is_submitted_again_up_to_a_limit(tmp_path, monkeypatch, distributed):
    import dask

    def deadly(log, deaths):
        """A plan whose chunk kills its worker so many times, and then gives a count."""

        def count(chunk, memory):
            with open(log, "a") as file:
                file.write("x")
            return 7 if log.stat().st_size > deaths else os._exit(1)

        return types.SimpleNamespace(count=count, changed_functions=list)

    monkeypatch.setattr(cluster, "MOST_SUBMISSIONS", 2)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(distributed, workers=1) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        assert list(cluster.compute_on(client, deadly(tmp_path / "a", 1), [0], 1e9)) == [(0, 7)]
        with pytest.raises(fabjax.InputError, match="Chunk 0 was submitted 2 times"):
            list(cluster.compute_on(client, deadly(tmp_path / "b", 9), [0], 1e9))
    assert (tmp_path / "b").read_text() == "xx"


def test_an_unreachable_scheduler_is_named(classical, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("fabjax.simulation.cluster.CONNECT_SECONDS", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(fabjax.InputError, match=f"Cannot reach a Dask scheduler at {address}"):
            fabjax.sweep(classical, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


def assert_job_lowers(job, dtype):
    mesh = Mesh(np.array(jax.local_devices()[:1]), ("units",))
    function = functools.partial(sharding.run_on_mesh, how=(job.kernel, job.static, mesh))
    with host_settings(dtype):
        assert_lowers_for_cuda(function, *sharding.in_dtype((job.data, 0, np.arange(2)), dtype))


def test_the_single_group_kernels_lower_for_cuda(single):
    job = make_plan(single, Custom()).job(0, 1e9)
    assert_job_lowers(job._replace(static=(job.static[0], 64)), "float32")
    ends = np.zeros((64, 2, 64))
    stacked = (job.data.cells.scores["fab"], np.zeros(64), ends, ends)
    assert_lowers_for_cuda(calibration.bisect, stacked, 1, 1)

    grid = {"n": 10, "p": 3, "effect": 1, "prior_effect": 2, "gamma": 0.5}
    spec = single | {"grid": grid, "tests": ["afab", "fab"]}
    job = make_plan(spec, Custom(generator=lambda key, X, beta, cell: X @ beta)).job(0, 1e9)
    assert_job_lowers(job, "float64")
    assert_job_lowers(job._replace(kernel=designed.null_block, data=job.data[0]), "float64")


@pytest.mark.large
def test_the_multigroup_kernel_lowers_for_cuda(multigroup):
    custom = check_custom(None, None, None, {"first": lambda u, X, prior: u[0]}, None)
    spec = multigroup | {"variances": "inverse-gamma", "grid": multigroup["grid"] | {"hedge": 0.1}}
    job = make_plan(spec, custom).job(0, 1e9)
    assert_job_lowers(job._replace(static=job.static._replace(width=16)), "float32")


@pytest.mark.parametrize("name", ["auto", "monte-carlo", "permutation", "power", "fit_prior"])
def test_the_array_functions_lower_for_cuda(name):
    def call(y, X, prior, key):
        if name == "fit_prior":
            return fabjax.fit_prior(y.reshape(2, 4), X.reshape(2, 4, 4))
        if name == "power":
            return fabjax.power(X, y[:4], 1.0, prior)
        return fabjax.fab_pvalue(y, X, prior, name, key)

    prior = fabjax.Prior(np.ones(4), np.eye(4), 1.0)
    assert_lowers_for_cuda(call, np.ones(8), np.eye(8, 4), prior, jax.random.key(0))
