"""A user's JAX settings change no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fabjax
from fabjax.config import seeded_key
from fabjax.runtime import batches
from tests import oracles


def test_a_program_is_compiled_and_run_under_fabjaxs_own_settings(other_settings):
    def draw(seed, offsets):
        return jax.random.uniform(seeded_key(seed), (2, 3)) + jnp.log(offsets)

    offsets = np.array([1, 0, -1], np.float32)
    tasks = [lambda: batches.Runner().call(draw, np.int64(3), offsets)] * 2
    with other_settings(seeds=True):
        found = batches.run_all(tasks)
    expected = np.asarray(jax.random.uniform(jax.random.key(3), (2, 3)))
    np.testing.assert_array_equal(found, [expected + np.array([0, -np.inf, np.nan])] * 2)


@pytest.mark.large
def test_a_users_own_jit_and_grad_at_a_sampled_rank():
    """Here derivative rules are traced, and draws lowered, after fabjax's function has returned."""
    y, X, *prior = oracles.random_problem(0, 11, 4)

    def pvalue(y):
        return fabjax.fab_pvalue(y, X, fabjax.Prior(*prior))

    with (
        jax.numpy_rank_promotion("raise"),
        jax.threefry_partitionable(False),
        jax.default_prng_impl("rbg"),
    ):
        found = jax.grad(jax.jit(pvalue))(y)
    np.testing.assert_allclose(found, jax.grad(pvalue)(y), rtol=1e-9)
