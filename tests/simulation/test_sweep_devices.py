import functools
import json
import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import fabjax
from fabjax.backend.device import as_accelerator
from fabjax.config import host_settings
from fabjax.core.null import plane
from fabjax.simulation import responses
from fabjax.simulation.runner import launches
from fabjax.simulation.runner.launches import Launcher, Programs, local_budget, tasks_of
from tests.oracles import assert_lowers_for_cuda
from tests.simulation.helpers import work_for

AS_ON_FOUR_GPUS = """
import json, pickle, sys, jax, fabjax
from fabjax.backend.device import as_accelerator

assert jax.local_device_count() == 4
with as_accelerator():
    tables = [fabjax.sweep(spec, memory_mb=budget) for spec, budget in json.loads(sys.argv[1])]
tables.append(fabjax.sweep(json.loads(sys.argv[1])[0][0]))
pickle.dump(tables, sys.stdout.buffer)
"""


@pytest.mark.large
def test_counts_are_the_same_on_four_devices_and_any_budget(classical, multigroup):
    single = classical | {"replicates": 21_000, "tests": ["f", "cone", "fab"]}
    multigroup = multigroup | {"replicates": 13, "baseline": "f"}
    single_table = fabjax.sweep(single)
    # This leaves room for several replicates on each device, but not for all their tests at once.
    budget = work_for(multigroup).least_memory / 2**20
    runs = json.dumps([(single, 80), (multigroup, budget)])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", AS_ON_FOUR_GPUS, runs]
    tables = pickle.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )
    assert_frame_equal(tables[0], single_table, check_exact=True)
    assert_frame_equal(tables[2], single_table, check_exact=True)
    assert_frame_equal(tables[1], fabjax.sweep(multigroup), check_exact=True)
    assert_frame_equal(fabjax.sweep(single, memory_mb=5), single_table, check_exact=True)


def programs_of(work, budget):
    steps, width = work.steps(range(1), budget), work.width(range(1), budget)
    loaded = Programs(steps, width, budget, 0, work.dtype).loaded
    return [each.func for each in loaded.values()]


@pytest.mark.large
def test_the_compiled_steps_fit_the_least_budget(single, multigroup):
    for work in map(work_for, (single, multigroup)):
        for program in programs_of(work, local_budget(work, work.least_memory)):
            assert 0 < program.memory_analysis().temp_size_in_bytes <= work.least_memory


@pytest.mark.parametrize(("groups", "p", "least"), [(50, 3, 4096), (750, 3, 2048), (50, 20, 512)])
def test_a_large_card_takes_many_replicates_and_chunks_in_a_launch(groups, p, least):
    grid = {"groups": groups, "n": 30, "p": p}
    work = work_for({"kind": "multigroup", "replicates": 4096, "grid": grid})
    with as_accelerator(60 * 2**30):  # JAX takes three quarters of a card of 80 GB.
        budget = local_budget(work, None)
    tasks = [*tasks_of(work, [*range(work.chunks)], budget)]
    assert len(tasks[0]) * work.span >= work.width(range(1), budget) >= least
    assert [chunk for task in tasks for chunk in task] == [*range(work.chunks)]


@pytest.mark.large
def test_a_lack_of_memory_narrows_the_launches(monkeypatch):
    spec = {"kind": "estimates", "replicates": 700, "tests": ["f"], "grid": {"groups": 16}}
    expected, widths, room, results = fabjax.sweep(spec), [], 200, Programs.results

    def within_room(programs, *rest):
        widths.append(programs.at_once)
        if programs.at_once > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")
        return results(programs, *rest)

    monkeypatch.setattr(Programs, "results", within_room)
    with as_accelerator():
        assert_frame_equal(fabjax.sweep(spec), expected, check_exact=True)
        assert [*dict.fromkeys(widths)] == [700, 256, 128]
        room = 0
        with pytest.raises(fabjax.InputError, match="ran out of memory, even with one"):
            fabjax.sweep(spec | {"replicates": 2})


@pytest.mark.large
def test_a_program_over_the_budget_is_narrowed():
    """No estimate can know what a user's function needs, but the compiler does."""

    def hungry(key, summaries, covariates):
        return jax.numpy.sort(jax.random.uniform(key, (16, 4096)))[:, 2048] / 10

    spec = {"kind": "estimates", "replicates": 32, "grid": {"groups": 16}}
    work = work_for(spec, arms={"hungry": hungry})
    with as_accelerator():
        launcher = Launcher(work, local_budget(work, 2**23))
        assert work.width(range(1), launcher.budget) == 32
        ((_, found),) = launcher.chunks([range(1)], 1)
        for program in programs_of(work, launcher.budget):
            assert program.memory_analysis().temp_size_in_bytes <= 2**23
    assert 0.4 < found.counts[0, 0, 0] / found.counts[0, 0, 1] < 0.6


def assert_steps_lower(work, changed=lambda steps: steps):
    with as_accelerator():
        budget = local_budget(work, None)
        steps, width = changed(work.steps(range(1), budget)), work.width(range(1), budget)
        with host_settings(work.dtype):
            calls = [*map(launches.calls_of(steps, width, True, 0, work.dtype), steps)]
            for how, arguments in calls:
                assert_lowers_for_cuda(functools.partial(launches.on_mesh, how=how), *arguments)
    assert width > 1
    return steps


@pytest.mark.large
def test_the_single_group_steps_lower_for_cuda(single, monkeypatch):
    monkeypatch.setattr(plane, "WIDE_TILE", 128)
    steps = assert_steps_lower(work_for(single | {"dtype": "float32", "replicates": 4096}))
    ends = np.zeros((64, 2, 64))
    stacked = plane.Segments(steps["counts"].data[0].scores["fab"], np.zeros(64), ends, ends)
    assert_lowers_for_cuda(functools.partial(plane.bisect, wide=True), stacked, 1, 1)

    grid = {"n": 10, "p": 3, "effect": 1, "prior_effect": 2, "gamma": 0.5}
    spec = single | {"grid": grid, "tests": ["afab", "fab"]}
    work = work_for(spec, generator=lambda key, X, *_: jax.random.normal(key, (len(X),)))

    def with_null(steps):
        null = responses._null_block, steps["counts"].data[:1], {"tests": work.tests}
        return steps | {"null": type(steps["counts"])(*null)}

    assert_steps_lower(work, with_null)


@pytest.mark.large
def test_the_multigroup_steps_lower_for_cuda(multigroup):
    spec = multigroup | {"dtype": "float32", "grid": multigroup["grid"] | {"hedge": 0.1}}
    spec |= {"tests": ["fab"], "arms": {"varied": {"variances": "inverse-gamma"}}}
    assert_steps_lower(work_for(spec, statistics={"first": lambda u, X, prior: u[0]}))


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
