"""Paragraphs and small tables, as text for a terminal and as HTML for a notebook.

What is too wide for a terminal goes on further lines, and nothing is cut.
"""

import abc
import html
import itertools
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, Self

PROSE_WIDTH, GRID_WIDTH = 96, 100
CELL_WIDTH = 40
"""Cells are wrapped to this width if a grid is too wide. Two of them and a number fit on a line."""
GAP = "  "
_FILLER = "\0"


class Heading(str):
    __slots__ = ()


class Grid(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


Part = Heading | Grid | str


def printable(value: object) -> str:
    """Give a value as text that cannot steer a terminal. A float is rounded for display.

    It keeps three significant digits, or all its whole digits from a thousand to a billion.
    """
    if isinstance(value, float):
        if value != value:
            return "-"
        return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:#.3g}".rstrip(".")
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _filled(text: str) -> str:
    """Put a filler before each double-width character, so that the length counts columns."""
    return "".join(_FILLER * (unicodedata.east_asian_width(c) in "WF") + c for c in text)


def _width(text: str) -> int:
    return len(_filled(text))


def _wrapped(text: str, width: int = PROSE_WIDTH) -> list[str]:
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


def _aligned(rows: list[list[str]]) -> str:
    """Lay out a grid. If it is too wide, wrap long cells and move columns to further blocks."""
    cells = [[[text] for text in row] for row in rows]
    if len(_blocks(_widths(cells))) > 1 or _widths(cells)[0] + len(GAP) > GRID_WIDTH:
        cells = [[_wrapped(text, CELL_WIDTH) for text in row] for row in rows]
    widths = _widths(cells)
    return "\n\n".join(
        "\n".join(
            _line(texts, [widths[column] for column in block])
            for row in cells
            for texts in itertools.zip_longest(*(row[column] for column in block), fillvalue="")
        )
        for block in _blocks(widths)
    )


def _as_text(part: Part) -> str:
    if isinstance(part, str):
        return "\n" * isinstance(part, Heading) + "\n".join(_wrapped(printable(part)))
    return _aligned([[printable(cell) for cell in row] for row in (part.header, *part.rows)])


def _tagged(tag: str, value: object) -> str:
    return f"<{tag}>{html.escape(printable(value))}</{tag}>"


def _as_html(part: Part) -> str:
    if isinstance(part, str):
        return _tagged("h4" if isinstance(part, Heading) else "p", part)
    rows = [[_tagged("th", cell) for cell in part.header]]
    rows += [[_tagged("td", cell) for cell in row] for row in part.rows]
    return "<table>" + "".join(f"<tr>{''.join(row)}</tr>" for row in rows) + "</table>"


class Report(str):
    """A report's text, which shows without quotes at a prompt and as HTML in a notebook."""

    _parts: Sequence[Part] = ()

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Self:
        report = cls("\n".join(map(_as_text, parts)).lstrip("\n"))
        report._parts = parts
        return report

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        # The classes stop a notebook from reading dollar signs in a label as mathematics.
        body = "\n".join(map(_as_html, self._parts))
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


class Reportable(abc.ABC):
    """Shows as its summary, at a prompt and in a notebook."""

    @abc.abstractmethod
    def summary(self) -> Report: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
