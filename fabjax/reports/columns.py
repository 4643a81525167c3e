"""This module fits text to a terminal. What is too wide goes on further lines, and none is cut."""

import itertools
import textwrap
import unicodedata
from collections.abc import Sequence

PROSE_WIDTH, GRID_WIDTH = 96, 100
CELL_WIDTH = 40
"""Cells are wrapped to this width if a grid is too wide. Two of them and a number fit on a line."""
GAP = "  "
_FILLER = "\0"


def _filled(text: str) -> str:
    """Put a filler before each double-width character, so that the length counts columns."""
    return "".join(_FILLER * (unicodedata.east_asian_width(c) in "WF") + c for c in text)


def _width(text: str) -> int:
    return len(_filled(text))


def wrapped(text: str, width: int = PROSE_WIDTH) -> list[str]:
    """Break printable text into lines. One that starts with a wide letter may be a column wider."""
    lines = textwrap.wrap(_filled(text), width, break_on_hyphens=False)
    return [line.replace(_FILLER, "") for line in lines] or [""]


def _blocks(widths: list[int]) -> list[list[int]]:
    """Split the columns into blocks that fit. The first names the rows, so every block has it."""
    blocks = [[0]]
    for column in range(1, len(widths)):
        if sum(len(GAP) + widths[each] for each in (*blocks[-1], column)) > GRID_WIDTH:
            blocks.append([0])
        blocks[-1].append(column)
    return blocks


def _line(texts: Sequence[str], widths: list[int]) -> str:
    spaces = [" " * (width - _width(text)) for text, width in zip(texts, widths, strict=True)]
    cells = [texts[0] + spaces[0], *map(str.__add__, spaces[1:], texts[1:])]
    return GAP + GAP.join(cells).rstrip()


def _widths(cells: list[list[list[str]]]) -> list[int]:
    return [max(map(_width, itertools.chain(*column))) for column in zip(*cells, strict=True)]


def aligned(rows: list[list[str]]) -> str:
    """Lay out a grid. If it is too wide, wrap long cells and move columns to further blocks."""
    cells = [[[text] for text in row] for row in rows]
    if len(_blocks(_widths(cells))) > 1 or _widths(cells)[0] + len(GAP) > GRID_WIDTH:
        cells = [[wrapped(text, CELL_WIDTH) for text in row] for row in rows]
    widths = _widths(cells)
    return "\n\n".join(
        "\n".join(
            _line(texts, [widths[column] for column in block])
            for row in cells
            for texts in itertools.zip_longest(*(row[column] for column in block), fillvalue="")
        )
        for block in _blocks(widths)
    )
