"""What the reader is told about a file, and what it finds out."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from fabjax.errors import InputError, check_whole
from fabjax.files.cells import numeric_codes


def clean_name(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


@dataclass(frozen=True)
class Options:
    labels: frozenset[str]
    na: frozenset[str]
    sep: str | None
    decimal: str | None
    thousands: str | None
    header_row: int | None

    def is_label(self, name: str) -> bool:
        return clean_name(name) in self.labels

    def without_codes(self, numbers: pd.Series) -> pd.Series:
        """A numeric column with the codes of `na` made missing."""
        if not self.na or not (coded := numbers.isin(numeric_codes(self.na))).any():
            return numbers
        if numbers.dtype.kind in "iu" and numbers.abs().max() >= 2**53:
            numbers = numbers.convert_dtypes()
        return numbers.mask(coded)


@dataclass
class Findings:
    notes: list[str] = field(default_factory=list)
    read_as_missing: dict[str, list[str]] = field(default_factory=dict)


def check_options(
    labels: Any, na: Any, sep: str | None, decimal: Any, thousands: Any, header_row: int | None
) -> Options:
    if header_row is not None:
        check_whole("--header-row", header_row, 1)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")
    thousands = " " if thousands == "space" else thousands
    if thousands not in (None, ".", ",", " ", "'", "_"):
        raise InputError(f"--thousands must be one of . , ' _ or a space, not {thousands!r}.")
    if decimal is not None and decimal == thousands:
        raise InputError(f"--decimal and --thousands cannot both be {decimal!r}.")
    return Options(
        labels=frozenset(map(clean_name, _several(labels))),
        na=frozenset(str(code).strip() for code in _several(na)),
        sep=sep,
        decimal=decimal or {".": ",", ",": "."}.get(thousands),
        thousands=thousands,
        header_row=header_row,
    )


def _several(values: Any) -> Iterable[Any]:
    if values is None:
        return ()
    return values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
