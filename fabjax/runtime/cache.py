"""Compiled programs kept between runs, so that a later run neither traces nor compiles.

Loading a program runs its code, so only a folder that is private to the user is used. Any
trouble with the folder or an entry just means compiling again.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from fabjax.files.atomic import atomic_path
from fabjax.runtime.batches import workers

MOST_ENTRIES = 200
CPU_INFO = Path("/proc/cpuinfo")
_CHANGING = re.compile(r"mhz|bogomips|clock|^processor|^core id|^physical id|apicid", re.I)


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
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder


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


def _fingerprint() -> bytes:
    """Everything that a program depends on, but for its name and shapes."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = (sys.version, jax.__version__, jaxlib.__version__, version("optax"))
    machine = (platform.machine(), _processor(), jax.devices()[0].device_kind, workers())
    digest.update(repr((versions, machine, settings)).encode())
    return digest.digest()


class FolderStore:
    """An entry is the SHA-256 of a pickled program, followed by that pickle."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.fingerprint = folder, _fingerprint()

    def _path(self, key: str) -> Path:
        return (
            self.folder / f"{hashlib.sha256(self.fingerprint + key.encode()).hexdigest()}.program"
        )

    def load(self, key: str) -> Any | None:
        with contextlib.suppress(Exception):
            content = self._path(key).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                _register_lapack()
                serialized, inputs, outputs = pickle.loads(content[32:])
                return serialize_executable.deserialize_and_load(
                    serialized, inputs, outputs, execution_devices=jax.devices()[:1]
                )
        return None

    def save(self, key: str, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            content = pickle.dumps(serialize_executable.serialize(compiled))
            with atomic_path(self._path(key)) as path:
                path.write_bytes(hashlib.sha256(content).digest() + content)
            entries = sorted(self.folder.glob("*.program"), key=lambda entry: entry.stat().st_mtime)
            for entry in entries[:-MOST_ENTRIES]:
                entry.unlink()


def _register_lapack() -> None:
    """JAX finds LAPACK while it lowers a call to it, which a loaded program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


def private_store() -> FolderStore | None:
    return FolderStore(folder) if (folder := _folder()) else None
