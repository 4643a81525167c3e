"""What the reader is told about a file, and what it finds out."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

from fabjax.errors import InputError, check_whole
from fabjax.files.cells import numeric_codes
from fabjax.files.codebook import Codebook
from fabjax.files.spellings import MISSING_AMONG_NUMBERS, but_for_case

DecimalMark = Literal[".", ","]
ThousandsMark = Literal[".", ",", " ", "space", "'", "_"]

EVERY_COLUMN = ""
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_THOUSANDS = r"[0-9]{1,3}(?:,[0-9]{3})+(?:\.[0-9]+)?"
_CODE = re.compile(
    rf" *(?:[<>=\u2264\u2265($€£¥]+ ?{_THOUSANDS}|{_THOUSANDS}(?=[-+*)]| [a-z]))[^,]*|[^,]+"
)
"""One code of a list. The commas of a bound such as 250,000+ or <1,000 are its own."""


def clean_name(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


@dataclass(frozen=True)
class Options:
    labels: frozenset[str]
    na: Mapping[str, frozenset[str]]
    """The codes for a missing value, under a column's name or under EVERY_COLUMN."""
    sep: str | None
    decimal: str | None
    thousands: str | None
    header_row: int | None

    def among(self, columns: Iterable[object]) -> "Options":
        """Give these options with their columns spelt as the file spells them."""
        known = list(map(clean_name, columns))
        labels = frozenset(but_for_case(label, known) or label for label in self.labels)
        na: dict[str, frozenset[str]] = {}
        for typed, codes in self.na.items():
            name = but_for_case(typed, known) or typed
            na[name] = codes.union(na.get(name, ()))
        return replace(self, labels=labels, na=na)

    def codes_for(self, name: str) -> frozenset[str]:
        return self.na[EVERY_COLUMN].union(self.na.get(name, ()))


@dataclass
class Findings:
    notes: list[str] = field(default_factory=list)
    read_as_missing: dict[str, list[str]] = field(default_factory=dict)
    notations: dict[str, list[str | bool]] = field(default_factory=dict)
    codebook: Codebook = field(default_factory=Codebook)
    decimal: str | None = None
    """The decimal mark of a text file, if anything shows it."""


def check_options(
    labels: Iterable[str],
    na: object,
    sep: str | None,
    decimal: str | None,
    thousands: str | None,
    header_row: int | None,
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
    if sep is not None:
        sep = _SEPARATOR_NAMES.get(str(sep), sep)
        if not isinstance(sep, str) or len(sep.encode()) != 1 or sep in '"\n\r\0':
            raise InputError(f"--sep must be one character, 'tab' or 'space', not {sep!r}.")
    return Options(
        labels=frozenset(map(clean_name, _several(labels))),
        na=_codes_by_column(na),
        sep=sep,
        decimal=decimal or {".": ",", ",": "."}.get(thousands or ""),
        thousands=thousands,
        header_row=header_row,
    )


def _several(values: object) -> Iterable[object]:
    if values is None:
        return ()
    return values if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _codes_by_column(na: object) -> dict[str, frozenset[str]]:
    found: dict[str, frozenset[str]] = {EVERY_COLUMN: frozenset()}
    for entry in [na] if isinstance(na, Mapping) else _several(na):
        if not isinstance(entry, Mapping):
            # A code such as <=5 or 9=refused names no column.
            named = re.fullmatch(r"(?:`(.+)`|([^\W\d][^=<>]*))=(.+)", str(entry).strip())
            entry = {named[1] or named[2]: named[3]} if named else {EVERY_COLUMN: entry}
        for name, codes in entry.items():
            texts = frozenset(str(code).strip() for code in _several(codes))
            found[clean_name(name)] = texts.union(found.get(clean_name(name), ()))
    return found


def _is_number(text: str) -> bool:
    return bool(numeric_codes([text]))


def _pieces(code: str) -> list[str]:
    """Split a list of codes. Commas separate any codes, but spaces and semicolons only numbers."""
    numbers = [piece.rstrip(",") for piece in re.split(r"[;\s]+", code) if piece.rstrip(",")]
    if len(numbers) > 1 and all(map(_is_number, numbers)):
        return numbers
    return [piece.strip() for piece in _CODE.findall(code) if piece.strip()] or [code]


def every_reading(codes: Iterable[str]) -> frozenset[str]:
    """Give each code both whole and split into its pieces."""
    return frozenset(each for code in codes for each in (code, *_pieces(code)))


def settle(codes: Iterable[str], findings: Findings) -> tuple[frozenset[str], list[str]]:
    """Decide which codes were meant by lists such as -9,-8, and give them with any notes.

    A comma may also be a decimal mark or part of a label, so the file is asked: `findings` comes
    from reading it with the codes of `every_reading`.
    """
    held = {code for found in findings.codebook.declared_missing.values() for code in found}
    meant, notes = set(), []
    for code in sorted(codes):
        pieces = _pieces(code)
        rival = pieces != [code] and not held.isdisjoint(pieces)
        if pieces == [code] or (code in held and not _is_number(code)):
            meant.add(code)
        elif not _is_number(code):
            joined = (f"{left},{right}" for left, right in itertools.pairwise(pieces))
            if findings.decimal == "," and any(_is_number(j) and j in code for j in joined):
                raise _doubt(code, pieces)
            meant |= {code, *pieces}
        elif (code in held) + (findings.decimal == ",") + (not rival) >= 2:
            meant.add(code)
            if rival:
                notes.append(f"The code {code!r} of --na was read as one number.")
        else:
            raise _doubt(code, pieces)
    for code in sorted(set(codes) - held):
        words = [each for each in _pieces(code) if not (_is_number(each) or each in held)]
        if any(each.lower() not in MISSING_AMONG_NUMBERS for each in words):
            part = "The" if words == _pieces(code) else "Part of the"
            notes.append(
                f"{part} code {code!r} of --na matches nothing. "
                "Case matters, and commas separate codes, as in -9,-8."
            )
    return frozenset(meant), notes


def _doubt(code: str, pieces: list[str]) -> InputError:
    return InputError(
        f"In --na {code!r}, a comma or space could separate codes, or be a decimal or thousands "
        f"mark. Give each code its own flag, as in {' '.join(f'--na {each}' for each in pieces)}, "
        "and write a number plainly, with a decimal point."
    )
