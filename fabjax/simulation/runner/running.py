"""Running a sweep: the chunks that are missing are computed, and all are added up."""

import contextlib
import numbers
import os
import sys
import time
from fractions import Fraction
from typing import Any

import numpy as np

from fabjax.backend.device import on_host
from fabjax.errors import InputError, check_flag
from fabjax.runtime.batches import Progress
from fabjax.simulation.runner.cluster import compute_on, connected
from fabjax.simulation.runner.folder import Folder
from fabjax.simulation.runner.launches import compute_here
from fabjax.simulation.runner.work import Work

QUIET_SECONDS = 10.0
_exact = np.frompyfunc(Fraction, 1, 1)


def _reporter(progress: object) -> Progress:
    """For True, print a line at most every QUIET_SECONDS, so that a short run prints nothing."""
    if callable(progress):
        return progress
    if not (progress is None or isinstance(progress, bool)):
        raise InputError("progress must be True, False or a function of (stage, done, total).")
    due = time.monotonic() + QUIET_SECONDS

    def report(stage: str, done: int, total: int) -> None:
        nonlocal due
        if progress and time.monotonic() >= due:
            print(
                f"{stage}: {done:,} of {total:,} ({done / total:.0%})", file=sys.stderr, flush=True
            )
            due = time.monotonic() + QUIET_SECONDS

    return report


class Running:
    """The checked arguments of `sweep` that say how it runs, and change none of its figures."""

    def __init__(
        self, folder: Any, resume: object, scheduler: object, memory_mb: Any, progress: object
    ) -> None:
        named = isinstance(folder, str | os.PathLike) and str(folder) not in ("", "-")
        if not (folder is None or named):
            raise InputError(f"The output must name a folder, not {folder!r}.")
        if check_flag("resume", resume) and folder is None:
            raise InputError("resume=True goes on with the work in a folder, and none is given.")
        is_size = isinstance(memory_mb, numbers.Real) and 0 < float(memory_mb) < 1e9
        if memory_mb is not None and (isinstance(memory_mb, bool) or not is_size):
            raise InputError(
                f"The memory budget must be a positive number of MB, not {memory_mb!r}."
            )
        self.path, self.resume, self.scheduler = folder, bool(resume), scheduler
        self.memory = memory_mb and float(memory_mb) * 2**20
        self.report = _reporter(progress)

    def as_client(self) -> contextlib.AbstractContextManager[Any]:
        """Keep the arrays of a cluster's client on its CPU, and so leave a GPU to the workers."""
        return contextlib.nullcontext() if self.scheduler is None else on_host()

    def total(self, work: Work, subfolder: str = "") -> tuple[np.ndarray, Folder | None]:
        """Give each cell's sums over all the chunks, and the folder that now holds those.

        Sums that are not whole are added as fractions, so that their order changes no digit.
        """
        if self.memory and work.least_memory > self.memory:
            needed = np.ceil(work.least_memory / 2**20)
            raise InputError(f"This sweep needs a memory budget of at least {needed:,.0f} MB.")
        folder = self.path and Folder(os.path.join(self.path, subfolder), work, self.resume)
        total = np.zeros((work.cells, *work.sums_shape), np.int64 if work.whole else object)
        missing = []

        def add(chunk: int, counts: np.ndarray) -> None:
            total[work.cells_of(chunk)] += counts if work.whole else _exact(counts)

        for chunk in range(work.chunks):
            counts = folder.counts(chunk) if folder else None
            if counts is None or (work.keep and folder.kept(chunk) is None):
                missing.append(chunk)
            else:
                add(chunk, counts)
        with contextlib.ExitStack() as stack:
            if self.scheduler is None:
                finished: Any = compute_here(work, missing, self.memory)
            else:
                client = stack.enter_context(connected(self.scheduler))
                finished = compute_on(client, work, missing, self.memory)
            stack.callback(finished.close)
            self.report("Chunks", stored := work.chunks - len(missing), work.chunks)
            for done, (chunk, result) in enumerate(finished, stored + 1):
                if folder:
                    folder.save(chunk, result)
                add(chunk, result.counts)
                self.report("Chunks", done, work.chunks)
        return total, folder
