"""The JAX settings that fabjax fixes around its own work, so that a user's change no answer."""

import contextlib
from collections.abc import Iterator

import jax
from jax import Array

from fabjax.signs import sign_of_life


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """For this thread. The array functions have them, and the derivative rules too.

    JAX may trace a rule long after the call that needs it has returned, as in `grad(jit(f))`.
    """
    with (
        jax.default_matmul_precision("highest"),  # Or a GPU keeps 10 bits of a float32.
        jax.threefry_partitionable(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.disable_jit(False),
    ):
        yield


@contextlib.contextmanager
def array_function() -> Iterator[None]:
    """Decorates the public ones. JAX does not tell whether such a call compiles or computes."""
    with own_settings(), sign_of_life("working"):
        yield


@contextlib.contextmanager
def host_settings(dtype: str = "float64") -> Iterator[None]:
    """For programs that take and give NumPy arrays, where NaN and infinity are fair results."""
    with (
        own_settings(),
        jax.enable_x64(dtype == "float64"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


def seeded_key(seed: Array | int) -> Array:
    """The same key for a seed, whichever generator and offset the user has given JAX."""
    offset = jax.config.values["jax_random_seed_offset"]
    return jax.random.key(seed - offset, impl="threefry2x32")
