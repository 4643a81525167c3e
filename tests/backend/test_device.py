"""The route follows the device, and an accelerator's route gives the CPU's answers."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import fabjax
from fabjax.backend import device
from tests import oracles


def test_an_accelerator_takes_as_many_as_its_memory_holds():
    assert device.default_width(None, 2**20, most_on_cpu=8) == 8
    with device.as_accelerator(memory=2**32):
        assert device.default_width(None, 2**20, most_on_cpu=8) == 1024
        assert not device.host_is_cpu()
    assert device.on_cpu() and device.host_is_cpu()


@pytest.mark.large
def test_a_table_has_the_same_results_by_either_route():
    data = oracles.simulate_table(0, 70, 7, (0.5, -0.5))

    def tables():
        both = fabjax.multigroup_test("y ~ x0 + x1", data, "g")
        one = fabjax.multigroup_test("y ~ x0 + x1", data, "g", "x0", intervals=True)
        drawn = fabjax.multigroup_test("y ~ x0 + x1", data, "g", method="monte-carlo", draws=999)
        return [each.table.drop(columns="p_fab_error") for each in (both, one, drawn)]

    on_cpu = tables()
    with device.as_accelerator():
        for found, expected in zip(tables(), on_cpu, strict=True):
            assert_frame_equal(found, expected, rtol=1e-5)


@pytest.mark.large
def test_the_fixed_rule_has_the_same_gradients_by_either_route():
    y, X, *prior = oracles.random_problem(0, 30, 14)
    responses = y + np.random.default_rng(0).normal(size=(11, 30))

    def slopes():
        function = jax.value_and_grad(fabjax.fab_pvalue, 2)
        return jax.jit(jax.vmap(function, (0, None, None)))(responses, X, fabjax.Prior(*prior))

    on_cpu = slopes()
    with device.as_accelerator():
        for found, expected in zip(*map(jax.tree.leaves, (slopes(), on_cpu)), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


WITHOUT_FLOAT64 = """
import jax, numpy as np, fabjax
from fabjax.backend import device
from fabjax.runtime import batches

cpu, other = jax.devices()
used, compiled = set(), batches.compiled

def watched(*args, **options):
    def run(*args):
        result = program(*args)
        used.update(*(leaf.devices() for leaf in jax.tree.leaves(result)))
        return result
    program = compiled(*args, **options)
    return run

batches.compiled = watched
with jax.default_device(other):
    for capable, expected in [((cpu, other), other), ((cpu,), cpu)]:
        device.has_float64 = capable.__contains__
        used.clear()
        found = batches.Runner().in_batches(jax.numpy.log1p, np.full(9, 1e-300), size=2)
        assert used == {expected} and (found == 1e-300).all()
"""


def test_tables_follow_the_default_device_unless_it_lacks_float64():
    """A second CPU stands for the device, and the batches run on several threads."""
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    assert subprocess.call([sys.executable, "-c", WITHOUT_FLOAT64], env=settings) == 0
