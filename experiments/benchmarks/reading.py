"""Reading a CSV of 1.5 million rows, against plain pandas.read_csv."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.measure import Row, best, in_new_process
from fabjax.files.reading import read_table

ROWS = 1_500_000
GROUP_SIZE = 20


def run() -> Iterator[Row]:
    random = np.random.default_rng(0)
    numbers = pd.DataFrame({name: random.normal(size=ROWS).round(4) for name in ("y", "x1", "x2")})
    numbers.insert(0, "group", np.arange(ROWS) // GROUP_SIZE)
    words = numbers.assign(
        group="site " + numbers["group"].astype(str), x2=random.choice(["low", "high"], ROWS)
    )
    cases = {
        "1.5 million rows of numbers": (numbers, []),
        "the same with labels kept as typed": (numbers, ["group"]),
        "the same with two columns of words": (words, ["group"]),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (table, labels) in cases.items():
            table.to_csv(path, index=False)
            readers = partial(read_table, path, labels=labels), partial(pd.read_csv, path)
            yield f"`read_table`, {name} | `pandas.read_csv`", *best(*readers, repeats=9)
            _, megabytes = in_new_process("", f"fabjax.read_table({str(path)!r}, labels={labels})")
            yield f"`read_table`, {name}", megabytes
