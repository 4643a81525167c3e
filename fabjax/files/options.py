"""These records hold what the reader is told about a file, and what it finds out."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from fabjax.errors import InputError, check_whole
from fabjax.files.cells import numeric_codes
from fabjax.files.codebook import Codebook
from fabjax.files.spellings import but_for_case

DecimalMark = Literal[".", ","]
ThousandsMark = Literal[".", ",", " ", "space", "'", "_"]


def clean_name(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


@dataclass(frozen=True)
class Options:
    labels: frozenset[str]
    na: frozenset[str]
    na_by_column: Mapping[str, frozenset[str]]
    sep: str | None
    decimal: str | None
    thousands: str | None
    header_row: int | None

    def is_label(self, name: str) -> bool:
        return clean_name(name) in self.labels

    @property
    def all_codes(self) -> frozenset[str]:
        return self.na.union(*self.na_by_column.values())

    def among(self, names: Iterable[str]) -> "Options":
        """Give these options with their columns spelt as the file spells them."""
        known = list(map(clean_name, names))
        labels = frozenset(but_for_case(label, known) or label for label in self.labels)
        by_column: dict[str, frozenset[str]] = {}
        for typed, codes in self.na_by_column.items():
            name = but_for_case(typed, known) or typed
            by_column[name] = codes.union(by_column.get(name, ()))
        return replace(self, labels=labels, na_by_column=by_column)

    def of_column(self, name: str) -> "Options":
        """Give these options with the column's own codes added to `na`."""
        return replace(self, na=self.na.union(self.na_by_column.get(clean_name(name), ())))

    def without_codes(self, numbers: pd.Series) -> tuple[pd.Series, list[str]]:
        """Make the codes of `na` missing in a numeric column, and list those that it held."""
        if not self.na:
            return numbers, []
        stored = getattr(numbers.dtype, "numpy_dtype", numbers.dtype)
        codes = numeric_codes(self.na, stored.type if stored.kind == "f" else np.float64)
        values = numbers.to_numpy(np.float64, na_value=np.nan)
        if not (coded := np.isin(values, list(codes))).any():
            return numbers, []
        if numbers.dtype.kind in "iu" and numbers.abs().max() >= 2**53:
            numbers = numbers.convert_dtypes()
        return numbers.mask(coded), sorted({codes[value] for value in np.unique(values[coded])})


@dataclass
class Findings:
    notes: list[str] = field(default_factory=list)
    read_as_missing: dict[str, list[str]] = field(default_factory=dict)
    notations: dict[str, list[str | bool]] = field(default_factory=dict)
    codebook: Codebook = field(default_factory=Codebook)
    decimal: str | None = None
    """This is the decimal mark of a text file, if anything shows it."""


def check_options(
    labels: Any, na: Any, sep: str | None, decimal: Any, thousands: Any, header_row: int | None
) -> Options:
    if header_row is not None:
        check_whole("--header-row", header_row, 1)
    if decimal not in (None, *get_args(DecimalMark)):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")
    thousands = " " if thousands == "space" else thousands
    if thousands not in (None, *get_args(ThousandsMark)):
        raise InputError(f"--thousands must be one of . , ' _ or a space, not {thousands!r}.")
    if decimal is not None and decimal == thousands:
        raise InputError(f"--decimal and --thousands cannot both be {decimal!r}.")
    codes = _codes_by_column(na)
    return Options(
        labels=frozenset(map(clean_name, _several(labels))),
        na=codes.pop("", frozenset()),
        na_by_column=codes,
        sep=sep,
        decimal=decimal or {".": ",", ",": "."}.get(thousands),
        thousands=thousands,
        header_row=header_row,
    )


def _codes_by_column(na: Any) -> dict[str, frozenset[str]]:
    """Sort the codes of `na` by their column. Those for all columns are under ""."""
    found: dict[str, frozenset[str]] = {}
    for entry in [na] if isinstance(na, Mapping) else _several(na):
        if not isinstance(entry, Mapping):
            # A code such as <=5 or 9=refused names no column.
            named = re.fullmatch(r"(?:`(.+)`|([^\W\d][^=<>]*))=(.+)", str(entry).strip())
            entry = {named[1] or named[2]: named[3]} if named else {"": entry}
        for name, codes in entry.items():
            texts = frozenset(str(code).strip() for code in _several(codes))
            found[clean_name(name)] = texts.union(found.get(clean_name(name), ()))
    return found


def _several(values: Any) -> Iterable[Any]:
    if values is None:
        return ()
    return values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
