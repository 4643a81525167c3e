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
from fabjax.backend.device import as_accelerator
from fabjax.config import host_settings
from fabjax.runtime import sharding
from fabjax.simulation import calibration, cluster, designed
from fabjax.simulation.custom import Custom, check_custom
from fabjax.simulation.local import Launcher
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
    single = classical | {"replicates": 21_000, "tests": ["f", "cone", "fab"]}
    multigroup = multigroup | {"replicates": 13, "baseline": "f"}
    single_table = fabjax.sweep(single)
    # This leaves room for several replicates on each device, but not for all their tests at once.
    budget = 6 * make_plan(multigroup, Custom()).least_memory() / 2**20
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
        for stage in sharding.load(plan.job(0, plan.budget(plan.least_memory())), 0).values():
            assert 0 < stage.program.memory_analysis().temp_size_in_bytes <= plan.least_memory()


@pytest.mark.parametrize(("groups", "least"), [(50, 512), (750, 16)])
def test_a_large_card_takes_many_replicates_and_chunks_in_a_launch(groups, least):
    spec = {"kind": "multigroup", "replicates": 4096, "grid": {"groups": groups, "n": 10, "p": 3}}
    plan = make_plan(spec, Custom())
    with as_accelerator(60 * 2**30):  # JAX takes three quarters of a card of 80 GB.
        budget = plan.budget(None)
    widths, tasks = plan.widths(0, budget), list(plan.tasks([*range(plan.chunks)], budget))
    assert widths.replicates >= least and widths.tests >= widths.replicates
    assert len(plan.units_of(tasks[0])) >= widths.replicates
    assert [chunk for task in tasks for chunk in task] == [*range(plan.chunks)]


@pytest.mark.parametrize("moment", ["launch", "wait"])
def test_a_lack_of_memory_halves_the_width(monkeypatch, moment):
    spec = {"kind": "estimates", "replicates": 700, "tests": ["f"], "grid": {"groups": 16}}
    expected, widths, room = fabjax.sweep(spec), [], 200

    def fail():
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")

    def start_units(job, *rest):
        widths.append(job.width)
        if job.width <= room:
            return sharding.start_units(job, *rest)
        return fail() if moment == "launch" else fail

    monkeypatch.setattr("fabjax.simulation.plan.start_units", start_units)
    with as_accelerator():
        assert_frame_equal(fabjax.sweep(spec), expected, check_exact=True)
        assert widths == [700, 512, 256, 128]
        room = 0
        with pytest.raises(fabjax.InputError, match="ran out of memory, even with one"):
            fabjax.sweep(spec)


@pytest.mark.large
@pytest.mark.beyond_ci
def test_a_program_over_the_budget_is_narrowed(monkeypatch):
    """No estimate can know what a user's function needs, but the compiler does."""

    def hungry(key, summaries, covariates):
        return jax.numpy.sort(jax.random.uniform(key, (16, 4096)))[:, 2048] / 10

    spec = {"kind": "estimates", "replicates": 32, "grid": {"groups": 16}}
    plan = make_plan(spec, check_custom(arms={"hungry": hungry}))
    with as_accelerator():
        launcher = Launcher(plan, plan.budget(2**23))
        assert plan.widths(0, launcher.budget).replicates == 32
        ((_, found),) = launcher.compute(range(1))
        for stage in sharding.load(plan.job(0, launcher.budget), 0).values():
            assert stage.program.memory_analysis().temp_size_in_bytes <= 2**23
    assert launcher.budget.halvings and 0.4 < found.counts[0, 0, 0] / found.counts[0, 0, 1] < 0.6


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


@pytest.mark.large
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
        study = {"kind": "estimates", "replicates": 1100, "tests": ["f"], "baseline": "f"}
        study["grid"] = {"groups": 16}
        own = {
            "arms": {"coin": lambda key, *_: jax.random.uniform(key, (16,))},
            "metrics": {"least": lambda found, theta: found.p.min()},
        }
        on_cluster = fabjax.sweep(study, scheduler=client, **own)
        table = fabjax.sweep(classical, scheduler=client, progress=kill_a_busy_worker)
        assert killed[0] not in client.nthreads()
    assert_frame_equal(by_address, fabjax.sweep(short), check_exact=True)
    assert_frame_equal(on_cluster, fabjax.sweep(study, **own), check_exact=True)
    assert_frame_equal(table, classical_table, check_exact=True)


def test_a_chunk_is_submitted_again_up_to_a_limit(tmp_path, monkeypatch, distributed):
    import dask

    def deadly(log, deaths):
        """A plan whose chunk kills its worker so many times, and then gives a count."""

        def start(task, budget):
            with open(log, "a") as file:
                file.write("x")
            return (lambda: [7]) if log.stat().st_size > deaths else os._exit(1)

        return types.SimpleNamespace(
            start=start, changed_functions=list, budget=float, tasks=lambda *_: iter([range(1)])
        )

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


def assert_job_lowers(plan, kernel=None):
    with as_accelerator():
        job = plan.job(0, plan.budget(None))
        mesh = Mesh(np.array(jax.local_devices()[:1]), ("units",))
        job = job._replace(stages=kernel(job.stages["counts"])) if kernel else job
        with host_settings(job.dtype):
            calls = sharding.traceable(job, 0, mesh)
    assert job.width > 1
    with host_settings(job.dtype):
        for how, arguments in calls.values():
            assert_lowers_for_cuda(functools.partial(sharding.run_on_mesh, how=how), *arguments)
    return job


@pytest.mark.large
def test_the_single_group_kernels_lower_for_cuda(single, monkeypatch):
    monkeypatch.setattr(calibration, "WIDE_TILE", 128)
    job = assert_job_lowers(make_plan(single | {"dtype": "float32", "replicates": 4096}, Custom()))
    ends = np.zeros((64, 2, 64))
    scores = job.stages["counts"].data.cells.scores["fab"]
    stacked = calibration.Segments(scores, np.zeros(64), ends, ends)
    assert_lowers_for_cuda(functools.partial(calibration.bisect, wide=True), stacked, 1, 1)

    grid = {"n": 10, "p": 3, "effect": 1, "prior_effect": 2, "gamma": 0.5}
    spec = single | {"grid": grid, "tests": ["afab", "fab"]}
    plan = make_plan(spec, Custom(generator=lambda key, X, beta, cell: X @ beta))
    assert_job_lowers(plan)
    assert_job_lowers(
        plan, lambda stage: {0: stage._replace(kernel=designed.null_block, data=stage.data.model)}
    )


@pytest.mark.large
def test_the_multigroup_kernel_lowers_for_cuda(multigroup):
    custom = check_custom(statistics={"first": lambda u, X, prior: u[0]})
    spec = multigroup | {"variances": "inverse-gamma", "grid": multigroup["grid"] | {"hedge": 0.1}}
    assert_job_lowers(make_plan(spec | {"dtype": "float32", "tests": ["fab"]}, custom))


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
