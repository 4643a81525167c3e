"""This module makes a sweep's table from its sums, and writes it with its plot."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from fabjax.errors import InputError
from fabjax.files.atomic import atomic_path
from fabjax.files.writing import as_csv, write_table
from fabjax.simulation.runner.folder import PLOT, REPLICATES, TABLE, Folder
from fabjax.simulation.runner.running import Running
from fabjax.simulation.single import SingleGroup
from fabjax.simulation.spec import Spec
from fabjax.simulation.study import Study


def _write_replicates(study: Study, folder: Folder, path: Path) -> None:
    """Write the kept figures one chunk at a time, so that they need not fit in memory."""
    tests = [*study.spec.arms]
    with path.open("w", encoding="utf-8", newline="") as file:
        for chunk in range(study.chunks):
            if (kept := folder.kept(chunk)) is None:
                raise InputError(
                    f"The folder {folder.path} changed during the sweep. Run it again."
                )
            rows = {
                "cell": study.cells_of(chunk).start,
                "replicate": np.repeat(study.replicates_of(chunk), len(tests)),
                "test": np.tile(tests, len(kept)),
                **dict(zip(study.names, kept.reshape(-1, kept.shape[-1]).T, strict=True)),
            }
            file.write(as_csv(pd.DataFrame(rows), header=chunk == 0))


def _draw(spec: Spec, table: pd.DataFrame, path: Path) -> None:
    from fabjax.reports.plots.sweeps import plot_sweep

    of_cells, grid = spec.grid.cells()["alpha"], spec.grid
    alpha = np.stack([0 * of_cells + (arm.alpha or of_cells) for arm in spec.arms.values()], 1)
    columns = {name: table[name].to_numpy() for name in table}
    figure = plot_sweep(
        columns, grid.columns, alpha.ravel(), [*grid.listed], [*spec.own.metrics], spec.baseline
    )
    figure.savefig(path, dpi=120)


def table_of(work: Study | SingleGroup, running: Running, subfolder: str = "") -> pd.DataFrame:
    """Run the work, and give its table. A folder gets that too."""
    spec, (total, folder) = work.spec, running.total(work, subfolder)
    (figures, said), cells = work.columns(total), spec.grid.cells()
    columns = {name: np.repeat(cells[name], len(spec.arms)) for name in spec.grid.columns}
    columns["test"] = np.tile([*spec.arms], spec.grid.size)
    table = pd.DataFrame(columns | {name: each.ravel() for name, each in figures.items()})
    if folder:
        write_table(table, folder.path / TABLE)
        with folder.writing(), atomic_path(folder.path / PLOT) as path:
            _draw(spec, table, path)
    if folder and isinstance(work, Study) and work.keep:
        with folder.writing(), atomic_path(folder.path / REPLICATES) as path:
            _write_replicates(work, folder, path)
    for warning in said:
        warnings.warn(warning, RuntimeWarning, stacklevel=3)
    return table
