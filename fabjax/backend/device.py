"""Which device the work is for. No other module asks JAX that.

There are two routes. A CPU takes a few groups at a time, so that its work stays in the cache. An
accelerator takes as many as its memory holds.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

Device = Any
"""Stands for `jax.Device`, which type checkers cannot see into."""
Function = TypeVar("Function", bound=Callable)
PLATFORMS_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
MEMORY_SHARE = 0.25
"""One loop's working arrays may take this share of an accelerator's memory."""
CPU_WORKING_BYTES = 2**26
"""On a CPU they may take so many bytes."""
ASSUMED_MEMORY = 2**34
"""The memory of an accelerator that does not state it, or is not attached."""

_imitated_memory: int | None = None
_kept_on_cpu = contextvars.ContextVar("kept_on_cpu", default=False)


@contextlib.contextmanager
def as_accelerator(memory: int = ASSUMED_MEMORY) -> Iterator[None]:
    """Make every thread take the route of an accelerator with so many bytes, whatever the device.

    This is for tests and for inspecting programs. It clears JAX's caches, since a trace from one
    route would otherwise serve the other.
    """
    global _imitated_memory
    before, _imitated_memory = _imitated_memory, memory
    jax.clear_caches()
    try:
        yield
    finally:
        _imitated_memory = before
        jax.clear_caches()


def chosen_device() -> Device | str | None:
    """Give what this thread has set with `jax.default_device`: a device, a platform or None."""
    return getattr(jax.config, "jax_default_device", None)


def default_device() -> Device:
    """Give the device on which JAX would put a new array."""
    chosen = chosen_device()
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def has_float64(device: Device) -> bool:
    return device.platform.lower() in PLATFORMS_WITH_FLOAT64


def device_for(dtype: str) -> Device:
    """Give the default device, or the CPU if that cannot compute in this float type."""
    device = default_device()
    if dtype == "float64" and not has_float64(device):
        return jax.local_devices(backend="cpu")[0]
    return device


def local_devices(dtype: str) -> list[Device]:
    """Give this machine's devices of the kind that `device_for` chooses."""
    return jax.local_devices(backend=device_for(dtype).client)


def following(arrays: object) -> contextlib.AbstractContextManager:
    """If some of these arrays lie on another kind of device, make that the default for a while.

    A trace does not see where its arguments lie, unless they are on a mesh.
    """
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            device: Device = next(iter(leaf.sharding.addressable_devices))
            if device.platform != default_device().platform:
                return jax.default_device(device)
    return contextlib.nullcontext()


def _kind_on_mesh(arrays: object) -> str | None:
    """Give the kind of device of the mesh that holds these arrays, or of the mesh in force."""
    traced = (leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array))
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in traced]
    for mesh in [*meshes, jax.sharding.get_abstract_mesh()]:
        if device := getattr(mesh, "abstract_device", None):
            return device.device_kind
    return None


def on_cpu(arrays: object = None) -> bool:
    """Tell whether work on these arrays takes the CPU's route."""
    if _kept_on_cpu.get() or _imitated_memory is not None:
        return _kept_on_cpu.get()
    kind = _kind_on_mesh(arrays)
    return default_device().platform == "cpu" if kind is None else kind == "cpu"


def cpu_version(tuned: Callable) -> Callable[[Function], Function]:
    """Decorate a function, so that on a CPU's route `tuned` is called in its place.

    The decorated function is the definition, and is what every other device runs.
    """

    def decorate(plain: Function) -> Function:
        @functools.wraps(plain)
        def on_its_device(*args: object) -> object:
            return (tuned if on_cpu(args) else plain)(*args)

        return cast(Function, on_its_device)

    return decorate


def host_is_cpu(dtype: str = "float64") -> bool:
    """Tell whether the programs of tables and sweeps, which start from NumPy, take that route."""
    return _imitated_memory is None and device_for(dtype).platform == "cpu"


def device_memory() -> int:
    """Give the bytes that JAX may use on the default device, which is an accelerator."""
    stated = (default_device().memory_stats() or {}).get("bytes_limit")
    return _imitated_memory or stated or ASSUMED_MEMORY


def on_host() -> contextlib.AbstractContextManager:
    """Make the CPU the default device for a while, so that no array is put on an accelerator."""
    return jax.default_device(jax.local_devices(backend="cpu")[0])


@contextlib.contextmanager
def as_cpu() -> Iterator[None]:
    """Make this thread trace by the CPU's route, so that all machines give the same program."""
    before = _kept_on_cpu.set(True)
    try:
        with on_host():
            yield
    finally:
        _kept_on_cpu.reset(before)


def default_width(arrays: object, bytes_each: float, most_on_cpu: int = 1) -> int:
    """Give the number of these arrays' entries to compute at once, if each needs so many bytes."""
    if on_cpu(arrays):
        return max(min(int(CPU_WORKING_BYTES // bytes_each), most_on_cpu), 1)
    return max(int(MEMORY_SHARE * device_memory() // bytes_each), 1)


def route_key() -> tuple[str, int, int | None]:
    """Give what tells apart the programs that one function and one set of shapes can have."""
    device = default_device()
    return device.platform, device.id, _imitated_memory


def workers() -> int:
    """Give the number of threads that can keep this process's cores busy, up to 16."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 16)
