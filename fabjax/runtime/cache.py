"""Keep compiled programs on disk, so that a later run neither traces nor compiles.

Loading a program runs its code, so only a folder and entries that are private to the user are used.
Any trouble with the folder or an entry just means compiling again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled, Lowered

from fabjax.backend.device import chosen_device, default_device
from fabjax.files.atomic import atomic_path

MOST_BYTES = 256 * 2**20
CPU_INFO = Path("/proc/cpuinfo")
_CHANGING = re.compile(r"mhz|bogomips|clock|^processor|^core id|^physical id|apicid", re.I)
"""The keys in CPU_INFO whose values differ between cores or change over time."""
_SOURCES = hashlib.sha256(
    b"".join(source.read_bytes() for source in sorted(Path(__file__).parents[1].rglob("*.py")))
).digest()
"""Read on import, so that an upgrade under a running process cannot pass old programs as new."""
_seen = threading.local()


def _is_private(status: os.stat_result) -> bool:
    """Tell whether no other user can write to the file. Windows does not say, and is trusted."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _folder() -> Path | None:
    """Give the cache's folder, or None if it is turned off, cannot be made or is not private."""
    chosen = os.environ.get("FABJAX_CACHE")
    if chosen == "":
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(chosen) if chosen else Path(base or Path.home() / ".cache") / "fabjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    return folder if _is_private(status) else None


def _processor() -> list[str]:
    """Describe what XLA compiles for, which is the processor's model and all its features.

    Where the system does not list them, the machine's name stands in, so that no other machine
    loads its programs.
    """
    try:
        lines = CPU_INFO.read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    facts = {line for line in lines if not _CHANGING.search(line.partition(":")[0])}
    if any(re.match(r"(flags|features|isa)\s*:", line, re.I) for line in facts):
        return sorted(facts)
    return [platform.node(), platform.processor()]


@functools.cache
def _fingerprint() -> bytes:
    """Describe everything that a program depends on, apart from its name and its key."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__, version("optax"))
    device = default_device()
    machine = (platform.machine(), _processor(), device.device_kind, device.client.platform_version)
    return _SOURCES + repr((versions, machine, settings)).encode()


def _is_ours(part: object) -> bool:
    """Tell whether this part of a key is fully identified by its text and the fingerprint.

    A user's class or function is not, because it has code that the fingerprint does not cover.
    """
    if isinstance(part, jax.tree_util.PyTreeDef):
        kind, static = part.node_data() or (tuple, None)
        return _is_ours((kind, static, part.children()))
    if isinstance(part, type):
        return part.__module__.partition(".")[0] in ("fabjax", "builtins")
    if isinstance(part, tuple | list):
        return all(map(_is_ours, part))
    return isinstance(part, str | int | None)


def entry_for(function: Callable[..., Any], key: tuple[object, ...]) -> Path | None:
    """Give the path of the file for this program, or None if the program is not to be cached."""
    name = f"{function.__module__}.{function.__qualname__}"
    if not name.startswith("fabjax.") or "<" in name or not _is_ours(key):
        return None
    if chosen_device() is not None or not (folder := _folder()):
        return None
    digest = hashlib.sha256(_fingerprint() + f"{name} {key}".encode())
    return folder / f"{digest.hexdigest()}.program"


def load(entry: Path) -> Compiled | None:
    """Give the program in this entry, or None if the entry is missing, damaged or not private.

    An entry holds the SHA-256 of a pickled program, followed by that pickle.
    """
    with contextlib.suppress(Exception):
        # This is experimental. If it goes, programs are not cached.
        from jax.experimental.serialize_executable import deserialize_and_load

        with entry.open("rb") as file:
            content = file.read() if _is_private(os.fstat(file.fileno())) else b""
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            with contextlib.suppress(OSError):
                os.utime(entry)
            _register_lapack()
            code, inputs, outputs = pickle.loads(content[32:])
            return deserialize_and_load(code, inputs, outputs, execution_devices=[default_device()])
    return None


@functools.cache
def _register_lapack() -> None:
    """JAX registers LAPACK's routines only as it lowers one, which a loaded program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


@functools.cache
def _listen() -> None:
    """Set `_seen.fresh` in a thread whenever JAX's own cache does not have its program."""

    def note(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_misses":
            _seen.fresh = True

    jax.monitoring.register_event_listener(note)


def compile_into(entry: Path | None, lowered: Lowered, options: dict[str, Any]) -> Compiled:
    """Compile the program, and save it in the entry unless it may have come from JAX's own cache.

    A program from that cache loses its code when it is saved again, and fails only once it is run.
    """
    # If JAX lacks these settings, its cache may well be in use.
    names = ("jax_compilation_cache_dir", "jax_enable_compilation_cache")
    in_use = all(getattr(jax.config, name, True) for name in names)
    if entry and in_use:
        _listen()
    _seen.fresh = not in_use
    program = lowered.compile(options)
    if entry and _seen.fresh:
        with contextlib.suppress(Exception):
            from jax.experimental.serialize_executable import serialize

            content = pickle.dumps(serialize(program))
            # The new file would otherwise take over the old one's permissions.
            entry.unlink(missing_ok=True)
            with atomic_path(entry) as path:
                path.touch(mode=0o600)
                path.write_bytes(hashlib.sha256(content).digest() + content)
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            _trim(entry.parent)
    return program


def _trim(folder: Path) -> None:
    """Delete the least recently used programs until the folder holds at most MOST_BYTES.

    Files that a killed process left half written count too.
    """
    found, room = {entry: entry.lstat() for entry in folder.glob("*.program")}, MOST_BYTES
    for entry in sorted(found, key=lambda entry: found[entry].st_mtime_ns, reverse=True):
        room -= found[entry].st_size
        if room < 0:
            with contextlib.suppress(OSError):
                entry.unlink()
