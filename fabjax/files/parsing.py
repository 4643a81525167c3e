"""Run pandas' parser over the rows of a text file, with one piece of the file to a thread."""

import io
import itertools
import os
import re
import warnings
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fabjax.errors import InputError
from fabjax.files.cells import Text
from fabjax.files.filters import filtered
from fabjax.files.layout import Layout

Item = TypeVar("Item")
Result = TypeVar("Result")

PIECE_BYTES = 2**21
_MAX_THREADS = 8
# From 3.1 on, pandas rounds floats correctly by default, and warns if it is asked to.
_ALWAYS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT_BYTES = 2**23  # Beyond this, a float's last bit is not worth a parser half as fast.


def parse_columns(
    layout: Layout,
    width: int,
    missing: Mapping[int, set[str]],
    decimal: str = ".",
    wordy: Container[int] = (),
    only: Sequence[int] | None = None,
) -> tuple[dict[int, np.ndarray], dict[int, Text]]:
    """Parse the columns in `missing` as numbers, and the others as text.

    `missing` gives the texts that mean a missing value in each of its columns.

    Columns in `wordy` are left to the parser to recognise as text, which is quicker than telling
    it. A column that does not come out in the type meant is in neither result.
    """
    # Skipping spaces halves the parser's speed, and text is trimmed afterwards in any case.
    spaced = layout.text.find(f"{layout.sep} ".encode(), layout.start, layout.start + 10_000) >= 0
    spaced = spaced or (layout.holds(b'"') and layout.holds(b' "'))
    settings: dict[str, Any] = {
        "sep": r"\s+" if layout.sep == " " else layout.sep,
        "header": None,
        "names": range(width),
        "index_col": False,
        "usecols": only,
        "dtype": {i: object for i in range(width) if i not in missing and i not in wordy},
        "na_values": {index: list(words) for index, words in missing.items()},
        "keep_default_na": False,
        "skipinitialspace": spaced,
        "decimal": decimal,
        "low_memory": False,
    }
    if not _ALWAYS_EXACT and len(layout.text) < _EXACT_BYTES:
        settings["float_precision"] = "round_trip"
    frames = _in_pieces(layout, settings) or [_at_once(layout, settings)]
    by_column = {index: [frame[index] for frame in frames] for index in frames[0].columns}

    def join(index: int) -> np.ndarray | Text | None:
        pieces = by_column[index]
        if index in missing:
            numeric = all(piece.dtype.kind in "iuf" for piece in pieces)
            return np.concatenate([piece.to_numpy() for piece in pieces]) if numeric else None
        if index in wordy and any(pd.api.types.infer_dtype(each) != "string" for each in pieces):
            return None
        return Text.of(pd.concat(pieces, ignore_index=True))

    joined = dict(zip(by_column, in_threads(layout, join, by_column), strict=True))
    numbers = {index: each for index, each in joined.items() if isinstance(each, np.ndarray)}
    return numbers, {index: each for index, each in joined.items() if isinstance(each, Text)}


def in_threads(
    layout: Layout, work: Callable[[Item], Result], items: Iterable[Item]
) -> list[Result]:
    """Map `work` over the items in order, in several threads if the file is large."""
    if len(layout.text) <= PIECE_BYTES:
        return [work(item) for item in items]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # pandas changes the filters for a moment, and two of its threads can leave a change behind.
    with warnings.catch_warnings(), ThreadPoolExecutor(min(cores or 1, _MAX_THREADS)) as pool:
        return list(pool.map(work, items))


def too_long(layout: Layout, line: int, fields: int) -> InputError:
    return InputError(
        f"Line {line} has {fields} fields, but the header on line {layout.header_line} has "
        f"{len(layout.names)}. Put quotes around a value that holds {layout.sep!r}, "
        "or set --sep or --header-row."
    )


def _in_pieces(layout: Layout, settings: dict[str, Any]) -> list[pd.DataFrame] | None:
    """Parse the file in pieces, or give None if it is small or a piece fails.

    The caller then parses it whole, since only that gives true line numbers in an error.
    """
    # Every column of a piece has a fixed cost, so a wide table gets larger pieces.
    cuts, size = [layout.start], PIECE_BYTES * min(1 + len(layout.names) // 8, 16)
    while cuts[-1] < len(layout.text):
        cuts.append(_next_cut(layout.text, cuts[-1], size))
    if len(cuts) <= 2:
        return None

    def parse(span: tuple[int, int]) -> pd.DataFrame:
        return pd.read_csv(io.BytesIO(layout.text[span[0] : span[1]]), **settings)

    # Where a piece starts with a row that is too long, the parser only warns.
    with filtered("error", pd.errors.ParserWarning):
        try:
            frames = in_threads(layout, parse, itertools.pairwise(cuts))
        except (ValueError, pd.errors.ParserWarning):
            return None
    return [frame for frame in frames if len(frame)]


def _next_cut(body: bytes, start: int, size: int) -> int:
    """Find a line's end that is likely outside quotes. If it is not, the piece fails to parse."""
    end = body.find(b"\n", start + size) + 1 or len(body)
    if body.find(b'"', start, end) >= 0:
        quotes = np.count_nonzero(np.frombuffer(body, np.uint8, end - start, start) == ord('"'))
        if quotes % 2 and (closing := body.find(b'"', end)) >= 0:
            return body.find(b"\n", closing) + 1 or len(body)
    return end


def _at_once(layout: Layout, settings: dict[str, Any]) -> pd.DataFrame:
    try:
        return pd.read_csv(io.BytesIO(layout.text[layout.start :]), **settings)
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise too_long(layout, layout.above + int(found[1]), int(found[2])) from None
        if found := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            line = layout.above + int(found[1]) + 1
            raise InputError(f'The quotation mark (") on line {line} is never closed.') from None
        raise InputError(f"Cannot read the table: {str(error).strip()}") from None
