"""This module runs a kernel over all of a machine's devices, within a memory budget.

A kernel computes one unit, such as a block of replicates, from its index. The random numbers of a
unit follow from the seed and that index, so no result depends on where or with what it ran.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fabjax.backend.device import host_is_cpu, local_devices
from fabjax.config import host_settings, seeded_key
from fabjax.errors import InputError
from fabjax.runtime.programs import compiled
from fabjax.tree_utils import join, length, take


class Job(NamedTuple):
    """A job is a kernel with all that is needed to compile and run it."""

    kernel: Callable[[Any, Any, Array, Array], Any]
    """The kernel is a function of `static`, `data`, a unit's random key and the unit's index."""
    static: Hashable
    """The kernel is compiled anew for each value of this."""
    data: Any
    """These arrays are the same for every unit. Each device gets a copy."""
    width: int
    """Each device computes at most this many units at once."""
    dtype: str
    long_running: bool = False
    """This tells whether the kernel is worth a slower compilation for faster loops."""


def in_dtype(tree: Any, dtype: str) -> Any:
    """Convert the leaves to NumPy arrays, with floats in this dtype and integers in int32."""
    kinds = {"f": dtype, "i": "int32", "b": "bool"}
    return jax.tree.map(lambda leaf: np.asarray(leaf, kinds[np.asarray(leaf).dtype.kind]), tree)


def map_first(function: Callable[[Any], Any], stacked: Any, count: Array, width: int = 1) -> Any:
    """Map the function over the first `count` entries, `width` at a time.

    `width` must divide the length of `stacked`. The loop copies nothing, which suits the innermost
    loops, but it has no reverse derivative.
    """
    if width > 1:
        rows = jax.tree.map(lambda field: field.reshape(-1, width, *field.shape[1:]), stacked)
        results = map_first(jax.vmap(function), rows, -(-count // width))
        return jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), results)
    function = jax.jit(function)
    shapes = jax.eval_shape(function, take(stacked, 0))
    blank = jax.tree.map(lambda one: jnp.zeros((length(stacked), *one.shape), one.dtype), shapes)

    def step(index: Array, results: Any) -> Any:
        result = function(take(stacked, index))
        return jax.tree.map(lambda all_, one: all_.at[index].set(one), results, result)

    return jax.lax.fori_loop(np.int32(0), count, step, blank)


def lanes(memory: float, fixed: float, each: float, dtype: str) -> int:
    """Give how many computations of `each` bytes to vmap at once.

    That is the largest power of two that fits in `memory` bytes, beside `fixed` bytes of other
    data. A CPU takes only one, since it is fastest while its work stays in the cache.
    """
    if memory < fixed + each:
        needed = np.ceil((fixed + each) / 2**20)
        raise InputError(f"This sweep needs a memory budget of at least {needed:,.0f} MB.")
    fitting = 1 << int((memory - fixed) // each).bit_length() - 1
    return 1 if host_is_cpu(dtype) else fitting


def run_on_mesh(data: Any, seed: Array, indices: Array, *, how: tuple[Any, Hashable, Mesh]) -> Any:
    """Compute the units with these indices, shared out among the devices of the mesh.

    `how` holds the kernel, its static argument and the mesh.
    """
    kernel, static, mesh = how

    def on_device(data: Any, seed: Array, indices: Array) -> Any:
        key = seeded_key(seed)

        def unit(index: Array) -> Any:
            return kernel(static, data, jax.random.fold_in(key, index), index)

        if len(indices) > 1:
            return jax.vmap(unit)(indices)
        return take(unit(indices[0]), None)

    replicated, split = PartitionSpec(), PartitionSpec("units")
    return jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(replicated, replicated, split),
        out_specs=split,
        check_vma=False,
    )(data, seed, indices)


def load(job: Job, seed: int, units: range) -> tuple[Any, Any, np.ndarray]:
    """Give the compiled program, the arguments that its calls share, and each call's indices.

    The last call is filled up with repeated units, so that all the calls have one shape.
    """
    mesh = Mesh(np.array(local_devices(job.dtype)), ("units",))
    at_once = mesh.size * min(job.width, 1 << (-(-len(units) // mesh.size) - 1).bit_length())
    calls = np.resize(np.array(units, np.int32), (-(-len(units) // at_once), at_once))
    with host_settings(job.dtype):
        shared = in_dtype((job.data, seed), job.dtype)
        shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
        how = (job.kernel, job.static, mesh)
        program = compiled(run_on_mesh, *shared, calls[0], long_running=job.long_running, how=how)
    return program, shared, calls


def run_units(job: Job, seed: int, units: range) -> Any:
    """Give the kernel's results for these units, stacked on a leading axis as NumPy arrays."""
    program, shared, calls = load(job, seed, units)
    with host_settings(job.dtype):
        results = [jax.device_get(program(*shared, indices)) for indices in calls]
    return take(join(results), slice(len(units)))
