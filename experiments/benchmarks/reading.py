"""Reading a CSV of 1.5 million rows, against plain pandas.read_csv."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.measure import Row, best, in_new_process
from fabjax.files.reading import read_table

ROWS = 1_500_000
GROUP_SIZE = 20


def run() -> list[Row]:
    random = np.random.default_rng(0)
    table = pd.DataFrame({name: random.normal(size=ROWS).round(4) for name in ("y", "x1", "x2")})
    table.insert(0, "group", np.arange(ROWS) // GROUP_SIZE)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        table.to_csv(path, index=False)
        readers = [
            partial(pd.read_csv, path),
            partial(read_table, path),
            partial(read_table, path, labels=["group"]),
        ]
        peer, plain, labelled = best(*readers, repeats=5)
        _, megabytes = in_new_process("", f"fabjax.read_table({str(path)!r}, labels=['group'])")
    return [
        ("`read_table`, 1.5 million rows | `pandas.read_csv`", plain, peer),
        ("The same, with labels kept as typed | `pandas.read_csv`", labelled, peer),
        ("Peak memory of a process that reads it, with labels", megabytes),
    ]
