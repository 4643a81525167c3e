"""A sweep's folder holds its description and its finished chunks, all in plain JSON."""

import contextlib
import hashlib
import json
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import fabjax
from fabjax.errors import InputError
from fabjax.files.atomic import atomic_path

FORMAT = 1
"""Raise this whenever a key changes its meaning, or a spec and a seed give other counts."""
MANIFEST, CHUNKS, TABLE, PLOT = "sweep.json", "chunks", "results.csv", "results.png"


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Store:
    def __init__(
        self,
        folder: str | os.PathLike[str],
        description: dict[str, Any],
        functions: Collection[str],
    ) -> None:
        """Refuse a folder that holds anything that this sweep would overwrite. Write nothing.

        `functions` are the keys of `description` that hold digests of the user's functions.
        """
        self.folder, self.functions = Path(folder).expanduser(), functions
        self.doubted: list[str] = []
        """These functions have other stored digests, which another version of JAX made."""
        self.description = json.loads(json.dumps(description))
        self.header = {"format": FORMAT, "sweep": digest(description), "seed": description["seed"]}
        self.earlier: list[str] = []
        """Older chunks have these values of `sweep`, from earlier digests of the functions."""
        with self.writing():
            if self.folder.exists() and not self.folder.is_dir():
                raise InputError(f"The output {self.folder} is a file. Name a folder.")
            if (self.folder / MANIFEST).exists():
                self._check_manifest()
            elif taken := [name for name in (CHUNKS, TABLE, PLOT) if (self.folder / name).exists()]:
                self._refuse(f"holds {taken[0]} but no {MANIFEST}")

    def _refuse(self, reason: str) -> None:
        raise InputError(f"The folder {self.folder} {reason}. Choose another folder.")

    def _check_manifest(self) -> None:
        """Refuse the folder if its manifest describes another sweep.

        Another version of JAX may give the same function another digest. So if only such digests
        differ, the functions are noted in `doubted`, and the caller must compare some counts.
        """
        try:
            manifest = json.loads((self.folder / MANIFEST).read_bytes())
            version, stored = manifest["format"], dict(manifest["spec"])
            if manifest.get("sweep") == digest(stored):
                self.earlier = [*manifest.get("earlier", ())]
        except (ValueError, KeyError, TypeError, RecursionError):
            return self._refuse(f"has a {MANIFEST} that cannot be read")
        if version != FORMAT:
            self._refuse(f"holds a sweep in format {version}, and this fabjax uses format {FORMAT}")
        names = self.description | stored
        changed = [name for name in names if stored.get(name) != self.description.get(name)]
        comparable = manifest.get("jax") == jax.__version__
        if changed and (comparable or set(changed) - (stored.keys() & self.functions)):
            self.refuse_as_different(changed)
        if changed:
            self.doubted, self.earlier = changed, [*self.earlier, digest(stored)]

    def refuse_as_different(self, names: list[str]) -> None:
        self._refuse(f"holds a different sweep (it differs in {', '.join(names)})")

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Turn an `OSError` in the block into an `InputError` that names the folder."""
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot use the folder {self.folder}: {error.strerror}.") from None

    def _write(self, path: Path, content: Any, indent: int | None = None) -> None:
        with self.writing():
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(path) as temporary:
                temporary.write_text(json.dumps(content, indent=indent) + "\n")

    def begin(self) -> None:
        """Claim the folder for these functions, before a chunk that they made is saved."""
        if self.doubted or not (self.folder / MANIFEST).exists():
            versions = {"fabjax": fabjax.__version__, "jax": jax.__version__}
            earlier = {"earlier": self.earlier} if self.earlier else {}
            manifest = {**self.header, **versions, **earlier, "spec": self.description}
            self._write(self.folder / MANIFEST, manifest, indent=1)

    def _path(self, chunk: int) -> Path:
        return self.folder / CHUNKS / f"{chunk:06d}.json"

    def save(self, chunk: int, counts: np.ndarray) -> None:
        record = {**self.header, "chunk": chunk, "counts": counts.tolist()}
        self._write(self._path(chunk), {**record, "sha256": digest(record)})

    def load(self, chunk: int, shape: tuple[int, ...]) -> np.ndarray | None:
        """Give a chunk's counts, or None if it is missing, damaged or from another sweep."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            stored = json.loads(self._path(chunk).read_bytes())
            record = {**self.header, "chunk": chunk, "counts": stored["counts"]}
            if stored["sweep"] in self.earlier:
                record["sweep"] = stored["sweep"]
            if stored["sha256"] == digest(record):
                return np.array(stored["counts"], np.int64).reshape(shape)
        return None
