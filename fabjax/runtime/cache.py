"""Compiled programs kept between runs, so that a later run neither traces nor compiles.

Loading a program runs its code, so only a folder and entries that are private to the user are
used. Any trouble with the folder or an entry just means compiling again.
"""

import contextlib
import functools
import hashlib
import importlib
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

from fabjax.backend.device import chosen_device, default_device
from fabjax.files.atomic import atomic_path

MOST_BYTES = 256 * 2**20
"""The programs that were used longest ago go first."""
CPU_INFO = Path("/proc/cpuinfo")
_CHANGING = re.compile(r"mhz|bogomips|clock|^processor|^core id|^physical id|apicid", re.I)
_SOURCES = hashlib.sha256(
    b"".join(source.read_bytes() for source in sorted(Path(__file__).parents[1].rglob("*.py")))
).digest()
"""Read on import, so that an upgrade under a running process cannot relabel the old code."""
_seen = threading.local()


def _is_private(status: os.stat_result) -> bool:
    """Whether no other user can write to it. Windows does not tell, and is taken on trust."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _folder() -> Path | None:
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
    """What XLA compiles for: the processor's model, and every one of its features.

    Where the system does not list them, the machine's name keeps its programs to itself.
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
    """Everything that a program depends on, but for its name and shapes."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__, version("optax"))
    device = default_device()
    machine = (platform.machine(), _processor(), device.device_kind, device.client.platform_version)
    return _SOURCES + repr((versions, machine, settings)).encode()


def _is_ours(part: Any) -> bool:
    """Whether its text and the fingerprint say all about it. A user's subclass has code too."""
    if isinstance(part, jax.tree_util.PyTreeDef):
        kind = (part.node_data() or (tuple,))[0]
        known = kind.__module__.partition(".")[0] in ("fabjax", "builtins")
        return known and all(map(_is_ours, part.children()))
    if isinstance(part, tuple):
        return all(map(_is_ours, part))
    return isinstance(part, str | int | None)


def entry_for(function: Callable[..., Any], key: tuple[Any, ...]) -> Path | None:
    """The file for this program, or None if it is not to be kept."""
    name = f"{function.__module__}.{function.__qualname__}"
    if not name.startswith("fabjax.") or "<" in name or not _is_ours(key):
        return None
    if chosen_device() is not None or not (folder := _folder()):
        return None
    digest = hashlib.sha256(_fingerprint() + f"{name} {key}".encode())
    return folder / f"{digest.hexdigest()}.program"


def _serialiser() -> Any:
    """This part of JAX is experimental. If it goes, programs are compiled and not kept."""
    return importlib.import_module("jax.experimental.serialize_executable")


def load(entry: Path) -> Any | None:
    """An entry is the SHA-256 of a pickled program, followed by that pickle."""
    with contextlib.suppress(Exception):
        with entry.open("rb") as file:
            content = file.read() if _is_private(os.fstat(file.fileno())) else b""
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            with contextlib.suppress(OSError):
                os.utime(entry)
            _register_lapack()
            serialized, inputs, outputs = pickle.loads(content[32:])
            return _serialiser().deserialize_and_load(
                serialized, inputs, outputs, execution_devices=[default_device()]
            )
    return None


@functools.cache
def _register_lapack() -> None:
    """JAX finds LAPACK while it lowers a call to it, which a loaded program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


@functools.cache
def _listen() -> None:
    def note(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_misses":
            _seen.fresh = True

    jax.monitoring.register_event_listener(note)


def compile_into(entry: Path | None, lowered: Any, options: dict[str, Any]) -> Any:
    """Compile, and keep the program unless it may have come from JAX's own cache.

    Such a program loses its code when it is saved again, and fails only once it is run.
    """
    # If JAX no longer has these settings, its cache may well be in use.
    names = ("jax_compilation_cache_dir", "jax_enable_compilation_cache")
    in_use = all(getattr(jax.config, name, True) for name in names)
    if entry and in_use:
        _listen()
    _seen.fresh = not in_use
    program = lowered.compile(options)
    if entry and _seen.fresh:
        with contextlib.suppress(Exception):
            content = pickle.dumps(_serialiser().serialize(program))
            entry.unlink(missing_ok=True)  # Or the new file would take over its permissions.
            with atomic_path(entry) as path:
                path.touch(mode=0o600)
                path.write_bytes(hashlib.sha256(content).digest() + content)
        _trim(entry.parent)
    return program


def _trim(folder: Path) -> None:
    """This also finds what a killed process half wrote. Another process may be trimming too."""
    found, room = [], MOST_BYTES
    with contextlib.suppress(OSError):
        for entry in folder.glob("*.program"):
            with contextlib.suppress(OSError):
                status = entry.stat()
                found.append((status.st_mtime_ns, status.st_size, entry))
    for _, size, entry in sorted(found, reverse=True):
        if (room := room - size) < 0:
            with contextlib.suppress(OSError):
                entry.unlink()
