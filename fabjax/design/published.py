"""Numbers as journals and statistical offices print them, such as 0.21** or 1.2 (0.9 to 1.6)."""

import re
import unicodedata
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from fabjax.design.columns import Table, factorize, heading_hint
from fabjax.design.variables import Loader
from fabjax.errors import InputError
from fabjax.files.cells import Notation
from fabjax.files.spellings import MISSING_AMONG_NUMBERS, NUMBER, WITH_PLAIN_DASHES

Part = Literal["estimate", "spread", "second", "limits", "pvalue", "number"]
"""What is wanted of a cell. A spread is a standard error or a margin, which has no sign. The second
number is that of a cell such as 0.21 (0.10)."""

_MARKS = re.compile(r"[*\u2217\u204e\u2020\u2021\u00a7\u00b6]+|\(ns\)$|(?<=[0-9)\]]) ?n\.?s\.?$")
_POWER = re.compile(r" ?[x\u00d7\u00b7] ?10 ?\^? ?\(?([-+]?[0-9]+)\)?")
_LEVEL = re.compile(r"(?:[0-9.]+ ?% ?)?(?:ci|cri|c\.i\.|confidence interval) ?[:=,]? ?")
_NO_NUMBER = re.compile(r"not (estimable|reported)|n\.?[re]\.?|\([-x.]\)|\(?(excluded|omitted)\)?")
_BOUND = re.compile(r"(?:p ?)?[<>\u2264\u2265]=? ?[0-9.,].*|n\.?s\.?")
_OPEN, _CLOSE, _PLUS_MINUS = r"[(\[] ?", r" ?[)\]]", r"(?:\u00b1|\+/?-) ?"
_TO = r"(?: ?(?:to|[,;:~]) ?| - |- ?| )"
_RANGE = rf"(#){_TO}(#)"
_THEN_RANGE = rf"(?:[,;]? ?{_OPEN}#{_TO}#{_CLOSE}|(?:[,;] | ?; ?| )#{_TO}#)"
_FORMS: dict[Part, tuple[str, ...]] = {
    "number": ("(#)",),
    "estimate": ("(#)", rf"(#) ?{_OPEN}#{_CLOSE}", rf"(#) ?{_PLUS_MINUS}#", rf"(#){_THEN_RANGE}"),
    "spread": ("(#)", rf"{_OPEN}(#){_CLOSE}", rf"(?:{_OPEN})?{_PLUS_MINUS}(#)(?:{_CLOSE})?"),
    "second": (rf"# ?{_OPEN}(#){_CLOSE}", rf"# ?{_PLUS_MINUS}(#)"),
    "limits": (
        _RANGE,
        f"{_OPEN}{_RANGE}{_CLOSE}",
        rf"#[,;]? ?{_OPEN}{_RANGE}{_CLOSE}",
        rf"#(?:[,;] | ?; ?| ){_RANGE}",
    ),
    "pvalue": ("(?:p ?)?(?:= ?)?(#)", rf"{_OPEN}(#){_CLOSE}"),
}
"""Patterns of a whole cell, in which # is a number. Their groups are what is wanted."""


class Published(NamedTuple):
    values: np.ndarray
    """Of shape (rows,), or (rows, 2) for limits. It is NaN where a cell has none."""
    bounded: np.ndarray
    """Whether the cell gives only a bound on a p-value, as "<0.001" and "NS" do."""


def _tidied(cell: object) -> str:
    """Spell one cell in one way. A superscript power of ten becomes an exponent."""
    text = re.sub("(?<=10)(?=[\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079])", "^", str(cell))
    text = re.sub("[\u00b9\u00b2\u00b3\u2074-\u2079]+$", "*", text) if "^" not in text else text
    text = re.sub("[\u1d43-\u1d4d\u1d9c]+", "*", text)  # These are the letters of footnotes.
    text = " ".join(unicodedata.normalize("NFKC", text).translate(WITH_PLAIN_DASHES).split())
    text = _POWER.sub(r"e\1", _LEVEL.sub("", text.lower()))
    return re.sub(r"(^|[(\[])- ", r"\1-", re.sub(r"(?<=[0-9])\u00b7(?=[0-9])", ".", text))


def _read(texts: list[str], forms: tuple[str, ...], decimal: str) -> list[tuple[float, ...] | None]:
    notation = Notation(decimal)
    number = f"(?:{notation.pattern.pattern})"
    patterns = [re.compile(form.replace("#", number)) for form in forms]

    def of_cell(text: str) -> tuple[float, ...] | None:
        found = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
        return (
            tuple(float(notation.plain(each) or "") for each in found.groups()) if found else None
        )

    return list(map(of_cell, texts))


class PublishedLoader(Loader):
    """Loads the columns of a table of estimates. What it takes from a cell gets a note."""

    def __init__(self, table: Table, wanted: np.ndarray) -> None:
        """Rows that are not `wanted` may hold any text."""
        super().__init__(table)
        self.wanted = wanted
        self.part: Part = "number"
        """What an expression wants of its columns' cells."""

    def column(self, name: str) -> pd.Series:
        if not self.is_printed(name):
            return self.table.column(name)
        return pd.Series(self.cells(name, self.part).values, name=name)

    def is_printed(self, name: str) -> bool:
        """Decide whether a column is text that has digits, and is not all plain numbers."""
        column = self.table.column(name)
        if column.dtype.kind != "O" or name in self.table.codebook.labels:
            return False
        texts = [str(value).strip() for value in factorize(column)[1].tolist()]
        has_digits = any(re.search(r"\d", text) for text in texts)
        return has_digits and not all(map(NUMBER.fullmatch, texts))

    def cells(self, name: str, part: Part) -> Published:
        """Read that part of each cell of a column of text."""
        codes, typed = factorize(self.table.column(name).where(self.wanted))
        tidied = list(map(_tidied, typed))
        texts = [" ".join(_MARKS.sub("", text).split()) for text in tidied]
        bounded = [part == "pvalue" and bool(_BOUND.fullmatch(text)) for text in texts]
        given = np.flatnonzero([
            not (bound or text in MISSING_AMONG_NUMBERS or _NO_NUMBER.fullmatch(text))
            for text, bound in zip(texts, bounded, strict=True)
        ])  # fmt: skip
        forms = _FORMS[part]
        if bracketed := all(re.fullmatch(r"[(\[][^-]*[)\]]", texts[index]) for index in given):
            forms += (f"{_OPEN}(#){_CLOSE}",) * (part in ("estimate", "number"))
        found = self._in_its_notation(name, [texts[i] for i in given], typed[given], forms)
        values = np.full((len(typed) + 1, 2 if part == "limits" else 1), np.nan)
        for index, numbers in zip(given, found, strict=True):
            if numbers is None:
                self._refuse(name, part, typed[index], int(np.argmax(codes == index)) + 1)
            values[index] = numbers
        if marked := [typed[index] for index in given if texts[index] != tidied[index]]:
            self.notes.append(f"In {name!r}, marks such as those of {marked[0]!r} were dropped.")
        if bracketed and len(given) and part in ("estimate", "number", "spread"):
            self.notes.append(f"All of {name!r} is in brackets, and was read as positive.")
        values = values if part == "limits" else values[:, 0]
        return Published(values[codes], np.append(bounded, False).astype(bool)[codes])

    def _in_its_notation(
        self, name: str, texts: list[str], typed: np.ndarray, forms: tuple[str, ...]
    ) -> list[tuple[float, ...] | None]:
        """Use the file's decimal mark, or else the one under which more of the cells are read."""
        decimal, rewritten = self.table.notations.get(name, (None, False))
        with_point = _read(texts, forms, ".")
        if decimal == "." or not (decimal or any(re.search(r"\d,\d", text) for text in texts)):
            return with_point
        with_comma = _read(texts, forms, ",")
        if decimal:
            plain = [rewritten and bool(NUMBER.fullmatch(str(cell))) for cell in typed]
            return [pair[not p] for p, *pair in zip(plain, with_point, with_comma, strict=True)]
        readings = sorted((with_point, with_comma), key=lambda reading: reading.count(None))
        if with_point != with_comma and None not in readings[1]:
            cell = next(t for t, a, b in zip(typed, with_point, with_comma, strict=True) if a != b)
            raise InputError(
                f"In column {name!r}, {cell!r} could hold a decimal comma or a number of "
                "thousands. Settle it with --decimal ',' or --thousands ','."
            )
        return readings[0]

    def _refuse(self, name: str, part: Part, cell: object, row: int) -> None:
        wanted = {
            "limits": "two limits, as in 0.9 to 1.6",
            "second": "an estimate and its standard error, as in 0.21 (0.10)",
        }.get(part, "a number")
        raise InputError(
            f"Column {name!r} should hold {wanted}, but row {row} holds {cell!r}. Correct it, or "
            f"declare it missing with --na.{heading_hint(row)}"
        )
