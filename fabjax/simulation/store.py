"""A sweep's folder holds its description and its finished chunks, all in plain JSON."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import fabjax
from fabjax.errors import InputError
from fabjax.files.atomic import atomic_path
from fabjax.simulation.plan import Chunk, Plan

FORMATS = (1, 2)
"""A study is stored in version 2, and any other sweep in version 1.

Add a version whenever a key changes its meaning, or a spec and a seed give other counts.
"""
MANIFEST, CHUNKS, TABLE, PLOT = "sweep.json", "chunks", "results.csv", "results.png"
KEPT, REPLICATES = "kept", "replicates.csv"


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Store:
    def __init__(self, folder: str | os.PathLike[str], plan: Plan) -> None:
        """Refuse a folder that holds anything that this sweep would overwrite. Write nothing."""
        self.folder, self.plan, description = Path(folder).expanduser(), plan, plan.description()
        self.doubted: list[str] = []
        """No digest shows that these functions are the ones that made the stored chunks."""
        self.description = json.loads(json.dumps(description))
        version = 2 if plan.spec.is_study else 1
        self.header = {"format": version, "sweep": digest(description), "seed": plan.spec.seed}
        outputs = (CHUNKS, TABLE, PLOT, *[KEPT, REPLICATES] * plan.keep)
        self.earlier: list[str] = []
        """Older chunks have these values of `sweep`, from earlier digests of the functions."""
        with self.writing():
            if self.folder.exists() and not self.folder.is_dir():
                raise InputError(f"The output {self.folder} is a file. Name a folder.")
            if (self.folder / MANIFEST).exists():
                self._check_manifest()
            elif taken := [name for name in outputs if (self.folder / name).exists()]:
                self._refuse(f"holds {taken[0]} but no {MANIFEST}")

    def _refuse(self, reason: str) -> None:
        raise InputError(f"The folder {self.folder} {reason}. Choose another folder.")

    def _check_manifest(self) -> None:
        """Refuse the folder if its manifest describes another sweep.

        Another version of JAX may give the same function another digest. So if only such digests
        differ, the functions are noted in `doubted`, and the caller must compare some counts.
        So are the functions that have no digest.
        """
        try:
            manifest = json.loads((self.folder / MANIFEST).read_bytes())
            version, stored = manifest["format"], dict(manifest["spec"])
            if manifest.get("sweep") == digest(stored):
                self.earlier = [*manifest.get("earlier", ())]
        except (ValueError, KeyError, TypeError, RecursionError):
            return self._refuse(f"has a {MANIFEST} that cannot be read")
        if version not in FORMATS:
            self._refuse(f"holds a sweep in format {version}, and this fabjax reads 1 and 2")
        names = self.description | stored
        changed = [name for name in names if stored.get(name) != self.description.get(name)]
        if version != self.header["format"]:
            self.refuse_as_different(changed or ["format"])
        comparable = manifest.get("jax") == jax.__version__
        if changed and (comparable or set(changed) - (stored.keys() & self.plan.functions)):
            self.refuse_as_different(changed)
        if changed:
            self.doubted, self.earlier = changed, [*self.earlier, digest(stored)]
        self.doubted += self.plan.untraced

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

    def _path(self, part: str, chunk: int) -> Path:
        return self.folder / part / f"{chunk:06d}.json"

    def _save(self, part: str, chunk: int, key: str, values: list[Any]) -> None:
        record = {**self.header, "chunk": chunk, key: values}
        self._write(self._path(part, chunk), {**record, "sha256": digest(record)})

    def save(self, chunk: int, result: Chunk) -> None:
        if result.kept is not None:  # JSON has no NaN.
            figures = np.where(np.isnan(result.kept), np.array(None), result.kept)
            self._save(KEPT, chunk, "figures", figures.tolist())
        self._save(CHUNKS, chunk, "counts", result.counts.tolist())

    def _load(self, part: str, chunk: int, key: str, dtype: Any, shape: Any) -> np.ndarray | None:
        """Give a stored array, or None if it is missing, damaged or from another sweep."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            stored = json.loads(self._path(part, chunk).read_bytes())
            record = {**self.header, "chunk": chunk, key: stored[key]}
            if stored["sweep"] in self.earlier:
                record["sweep"] = stored["sweep"]
            if stored["sha256"] == digest(record):
                return np.array(stored[key], dtype).reshape(shape)
        return None

    def counts(self, chunk: int) -> np.ndarray | None:
        dtype = np.int64 if self.plan.whole else float
        return self._load(CHUNKS, chunk, "counts", dtype, self.plan.shape_of(chunk))

    def kept(self, chunk: int) -> np.ndarray | None:
        shape = len(self.plan.replicates_of(chunk)), len(self.plan.spec.tests), -1
        return self._load(KEPT, chunk, "figures", float, shape)
