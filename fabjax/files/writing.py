"""Write a table as CSV, TSV, JSON, Parquet or Excel."""

import json
import math
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fabjax.errors import InputError
from fabjax.files.atomic import users_file
from fabjax.files.libraries import require
from fabjax.files.spellings import NUMBER

if TYPE_CHECKING:
    import pandas as pd

TABLE_ENDINGS = (".csv", ".tsv", ".json", ".parquet", ".xlsx")
JSON_VERSION = 1
EXCEL_ROWS = 1_048_575

PathLike = str | os.PathLike[str]
_EXTRAS = {".parquet": ("pyarrow", "Writing Parquet"), ".xlsx": ("openpyxl", "Writing Excel")}
_INPUTS: dict[str, list[str]] = {}
"""The files that this process has read. A record in the table would not survive a merge."""


def remember_input(source: object, contents: Iterable[str]) -> None:
    """Protect a path or an open file that was read. `contents` are its columns, or its format."""
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    if isinstance(name, str | os.PathLike):
        _INPUTS[name if name == "-" else os.path.realpath(os.path.expanduser(name))] = [*contents]


def remember_analysis(columns: Sequence[str]) -> None:
    """Protect earlier results from all others, once a table with their columns is analysed."""
    _INPUTS.update({name: [] for name, held in [*_INPUTS.items()] if held == list(columns)})


def _inputs_at_risk(target: Path, contents: Sequence[str]) -> list[str]:
    """List the files that were read, except those that the new contents would bring up to date."""
    if not target.exists():
        _INPUTS.pop(os.path.realpath(target), None)
        return []
    return [name for name, held in [*_INPUTS.items()] if not held or held != list(contents)]


def check_destination(
    path: PathLike,
    *,
    protect: Iterable[PathLike] = (),
    endings: Iterable[str] = TABLE_ENDINGS,
    contents: Sequence[str] | None = (),
) -> None:
    """Raise now what writing to `path` would raise later. "-" passes where CSV is allowed.

    It refuses the files in `protect`, and any that this process has read, unless they have the same
    `contents`, which are columns or a format. None stands for contents that are not known yet.
    """
    endings = ["." + ending.lstrip(".") for ending in endings]
    if path == "-" and ".csv" in endings:
        return
    target = Path(os.path.expanduser(path))
    ending, folder = target.suffix.lower(), Path(os.path.realpath(target)).parent
    try:
        protect = [protect] if isinstance(protect, str | os.PathLike) else protect
        for other in [*protect, *([] if contents is None else _inputs_at_risk(target, contents))]:
            if other == "-" and _is_standard_input(target):
                raise InputError(f"Writing to {path} would overwrite the input. Use another name.")
            if other != "-" and _same_file(target, Path(os.path.expanduser(other))):
                raise InputError(f"Writing to {path} would overwrite {other}. Use another name.")
        if ending not in endings:
            raise InputError(f"Cannot write {path}: its name must end in {', '.join(endings)}.")
        if not folder.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {folder}.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device.")
        if not os.access(folder, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise InputError(f"Cannot write {path}: permission denied.")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    if ending in _EXTRAS:
        require(*_EXTRAS[ending])


def _same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def _is_standard_input(path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(sys.stdin.fileno()), path.stat())
    except (AttributeError, OSError, ValueError):  # The file or standard input may not exist.
        return False


def as_csv(frame: "pd.DataFrame", header: bool = True) -> str:
    return _defused(frame).to_csv(index=False, header=header, lineterminator="\n")


def write_table(
    frame: "pd.DataFrame", destination: PathLike, *, protect: Iterable[PathLike] = ()
) -> None:
    """Write the columns, in the format that the ending names, or as CSV to "-".

    The file appears whole or not at all, and never in place of a file in `protect`.
    """
    check_destination(destination, protect=protect, contents=list(map(str, frame.columns)))
    if destination == "-":
        text = as_csv(frame)
        if hasattr(sys.stdout, "buffer"):  # A pipe gets UTF-8, whatever the locale.
            sys.stdout.flush()
            sys.stdout.buffer.write(text.encode())
        else:
            sys.stdout.write(text)
        sys.stdout.flush()
        return
    ending = Path(destination).suffix.lower()
    with users_file(destination) as path:
        if ending == ".json":
            _write_json(frame, path)
        elif ending == ".xlsx":
            _write_excel(frame, path)
        elif ending == ".parquet":
            _write_parquet(frame, path)
        else:
            sep = "\t" if ending == ".tsv" else ","
            _defused(frame).to_csv(path, sep=sep, index=False, lineterminator="\n")


def _defused(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Put an apostrophe before text that a spreadsheet would run as a formula."""

    def defuse(value: object) -> object:
        if isinstance(value, str) and re.match(r"\s*[-=+@].", value, re.S):
            return value if NUMBER.fullmatch(value.strip()) else f"'{value}"
        return value

    safe = frame.rename(columns=defuse)
    for index, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "OU":
            safe.isetitem(index, column.astype(object).map(defuse))
    return safe


def _plain_rows(frame: "pd.DataFrame") -> Iterable[list[object]]:
    """Give the rows as lists of Python's own values, with None for a missing one."""

    def plain(value: object) -> object:
        value = value.item() if hasattr(value, "item") else value
        return value if isinstance(value, bool | int | float | str | None) else str(value)

    values = frame.astype(object).where(frame.notna(), None).to_numpy()
    return ([plain(value) for value in row] for row in values)


def _write_json(frame: "pd.DataFrame", path: Path) -> None:
    def strict(value: object) -> object:
        if isinstance(value, float) and math.isinf(value):
            return "Infinity" if value > 0 else "-Infinity"
        return value

    names = [str(name) for name in frame.columns]
    rows = [dict(zip(names, map(strict, row), strict=True)) for row in _plain_rows(frame)]
    record = {"format": "fabjax-table", "version": JSON_VERSION, "columns": names, "rows": rows}
    path.write_text(json.dumps(record, allow_nan=False, ensure_ascii=False) + "\n", "utf-8")


def _write_parquet(frame: "pd.DataFrame", path: Path) -> None:
    import pandas as pd

    # Parquet has one type for a column, and labels may mix numbers and text.
    mixed = [name for name in frame if pd.api.types.infer_dtype(frame[name]).startswith("mixed")]
    frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)


def _write_excel(frame: "pd.DataFrame", path: Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) > EXCEL_ROWS:
        raise InputError(f"A sheet holds {EXCEL_ROWS:,} rows, not {len(frame):,}. Use .csv.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"

    def cell(value: object) -> object:
        if value is None or isinstance(value, bool):
            return value
        # Excel has no infinity, and shows only 15 digits of a long identifier.
        whole = isinstance(value, int) and abs(value) < 10**15
        number = whole or (isinstance(value, float) and math.isfinite(value))
        # Given as text with its type set, a float keeps its 17th digit and =1+1 is no formula.
        made = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        made.data_type = "n" if number else "s"
        return made

    sheet.append([cell(str(name)) for name in frame.columns])
    for row in _plain_rows(frame):
        sheet.append([cell(value) for value in row])
    book.save(path)
