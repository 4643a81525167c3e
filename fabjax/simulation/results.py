"""This module makes a sweep's table from its counts, and writes it with its plot."""

from pathlib import Path

import numpy as np
import pandas as pd

from fabjax.errors import InputError
from fabjax.files.atomic import atomic_path
from fabjax.files.writing import as_csv, write_table
from fabjax.simulation.plan import Plan
from fabjax.simulation.store import PLOT, REPLICATES, TABLE, Store


def table_of(plan: Plan, counts: np.ndarray) -> pd.DataFrame:
    spec, cells = plan.spec, plan.spec.grid.cells()
    columns = {name: np.repeat(cells[name], len(spec.tests)) for name in spec.grid.columns}
    columns["test"] = np.tile(spec.tests, spec.size)
    return pd.DataFrame(
        columns | {name: each.ravel() for name, each in plan.measures(counts).items()}
    )


def _write_replicates(store: Store, plan: Plan, path: Path) -> None:
    """Write the kept figures one chunk at a time, so that they need not fit in memory."""
    tests = plan.spec.tests
    with path.open("w", encoding="utf-8", newline="") as file:
        for chunk in range(plan.chunks):
            if (kept := store.kept(chunk)) is None:
                raise InputError(
                    f"The folder {store.folder} changed during the sweep. Run it again."
                )
            rows = {
                "cell": plan.cells_of(chunk).start,
                "replicate": np.repeat(plan.replicates_of(chunk), len(tests)),
                "test": np.tile(tests, len(kept)),
                **dict(zip(plan.kept_names, kept.reshape(-1, kept.shape[-1]).T, strict=True)),
            }
            file.write(as_csv(pd.DataFrame(rows), header=chunk == 0))


def write(store: Store, plan: Plan, table: pd.DataFrame) -> None:
    from fabjax.reports.plots.sweeps import plot_sweep

    spec = plan.spec
    write_table(table, store.folder / TABLE)
    if plan.keep:
        with store.writing(), atomic_path(store.folder / REPLICATES) as path:
            _write_replicates(store, plan, path)
    of_cells = spec.grid.cells()["alpha"]
    alpha = np.stack(
        [
            np.full_like(of_cells, arm.alpha) if arm.alpha else of_cells
            for arm in spec.arms.values()
        ],
        1,
    )
    columns = {name: table[name].to_numpy() for name in table}
    figure = plot_sweep(
        columns, spec.grid.columns, alpha.ravel(), [*spec.grid.listed], spec.metrics, spec.baseline
    )
    with store.writing(), atomic_path(store.folder / PLOT) as path:
        figure.savefig(path, dpi=120)
