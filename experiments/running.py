"""The command line and the output that the experiments share."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from fabjax.files.writing import write_table


def parse(
    description: str | None,
    argv: Sequence[str] | None,
    data: str | None = None,
    optional_data: str | None = None,
) -> argparse.Namespace:
    """Read the flags and make the output folder. `data` describes an input file, if any."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if data:
        parser.add_argument("data", type=Path, help=data)
    if optional_data:
        parser.add_argument("--data", type=Path, help=optional_data)
    parser.add_argument("--output", type=Path, required=True, help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="run at a small size, as in CI")
    options = parser.parse_args(argv)
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.output}: {error.strerror}")
    return options


def report(rows: list[dict], path: Path) -> None:
    """Write the rows as CSV, and print them."""
    table = pd.DataFrame(rows)
    write_table(table, path)
    print(f"\n{path}\n{table.to_string(index=False, float_format='{:.5g}'.format)}")
