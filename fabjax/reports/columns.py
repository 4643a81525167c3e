"""Text that fits a terminal. What is too wide goes on to further lines, and nothing is cut."""

import itertools
import textwrap
import unicodedata
from collections.abc import Sequence

PROSE_WIDTH, GRID_WIDTH = 96, 100
CELL_WIDTH = 40
"""In a grid that is too wide. Two such cells and a number fit on a line."""
GAP = "  "
_FILLER = "\0"


def _filled(text: str) -> str:
    """With a character for each column: those of Chinese, for one, take two."""
    return "".join(_FILLER * (unicodedata.east_asian_width(c) in "WF") + c for c in text)


def _width(text: str) -> int:
    return len(_filled(text))


def wrapped(text: str, width: int = PROSE_WIDTH) -> list[str]:
    """The lines of printable text. One may be a column wider, if it starts with a wide letter."""
    lines = textwrap.wrap(_filled(text), width, break_on_hyphens=False)
    return [line.replace(_FILLER, "") for line in lines] or [""]


def _blocks(widths: list[int]) -> list[list[int]]:
    """The columns that go side by side. The first names the rows, so every block has it."""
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
    """A grid. If it is too wide, long cells are wrapped and columns move to further blocks."""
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
