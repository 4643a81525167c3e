"""Read numbers as journals and statistical offices print them: 0.21** or 1.2 (0.9 to 1.6)."""

import re
import unicodedata
from decimal import Decimal
from typing import Literal

import numpy as np
import pandas as pd

from fabjax.design.columns import Table
from fabjax.design.values import factorize, heading_hint, holds_text
from fabjax.design.variables import Loader
from fabjax.errors import InputError
from fabjax.files.cells import Notation
from fabjax.files.spellings import MISSING_AMONG_NUMBERS, NUMBER, WITH_PLAIN_DASHES

Part = Literal["estimate", "uncertainty", "limits", "pvalue", "number"]
"""The part of a cell that is wanted.

An uncertainty is a standard error or a margin of error. It has no sign, and may follow its estimate
as in 0.21 (0.10).
"""

_RAISED = "\u2070\u00b9\u00b2\u00b3\u2074-\u2079"
_RAISED_POWER = re.compile(rf"([x*\u00d7\u00b7] ?10)(?=\u207b?[{_RAISED}])")
_FOOTNOTE = re.compile(rf"(?<![\^\u207b{_RAISED}])[{_RAISED}]+|[\u1d43-\u1d4d\u1d9c]+")
_POWER = re.compile(
    r" ?(?:[x\u00d7] ?10 ?\^?|[*\u00b7] ?10 ?\^) ?(?:\(([-+]?[0-9]+)\)|([-+]?[0-9]+))"
)
_SHARED_POWER = re.compile(r"(?![^(]*[0-9]\([0-9]+\))([^e]*[)\]])(e[-+]?[0-9]+)(.*)")
"""(2.1 +- 1.0)e-3 and 2.1 (1.0)e-3, whose power is that of every number.

In 2.1(10)e-3, which is left out, physicists count the error in units of the last digit.
"""
_DOUBTFUL_POWER = re.compile(r"[^x\u00d7e]*(?:\u00b1|\+/?-)[^x\u00d7)]*[x\u00d7] ?10")
_MARKS = re.compile(
    r"[*\u2217\u204e\u2020\u2021\u00a7\u00b6]+|\(ns\)$|(?<=[0-9)\]]) ?n\.?s\.?$|(?<=[)\]])[a-f]$"
    r"|(?<=[0-9]) \.$"
)
_LEVEL = re.compile(r"(?:[0-9.]+ ?% ?)?(?:ci|cri|c\.i\.|confidence interval) ?[:=,]? ?")
_NO_NUMBER = re.compile(
    r"not (estimable|reported)|n\.?[re]\.?|\([-x.]\)|\(?(excluded|omitted)\)?"
    r"|(1([.,]0+)? ?)?[(\[]?(ref\.?|reference|referent|base)[)\]]?"
)
_BOUND = re.compile(r"[(\[]?(?:p ?)?[<>\u2264\u2265]=? ?[0-9.,].*|n\.?s\.?")
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
_OPEN, _CLOSE, _PLUS_MINUS = r"[(\[] ?", r" ?[)\]]", r"(?:\u00b1|\+/?-) ?"
_TO = r"(?: ?(?:to|[,;:~]) ?| - |- ?| )"
_END = r"(?:#|n[aer])"
"""A limit, which may be one that was not reached or not estimable."""
_RANGE = rf"({_END}){_TO}({_END})"
_THEN_RANGE = rf"(?:[,;]? ?{_OPEN}{_END}{_TO}{_END}{_CLOSE}|(?:[,;] | ?; ?| )#{_TO}#)"
_FORMS: dict[Part, tuple[str, ...]] = {
    "number": ("(#)",),
    "estimate": ("(#)", rf"(#) ?{_OPEN}#{_CLOSE}", rf"(#) ?{_PLUS_MINUS}#", rf"(#){_THEN_RANGE}"),
    "uncertainty": (
        "(#)",
        rf"(?:# ?)?{_OPEN}(#){_CLOSE}",
        rf"(?:# ?|{_OPEN})?{_PLUS_MINUS}(#)(?:{_CLOSE})?",
    ),
    "limits": (
        _RANGE,
        f"{_OPEN}{_RANGE}{_CLOSE}",
        rf"#[,;]? ?{_OPEN}{_RANGE}{_CLOSE}",
        rf"#(?:[,;] | ?; ?| ){_RANGE}",
        "#()()",  # An estimate may stand alone, as in the row of a baseline.
    ),
    "pvalue": ("(?:p ?)?(?:= ?)?(#)", rf"{_OPEN}(#){_CLOSE}"),
}
"""Patterns of a whole cell, with # for a number. Their groups capture the wanted part."""


def _tidied(cell: object) -> str:
    """Spell one cell in one way. A power of ten becomes an exponent, and a footnote a star."""
    text = re.sub(r'^="(.*)"$', r"\1", str(cell).strip())  # Stata's esttab writes cells so.
    text = _FOOTNOTE.sub("*", _RAISED_POWER.sub(r"\1^", text))
    text = " ".join(unicodedata.normalize("NFKC", text).translate(WITH_PLAIN_DASHES).split())
    text = _POWER.sub(r"e\1\2", _LEVEL.sub("", text.lower())).replace("\u221e", "inf")
    text = re.sub(r"(?<=[0-9])\u00b7(?=[0-9])", ".", text)
    if shared := _SHARED_POWER.fullmatch(text):
        inner = re.sub(r"^\(([^()]*\u00b1[^()]*)\)$", r"\1", shared[1])
        text = re.sub(r"[0-9](?![.,]?[0-9])", rf"\g<0>{shared[2]}", inner) + shared[3]
    return re.sub(r"(^|[(\[,;] ?|to )- ", r"\1-", text)


Reading = tuple[Decimal, ...] | None
"""The wanted numbers of one cell, with their digits, or None if it cannot be read."""


def _read(texts: list[str], forms: tuple[str, ...], decimal: str) -> list[Reading]:
    notation = Notation(decimal)
    number = f"(?:{notation.pattern.pattern})"
    patterns = [re.compile(form.replace("#", number)) for form in forms]

    def of_cell(text: str) -> Reading:
        for pattern in patterns:
            if found := pattern.fullmatch(text):
                return tuple(Decimal(notation.plain(each) or "nan") for each in found.groups())
        return None

    return list(map(of_cell, texts))


def _last_unit(number: Decimal) -> float:
    return float(f"1e{number.as_tuple().exponent}") if number.is_finite() else 0.0


def last_units(values: np.ndarray) -> np.ndarray:
    """Guess the unit of the last printed digit in each row of plain numbers, or give 0.

    A number such as 1.20 has lost its final 0, so a row has at least the digits of most rows. The
    numbers may have been stored in float32.
    """
    rows = np.nan_to_num(values.reshape(len(values), -1))
    fits = [np.isclose(rows, rows.round(k), rtol=2e-7, atol=0).all(1) for k in range(7)]
    units = np.select(fits, 10.0 ** -np.arange(7), 0)
    usual = np.quantile(units[rows.any(1)], 0.25, method="lower") if rows.any() else 0
    return np.minimum(units, usual)


class PublishedLoader(Loader):
    """Load the columns of a table of estimates, and note what is dropped from a cell."""

    def __init__(
        self, table: Table, wanted: np.ndarray, doubtful: np.ndarray | bool = False
    ) -> None:
        """Rows that are not `wanted` may hold any text. So may `doubtful` ones, which are tried."""
        super().__init__(table)
        self.wanted, self.required = wanted, wanted & np.logical_not(doubtful)
        self.part: Part = "number"
        """The part of its columns' cells that an expression wants."""
        self.bracketed: set[str] = set()
        """The columns whose cells were all in brackets."""

    def column(self, name: str) -> pd.Series:
        if not self.is_printed(name):
            return self.table.column(name)
        return pd.Series(self.cells(name, self.part)[0], name=name)

    def is_printed(self, name: str) -> bool:
        """Decide whether a column is text that has digits, and is not all plain numbers."""
        column = self.table.column(name)
        if not holds_text(column) or name in self.table.codebook.labels:
            return False
        texts = [str(value).strip() for value in factorize(column)[1].tolist()]
        has_digits = any(re.search(r"\d", text) for text in texts)
        return has_digits and not all(map(NUMBER.fullmatch, texts))

    def cells(self, name: str, part: Part) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read that part of each cell of a column of text. A cell with no number gives NaN.

        Give the values, with two columns for limits, the units of their last printed digits, and
        whether each cell is only a bound on a p-value, as "<0.001" and "NS" are.
        """
        codes, typed = factorize(self.table.column(name).where(self.wanted))
        if cell := next(filter(_DOUBTFUL_POWER.match, map(str, typed)), None):
            raise InputError(
                f"In column {name!r}, the power of ten in {cell!r} may be that of both numbers, or "
                "of the last alone. Give each its own power, or put both in brackets before it."
            )
        tidied = list(map(_tidied, typed))
        if any("*" in text for text in tidied):  # Beside stars, a plus marks the 10% level.
            tidied = [re.sub(r"(?<=[.,][0-9])([0-9]*)\+$", r"\1*", text) for text in tidied]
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
        units = np.zeros_like(values)
        for index, numbers in zip(given, found, strict=True):
            if numbers is not None:
                values[index], units[index] = numbers, list(map(_last_unit, numbers))
            elif (rows := (codes == index) & self.required).any():
                row = int(rows.argmax()) + 1
                wanted = "two limits, as in 0.9 to 1.6" if part == "limits" else "a number"
                raise InputError(
                    f"Column {name!r} should hold {wanted}, but row {row} holds {typed[index]!r}. "
                    f"Correct it, or declare it missing with --na.{heading_hint(row)}"
                )
        if marked := [typed[index] for index in given if texts[index] != tidied[index]]:
            self.notes.append(f"In {name!r}, marks such as those of {marked[0]!r} were dropped.")
        if bracketed and len(given) and part in ("estimate", "number", "uncertainty"):
            self.bracketed.add(name)
            self.notes.append(f"All of {name!r} is in brackets, and was read as positive.")
        by_row = (codes,) if part == "limits" else (codes, 0)
        return values[by_row], units[by_row], np.array([*bounded, False])[codes]

    def _in_its_notation(
        self, name: str, texts: list[str], typed: np.ndarray, forms: tuple[str, ...]
    ) -> list[Reading]:
        """Use the decimal mark under which more of the cells are read, or else the file's."""
        decimal, rewritten = self.table.notations.get(name, (None, False))
        with_point = _read(texts, forms, ".")
        if decimal != "," and not any(re.search(r"\d,\d", text) for text in texts):
            return with_point
        # A plain number keeps its point, unless it is as typed in a file of decimal commas.
        plain = [(rewritten or decimal != ",") and NUMBER.fullmatch(str(cell)) for cell in typed]
        with_comma = [
            point if is_plain else comma
            for is_plain, point, comma in zip(
                plain, with_point, _read(texts, forms, ","), strict=True
            )
        ]
        readings = [with_comma, with_point] if decimal == "," else [with_point, with_comma]
        readings.sort(key=lambda reading: reading.count(None))
        differing = [
            t for t, *pair in zip(typed, *readings, strict=True) if len(set(map(str, pair))) > 1
        ]
        differing *= None not in readings[1]
        if readings[0] is with_comma:
            differing += [t for t in typed if isinstance(t, str) and _THOUSANDS.fullmatch(t)]
        if differing and not decimal:
            raise InputError(
                f"In column {name!r}, {differing[0]!r} could be a decimal or a number of "
                "thousands. Read the file with --decimal ',' or --thousands ',', which are also "
                "options of read_table."
            )
        return readings[0]
