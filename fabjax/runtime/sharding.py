"""This module runs a job over all of a machine's devices, many units at a time.

A job computes one unit, such as a replicate or a block of replicates, from its index. The random
numbers of a unit follow from the seed and that index, so no result depends on where or with what it
ran. A *launch* is one call of each of the job's programs, on as many units as the devices hold.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fabjax.backend.device import host_is_cpu, local_devices
from fabjax.config import host_settings, seeded_key
from fabjax.runtime.batches import run_all
from fabjax.runtime.programs import compiled
from fabjax.tree_utils import join, length, take

LAUNCHES_AHEAD = 2
"""An accelerator is given so many launches before the host waits for the first one's results."""


def _everything(result: Any) -> Any:
    return result


class Unit(NamedTuple):
    key: Array
    number: Array


class Stage(NamedTuple):
    """A stage is one compiled program of a job. Its results stay on the device for later stages."""

    kernel: Callable[..., Any]
    """This is a function of `static`, `data`, a `Unit`, and then the `inputs`."""
    static: Hashable
    """The kernel is compiled anew for each value of this."""
    data: Any
    """These arrays are the same for every unit. Each device gets a copy."""
    inputs: tuple[Hashable, ...] = ()
    """These are the names of the earlier stages whose results the kernel takes."""
    fetched: Callable[[Any], Any] = _everything
    """This picks the part of the result that the host needs."""


class Job(NamedTuple):
    """A job is some named stages, with all that is needed to compile and run them."""

    stages: dict[Hashable, Stage]
    width: int
    """Each device computes this many units at once."""
    dtype: str
    memory: float
    """A stage's working arrays may take this many bytes on each device."""
    long_running: bool = False
    """This tells whether the kernels are worth a slower compilation for faster loops."""


class Loaded(NamedTuple):
    """This is a stage that is ready to be called."""

    program: Any
    arguments: tuple[Any, Array]
    """These are the stage's data and the seed, on the devices."""


def in_dtype(tree: Any, dtype: str) -> Any:
    """Convert the leaves to NumPy arrays, with floats in this dtype and integers in int32."""
    kinds = {"f": dtype, "i": "int32", "b": "bool"}
    return jax.tree.map(lambda leaf: np.asarray(leaf, kinds[np.asarray(leaf).dtype.kind]), tree)


def map_first(function: Callable[[Any], Any], stacked: Any, count: Array, width: int = 1) -> Any:
    """Map the function over at least the first `count` entries, `width` at a time.

    `width` must divide the length of `stacked`. One at a time, the loop stops at `count`, and
    copies nothing. A wider loop takes every entry, because the host need not wait for an
    accelerator between the steps of a loop whose length is known.
    """
    if width > 1:
        return jax.lax.map(function, stacked, batch_size=width)
    function = jax.jit(function)
    shapes = jax.eval_shape(function, take(stacked, 0))
    blank = jax.tree.map(lambda one: jnp.zeros((length(stacked), *one.shape), one.dtype), shapes)

    def step(index: Array, results: Any) -> Any:
        result = function(take(stacked, index))
        return jax.tree.map(lambda all_, one: all_.at[index].set(one), results, result)

    return jax.lax.fori_loop(np.int32(0), count, step, blank)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _of_units(
    kernel: Callable[..., Any], static: Hashable, data: Any, seed: Array, *stacked: Any
) -> Any:
    """Run the kernel on stacked indices and inputs. A single unit is not vmapped."""
    key = seeded_key(seed)

    def unit(index: Array, *inputs: Any) -> Any:
        return kernel(static, data, Unit(jax.random.fold_in(key, index), index), *inputs)

    return jax.vmap(unit)(*stacked) if length(stacked) > 1 else take(unit(*take(stacked, 0)), None)


def run_on_mesh(data: Any, seed: Array, *stacked: Any, how: tuple[Any, Hashable, Mesh]) -> Any:
    """Compute a stage of some units, which are shared out among the devices of the mesh.

    `stacked` holds the units' indices and their inputs. `how` holds the kernel, its static
    argument and the mesh.
    """
    kernel, static, mesh = how
    replicated, split = PartitionSpec(), PartitionSpec("units")
    return jax.shard_map(
        functools.partial(_of_units, kernel, static),
        mesh=mesh,
        in_specs=(replicated, replicated, *[split] * len(stacked)),
        out_specs=split,
        check_vma=False,
    )(data, seed, *stacked)


def traceable(job: Job, seed: int, mesh: Mesh) -> dict[Hashable, tuple[Any, tuple[Any, ...]]]:
    """Give each stage's `how` and arguments for `run_on_mesh`, with shapes in place of inputs."""
    split, found = NamedSharding(mesh, PartitionSpec("units")), {}
    results: dict[Hashable, Any] = {}
    indices = jax.ShapeDtypeStruct((mesh.size * job.width,), np.int32, sharding=split)
    needed = {name for stage in job.stages.values() for name in stage.inputs}
    for name, stage in job.stages.items():
        how, inputs = (stage.kernel, stage.static, mesh), [results[each] for each in stage.inputs]
        found[name] = how, (*in_dtype((stage.data, seed), job.dtype), indices, *inputs)
        if name in needed:
            shapes = jax.eval_shape(functools.partial(run_on_mesh, how=how), *found[name][1])
            results[name] = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=split), shapes
            )
    return found


def load(job: Job, seed: int) -> dict[Hashable, Loaded]:
    """Compile the stages side by side, and put their data on the devices.

    It raises a `MemoryError` if a program is over the budget, and a narrower one might not be.
    """
    mesh = Mesh(np.array(local_devices(job.dtype)), ("units",))

    def placed(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        shared = jax.device_put(arguments[:2], NamedSharding(mesh, PartitionSpec()))
        return (*shared, *arguments[2:])

    def ready(how: Any, arguments: tuple[Any, ...]) -> Loaded:
        with host_settings(job.dtype):
            arguments = placed(arguments)
            program = compiled(run_on_mesh, *arguments, long_running=job.long_running, how=how)
        usage = job.width > 1 and program.memory_analysis()
        if usage and usage.temp_size_in_bytes > job.memory:
            raise MemoryError("The program needs more than the budget.")
        return Loaded(program, arguments[:2])

    with host_settings(job.dtype):
        calls = traceable(job, seed, mesh)
    tasks = (functools.partial(ready, *call) for call in calls.values())
    return dict(zip(calls, run_all(tasks), strict=True))


def start_units(job: Job, seed: int, units: range) -> Callable[[], dict[Hashable, Any]]:
    """Launch the job on these units, and give a function that waits for the results.

    Those are NumPy arrays with the units on their first axis, under the name of each stage. The
    last launch is filled up with repeated units, so that all have one shape.
    """
    loaded, at_once = load(job, seed), job.width * len(local_devices(job.dtype))
    launches = np.resize(np.array(units, np.int32), (-(-len(units) // at_once), at_once))
    ahead = 0 if host_is_cpu(job.dtype) else LAUNCHES_AHEAD
    results: list[list[Any]] = []
    with host_settings(job.dtype):
        for indices in launches:
            found: dict[Hashable, Any] = {}
            for name, stage in job.stages.items():
                program, arguments = loaded[name]
                found[name] = program(*arguments, indices, *(found[each] for each in stage.inputs))
            results.append([stage.fetched(found[name]) for name, stage in job.stages.items()])
            if len(results) > ahead:
                results[-1 - ahead] = jax.tree.map(np.asarray, results[-1 - ahead])

    def finish() -> dict[Hashable, Any]:
        with host_settings(job.dtype):
            joined = join(jax.tree.map(np.asarray, results))
        return dict(zip(job.stages, take(joined, slice(len(units))), strict=True))

    return finish
