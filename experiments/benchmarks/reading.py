"""Reading a CSV of 1.5 million rows, against plain pandas.read_csv."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from fabjax.files.reading import read_table

ROWS = 1_500_000
GROUP_SIZE = 20


def run() -> list[tuple[str, float, float]]:
    """For each case: its name, fabjax's seconds and pandas' seconds, the best of three."""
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
        # The readers take turns, so that a busy moment does not fall on one alone.
        peer, plain, labelled = np.min([[_seconds(r) for r in readers] for _ in range(3)], axis=0)
    return [
        ("read_table, 1.5 million rows", float(plain), float(peer)),
        ("read_table with labels, 1.5 million rows", float(labelled), float(peer)),
    ]


def _seconds(work: partial[pd.DataFrame]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


if __name__ == "__main__":
    for name, ours, peer in run():
        print(f"{name}: {ours:.2f} s, pandas {peer:.2f} s, ratio {ours / peer:.2f}")
