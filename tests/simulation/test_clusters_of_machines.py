"""Sweeps on Dask. Every cluster here is a few local processes, which listen on loopback."""

import importlib
import os
import signal
import socket
import subprocess
import sys
import time
from unittest import mock

import jax
import pytest
from pandas.testing import assert_frame_equal

import fabjax
from fabjax.simulation.runner import cluster
from tests.simulation.helpers import assert_near

dask, distributed = map(pytest.importorskip, ("dask", "distributed"))
STUDY = {"kind": "estimates", "replicates": 1100, "tests": ["f"], "grid": {"groups": 16}}
pytestmark = pytest.mark.large


def local_cluster(workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module")
def client():
    settings = {"work-stealing": False, "allowed-failures": 0}
    with (
        dask.config.set({f"distributed.scheduler.{key}": value for key, value in settings.items()}),
        local_cluster(2) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_figures_and_every_worker_helps(client):
    def population(key, cell):
        theta = cell["shift"] * (jax.numpy.arange(cell["groups"]) % 2)[:, None]
        estimates = theta + jax.random.normal(key, theta.shape)
        return fabjax.summarise_estimates(estimates, [[1.0]]), None, theta

    own = {
        "population": population,
        "parameters": {"shift": [1, 2]},
        "arms": {"coin": lambda key, *_: jax.random.uniform(key, (16,))},
        "metrics": {"least": lambda found, theta: found.p.min()},
    }
    spec = STUDY | {"baseline": "f"}
    client.run(lambda: setattr(cluster, "unpack", mock.Mock(wraps=cluster.unpack)))
    table = fabjax.sweep(spec, scheduler=client.scheduler.address, **own)
    assert_frame_equal(table, fabjax.sweep(spec, **own), check_exact=True)
    assert [*client.run(lambda: cluster.unpack.call_count).values()] == [1, 1]


MODULE = """
import jax, numpy as np
from scipy import stats

def rival(key, summaries, covariates):
    z = summaries.effects[:, 0]
    return jax.pure_callback(lambda z: {factor} * stats.norm.sf(z), z, z)

def metric(found, theta):
    return float(np.ones(1)[0] * {factor} + 0 * len(theta[theta > 0]))

def plain(key, summaries, covariates):
    return jax.scipy.stats.norm.sf(summaries.effects[:, 0])
"""


def test_workers_run_the_clients_own_copy_of_what_jax_cannot_see(client, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (source := tmp_path / "edited.py").write_text(MODULE.format(factor=0.5))
    module = importlib.import_module("edited")
    with pytest.raises(fabjax.InputError, match=r"worker failed. ModuleNotFoundError.*'edited'"):
        fabjax.sweep(STUDY, scheduler=client, arms={"plain": module.plain})
    client.run(lambda: sys.path.append(str(tmp_path)) or bool(importlib.import_module("edited")))
    for factor in (0.5, 1):
        source.write_text(MODULE.format(factor=factor))
        importlib.reload(module)
        own = {"arms": {"rival": module.rival}, "metrics": {"factor": module.metric}}
        table = fabjax.sweep(STUDY | {"tests": []}, scheduler=client, **own)
        assert_near(table, "level", 0.05 / factor)
        assert table["factor"][0] == factor
    del sys.modules["edited"]


def test_a_workers_own_error_is_not_taken_for_a_lost_connection(client, tmp_path):
    class Reader:
        def __call__(self, key, summaries, covariates):
            return summaries.rss

        def __reduce__(self):
            return open, (tmp_path / "only here",)

    with pytest.raises(fabjax.InputError, match=r"worker failed. FileNotFoundError.*only here"):
        fabjax.sweep(STUDY, scheduler=client, arms={"reader": Reader()})


def test_a_chunk_is_submitted_again_up_to_a_limit(client, tmp_path, monkeypatch):
    def deadly(log, deaths, home=os.getpid()):  # noqa: B008
        def metric(found, theta):
            nulls = len(theta[theta == 0])  # JAX cannot trace this.
            if os.getpid() != home and len(log.read_text()) < deaths:
                log.write_text(log.read_text() + "x")
                os._exit(1)
            return nulls

        log.touch()
        return {"nulls": metric}

    monkeypatch.setattr(cluster, "MOST_SUBMISSIONS", 2)
    spec = STUDY | {"replicates": 20}
    table = fabjax.sweep(spec, scheduler=client, metrics=deadly(tmp_path / "a", 1))
    assert_frame_equal(table, fabjax.sweep(spec, metrics=deadly(tmp_path / "a", 1)))
    with pytest.raises(fabjax.InputError, match="Chunk 0 was submitted 2 times"):
        fabjax.sweep(spec, scheduler=client, metrics=deadly(tmp_path / "b", 9))
    assert (tmp_path / "a").read_text() + (tmp_path / "b").read_text() == "xxx"


def test_a_scheduler_that_is_absent_or_frozen_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "ANSWER_SECONDS", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{(port := closed.getsockname()[1])}"
        with pytest.raises(fabjax.InputError, match=f"Cannot reach a Dask scheduler at {address}"):
            fabjax.sweep(STUDY, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()

    flags = f"--host 127.0.0.1 --port {port} --no-dashboard --dashboard-address 127.0.0.1:0"
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", *flags.split()]
    with subprocess.Popen([*command, "--scheduler-file", tmp_path / "ready"]) as scheduler:
        try:
            while not (tmp_path / "ready").exists() and scheduler.poll() is None:
                time.sleep(0.1)
            with pytest.raises(fabjax.InputError, match="did not answer within 1 seconds"):
                fabjax.sweep(
                    STUDY,
                    scheduler=address,
                    progress=lambda *_: scheduler.send_signal(signal.SIGSTOP),
                )
        finally:
            scheduler.kill()
