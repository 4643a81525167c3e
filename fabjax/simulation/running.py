"""This module runs a plan: it computes the chunks that are missing, and adds them all up."""

import contextlib
import functools
import numbers
import os
import sys
import time
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from fabjax.backend.device import on_host
from fabjax.errors import InputError
from fabjax.runtime.batches import Progress
from fabjax.simulation import results
from fabjax.simulation.cluster import compute_on, connected
from fabjax.simulation.local import compute_here
from fabjax.simulation.plan import Plan
from fabjax.simulation.store import Store

QUIET_SECONDS = 10.0
_exact = np.frompyfunc(Fraction, 1, 1)


def client_side(scheduler: Any) -> contextlib.AbstractContextManager[Any]:
    """Keep the arrays of a cluster's client on its CPU, so that a GPU is left to the workers."""
    return contextlib.nullcontext() if scheduler is None else on_host()


def _memory(plan: Plan, memory_mb: Any) -> float | None:
    """Check that a memory budget is enough for the plan, and give it in bytes."""
    if memory_mb is None:
        return None
    if isinstance(memory_mb, bool) or not (
        isinstance(memory_mb, numbers.Real) and 0 < float(memory_mb) < 1e9
    ):
        raise InputError(f"The memory budget must be a positive number of MB, not {memory_mb!r}.")
    if (needed := plan.least_memory() / 2**20) > float(memory_mb):
        raise InputError(f"This sweep needs a memory budget of at least {np.ceil(needed):,.0f} MB.")
    return float(memory_mb) * 2**20


def reporter(progress: Any) -> Progress:
    """Give the function to which progress is reported.

    For True, it prints a line on standard error at most every QUIET_SECONDS, so that a short run
    prints nothing.
    """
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


def _check_stored(plan: Plan, store: Store, compute: Any) -> None:
    """Recompute one stored chunk of each cell, and refuse the folder if any counts differ.

    This shows that the user's functions are the same, where their digests cannot.
    """
    backwards = reversed(range(plan.chunks))
    firsts = {plan.cells_of(chunk): chunk for chunk in backwards if store.counts(chunk) is not None}
    slack = 0 if plan.whole else 1e-6 if plan.spec.dtype == "float64" else 1e-3
    with contextlib.closing(compute(sorted(firsts.values()))) as finished:
        for chunk, result in finished:
            if not np.allclose(result.counts, store.counts(chunk), rtol=slack, atol=slack):  # type: ignore[arg-type]
                store.refuse_as_different(store.doubted)


def _total(plan: Plan, store: Store | None, compute: Any, report: Progress) -> np.ndarray:
    """Sum the counts over all the chunks, and compute only those that are not stored.

    Counts that are not whole are added as fractions, so that their order changes no digit.
    """
    shape = plan.spec.size, len(plan.spec.tests), plan.fields
    total, missing = np.zeros(shape, np.int64 if plan.whole else object), []

    def add(chunk: int, counts: np.ndarray) -> None:
        total[plan.cells_of(chunk)] += counts if plan.whole else _exact(counts)

    for chunk in range(plan.chunks):
        counts = store.counts(chunk) if store else None
        if counts is None or (store and plan.keep and store.kept(chunk) is None):
            missing.append(chunk)
        else:
            add(chunk, counts)
    stored = plan.chunks - len(missing)
    report("Chunks", stored, plan.chunks)
    if store and store.doubted:
        _check_stored(plan, store, compute)
    if store and missing:
        store.begin()
    with contextlib.closing(compute(missing)) as finished:
        for done, (chunk, result) in enumerate(finished, stored + 1):
            if store:
                store.save(chunk, result)
            add(chunk, result.counts)
            report("Chunks", done, plan.chunks)
    return total


def check_folder(option: str, folder: Any) -> None:
    named = isinstance(folder, str | os.PathLike) and str(folder) not in ("", "-")
    if not (folder is None or named):
        raise InputError(f"{option} must name a folder, not {folder!r}.")


def run_plan(
    plan: Plan, output: Any, scheduler: Any, memory_mb: Any, progress: Any
) -> pd.DataFrame:
    """Give the plan's table. The other arguments are those of `sweep`."""
    memory, report = _memory(plan, memory_mb), reporter(progress)
    check_folder("output", output)
    store = None if output is None else Store(output, plan)
    with contextlib.ExitStack() as stack:
        compute = functools.partial(compute_here, plan, memory=memory)
        if scheduler is not None:
            client = stack.enter_context(connected(scheduler))
            compute = functools.partial(compute_on, client, plan, memory=memory)
        table = results.table_of(plan, _total(plan, store, compute, report))
    if store:
        results.write(store, plan, table)
    return table
