"""A sweep's folder holds its description and its finished chunks, all in plain JSON."""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np

import fabjax
from fabjax.errors import InputError
from fabjax.files.atomic import PARTIAL, atomic_path
from fabjax.messages import listed
from fabjax.simulation.runner.migration import migrated
from fabjax.simulation.runner.work import Chunk, Work

FORMAT = 3
"""Raise this, and extend the migration, whenever a stored key or sum changes its meaning."""
MANIFEST, CHUNKS, KEPT = "sweep.json", "chunks", "kept"
TABLE, PLOT, REPLICATES = "results.csv", "results.png", "replicates.csv"
UNREADABLE = (ValueError, KeyError, TypeError, AttributeError, RecursionError)


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Folder:
    def __init__(self, path: str | os.PathLike[str], work: Work, resume: bool) -> None:
        """Refuse a folder that holds anything that this sweep would overwrite or misuse.

        With `resume`, the user vouches for the functions that cannot be shown to be the same.
        """
        self.path, self.work, self.resume = Path(path).expanduser(), work, resume
        digests = {title: function.digest for title, function in work.functions.items()}
        self.spec = json.loads(json.dumps(work.description | {"functions": digests}))
        self.versions = {"format": FORMAT, "fabjax": fabjax.__version__, "jax": jax.__version__}
        self.names = [_digest(self.spec)]
        """The folder's chunks bear one of these names, and new ones bear the first."""
        self.opened = self.claimed = False
        outputs = CHUNKS, TABLE, PLOT, *[KEPT, REPLICATES] * work.keep
        with self._blamed():
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"The output {self.path} is a file. Name a folder.")
            taken = [name for name in outputs if (self.path / name).exists()]
            if (self.path / MANIFEST).exists():
                self._open(has_results=any((self.path / CHUNKS).glob("[0-9]*.json")))
            elif taken:
                self._refuse(f"holds {taken[0]} but no {MANIFEST}")

    def _refuse(self, reason: str, advice: str = "Choose another folder") -> NoReturn:
        raise InputError(f"The folder {self.path} {reason}. {advice}.")

    def _open(self, has_results: bool) -> None:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            if (version := manifest["format"]) in (1, 2):
                manifest = migrated(manifest, self.spec)
            elif version != FORMAT:
                self._refuse(
                    f"holds a sweep in format {version}, and this fabjax reads up to {FORMAT}"
                )
            stored, names = dict(manifest["spec"]), [*manifest["names"]]
            digests, current = dict(stored["functions"]), self.spec["functions"]
        except InputError:
            raise
        except UNREADABLE:
            self._refuse(f"has a {MANIFEST} that cannot be read")
        differing = [key for key in self.spec | stored if stored.get(key) != self.spec.get(key)]
        differing = [key for key in differing if key != "functions"] + [*digests.keys() ^ current]
        changed = [title for title in current if digests.get(title) != current[title]]
        # Another version of fabjax or JAX may give the same function another digest.
        comparable = self.versions.items() <= manifest.items()
        if differing := differing or changed * comparable:
            self._refuse(f"holds a different sweep (it differs in {', '.join(differing)})")
        unseen = [title for title, function in self.work.functions.items() if function.unseen]
        if (changed or unseen) and has_results and not self.resume:
            if changed:
                cause = (
                    f"another fabjax or JAX made them, and the sweep differs in {listed(changed)}"
                )
            else:
                cause = f"JAX cannot see all of {listed(unseen)}"
            self._refuse(
                f"holds results that may be out of date: {manifest.get('doubt', cause)}",
                "To use them all the same, give resume=True. Otherwise choose another folder",
            )
        self.names, self.opened = names, True
        for part in (self.path, self.path / CHUNKS, self.path / KEPT):
            for left_by_a_kill in part.glob(f"{PARTIAL}*"):
                left_by_a_kill.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _blamed(self) -> Iterator[None]:
        """Turn an `OSError` in the block into an `InputError` that names the folder."""
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot use the folder {self.path}: {error.strerror}.") from None

    def write(self, name: str, fill: Callable[[Path], object]) -> None:
        """Let `fill` write a temporary file, and then give that this name in the folder."""
        path = self.path / name

        def attempt() -> None:
            with atomic_path(path) as temporary:
                fill(temporary)

        with self._blamed():
            path.parent.mkdir(exist_ok=True)
            try:
                attempt()
            except FileNotFoundError:
                # An identical sweep that resumed here took the file for one left by a kill.
                attempt()

    def _claim(self) -> None:
        """Write the manifest. Of two sweeps that start in one folder, only one can create it."""
        manifest = {**self.versions, "seed": self.work.seed, "names": self.names, "spec": self.spec}

        def create(path: Path) -> None:
            with path.open("x") as file:
                print(json.dumps(manifest, indent=1), file=file, flush=True)
                os.fsync(file.fileno())

        if self.opened:
            return self.write(MANIFEST, create)
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            create(self.path / MANIFEST)
        except FileExistsError:
            self._open(has_results=True)

    def _save(self, part: str, chunk: int, **values: object) -> None:
        record = {"format": FORMAT, "sweep": self.names[0], "chunk": chunk, **values}
        text = json.dumps({**record, "sha256": _digest(record)}) + "\n"
        self.write(f"{part}/{chunk:06d}.json", lambda path: path.write_text(text))

    def save(self, chunk: int, result: Chunk) -> None:
        if not self.claimed:
            with self._blamed():
                self._claim()
            self.claimed = True
        if result.kept is not None:  # JSON has no NaN.
            figures = np.where(np.isnan(result.kept), np.array(None), result.kept)
            self._save(KEPT, chunk, figures=figures.tolist())
        self._save(CHUNKS, chunk, counts=result.counts.tolist())

    def _load(
        self, part: str, chunk: int, key: str, dtype: type, shape: tuple[int, ...]
    ) -> np.ndarray | None:
        """Give a stored array, or None if it is missing, damaged or from another sweep."""
        with contextlib.suppress(OSError, *UNREADABLE):
            record = json.loads((self.path / part / f"{chunk:06d}.json").read_bytes())
            sound = record.pop("sha256") == _digest(record)
            if sound and record["sweep"] in self.names and record["chunk"] == chunk:
                return np.array(record[key], dtype).reshape(shape)
        return None

    def counts(self, chunk: int) -> np.ndarray | None:
        shape = len(self.work.cells_of(chunk)), *self.work.sums_shape
        return self._load(CHUNKS, chunk, "counts", np.int64 if self.work.whole else float, shape)

    def kept(self, chunk: int) -> np.ndarray | None:
        shape = len(self.work.replicates_of(chunk)), self.work.sums_shape[0], -1
        return self._load(KEPT, chunk, "figures", float, shape)
