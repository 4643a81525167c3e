"""This module shows paragraphs and small tables as text for a terminal and HTML for a notebook."""

import abc
import html
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from fabjax.reports.columns import aligned, wrapped


class Heading(str):
    __slots__ = ()


class Grid(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


Part = Heading | Grid | str


def printable(value: Any) -> str:
    """Give a value as text that cannot steer a terminal. A float is rounded for display.

    It keeps three significant digits, or all its whole digits from a thousand to a billion.
    """
    if isinstance(value, float):
        if value != value:
            return "-"
        return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:#.3g}".rstrip(".")
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _as_text(part: Part) -> str:
    if isinstance(part, str):
        return "\n" * isinstance(part, Heading) + "\n".join(wrapped(printable(part)))
    return aligned([[printable(cell) for cell in row] for row in (part.header, *part.rows)])


def _tagged(tag: str, value: Any) -> str:
    return f"<{tag}>{html.escape(printable(value))}</{tag}>"


def _as_html(part: Part) -> str:
    if isinstance(part, str):
        return _tagged("h4" if isinstance(part, Heading) else "p", part)
    rows = [[_tagged("th", cell) for cell in part.header]]
    rows += [[_tagged("td", cell) for cell in row] for row in part.rows]
    return "<table>" + "".join(f"<tr>{''.join(row)}</tr>" for row in rows) + "</table>"


class Report(str):
    """This is a report's text, which shows without quotes at a prompt and as HTML in a notebook."""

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
    """An object of this class shows as its summary, at a prompt and in a notebook."""

    @abc.abstractmethod
    def summary(self) -> Report: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
