"""JAX's settings, fixed around fabjax's work so that the user's own change no answer."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
from jax import Array
from jax.sharding import AxisType, PartitionSpec

from fabjax.backend.device import default_device, device_for, following
from fabjax.spinner import sign_of_life

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


_first_process: int | None = None
"""The id of the process in which fabjax first used JAX. A forked child inherits it."""


def _note_process() -> None:
    global _first_process
    _first_process = _first_process or os.getpid()


def refuse_forked_child() -> None:
    """Raise an error in a process that was forked after fabjax had used JAX.

    JAX's threads do not survive a fork, so the child would wait for them for ever.
    """
    _note_process()
    if _first_process != os.getpid():
        raise RuntimeError(
            "fabjax cannot run in a process that was forked after JAX had started. Start the "
            "workers with 'spawn', as in multiprocessing.get_context('spawn')."
        )


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Fix the JAX settings on which fabjax's answers depend, for this thread only.

    The array functions run under these settings. Derivative rules set them again, because JAX may
    trace a rule long after the call that needs it has returned, as in `grad(jit(f))`.
    """
    with (
        jax.default_matmul_precision("highest"),  # A GPU would keep 10 bits of a float32.
        # This is JAX's default, and the switch is due to be removed.
        getattr(jax, "threefry_partitionable", contextlib.nullcontext)(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.disable_jit(False),
    ):
        yield


def _has_explicit_axes(leaf: object) -> bool:
    return (
        isinstance(leaf, Array) and AxisType.Explicit in jax.typeof(leaf).sharding.mesh.axis_types
    )


def _with_automatic_sharding(function: Callable[..., Result], args: tuple, kwargs: dict) -> Result:
    """Call the function, and let the compiler place any work on a mesh with explicit axes.

    On such a mesh every operation would otherwise have to state its sharding. The result is
    replicated on all the mesh's devices.
    """
    leaves, structure = jax.tree.flatten((args, kwargs))
    sharded = next(filter(_has_explicit_axes, leaves), None)
    if sharded is None:
        return function(*args, **kwargs)
    # Traced arrays are passed along with the sharded ones, so that their derivatives get the same
    # mesh. The other leaves are captured, so that constants stay constants.
    passed = {
        place: leaf
        for place, leaf in enumerate(leaves)
        if _has_explicit_axes(leaf) or isinstance(leaf, jax.core.Tracer)
    }

    def call(arrays: dict[int, Array]) -> Result:
        args, kwargs = jax.tree.unflatten(
            structure, [arrays.get(*each) for each in enumerate(leaves)]
        )
        return function(*args, **kwargs)

    with jax.sharding.use_abstract_mesh(jax.typeof(sharded).sharding.mesh):
        return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(passed)


def array_function(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a public array function run under fabjax's settings, and follow its arguments' device.

    During a long call the spinner says "working", because JAX does not tell whether the call is
    compiling or computing.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _note_process()
        with own_settings(), following((args, kwargs)), sign_of_life("working"):
            return _with_automatic_sharding(function, args, kwargs)

    return call


@contextlib.contextmanager
def host_settings(dtype: str = "float64") -> Iterator[None]:
    """Fix the settings, precision and device for a program that takes and gives NumPy arrays.

    NaN and infinity are valid results of such a program, so JAX's checks for them are turned off.
    """
    refuse_forked_child()
    device = device_for(dtype)
    with (
        own_settings(),
        contextlib.nullcontext() if device == default_device() else jax.default_device(device),
        jax.enable_x64(dtype == "float64"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


def seeded_key(seed: Array | int) -> Array:
    """Give the same key for a seed, whichever generator and seed offset the user has given JAX."""
    offset = getattr(jax.config, "jax_random_seed_offset", 0)
    return jax.random.key(seed - offset, impl="threefry2x32")
