"""Convert columns of text to numbers, truth values or trimmed text."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fabjax.errors import InputError
from fabjax.files.spellings import DASHES, MISSING, MISSING_AMONG_NUMBERS, NUMBER, WITH_PLAIN_DASHES

LARGEST_EXACT = 2**53  # Floats skip whole numbers beyond this.

_PADDED = re.compile(r"0[0-9]+")
_EITHER_MARK = re.compile(rf"[-+{DASHES}]?[1-9][0-9]{{0,2}}[.,][0-9]{{3}}")
_SPACES = " \u00a0\u202f\u2009'\u2019"
# The full-width digits and marks that East Asian keyboards type.
_NARROWED = {ord(each) + 0xFEE0: each for each in "0123456789+-.,"}
# Accountants write a negative number as (1.5) or 1.5-.
_ACCOUNTING_NEGATIVE = re.compile(r"\(([0-9.,][0-9.,' ]*)\)|([0-9.,][0-9.,' ]*)-")


class Notation:
    """A way to write numbers.

    With no `thousands`, any usual mark for thousands counts if it stands in the right places.
    """

    def __init__(self, decimal: str, thousands: str | None = None) -> None:
        marks = _SPACES + ("," if decimal == "." else ".") if thousands is None else thousands
        marks = _SPACES if marks == " " else marks
        point, gap = re.escape(decimal), f"[{re.escape(marks)}]"
        # The optional pairs are the Indian grouping, as in 12,34,567.
        grouped = f"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{2}})*(?:{gap}[0-9]{{3}})+|" if marks else ""
        self.pattern = re.compile(
            rf"[-+{DASHES}]?(?:(?:(?:{grouped}[0-9]+)(?:{point}[0-9]*)?|{point}[0-9]+)"
            rf"(?:e[-+{DASHES}]?[0-9]+)?|inf|infinity)",
            re.I,
        )
        self._plain = str.maketrans({decimal: "."} | dict.fromkeys(marks)) | WITH_PLAIN_DASHES

    def plain(self, text: str) -> str | None:
        """Give the number as Python writes it, or None if the text is not one."""
        text = text if text.isascii() else text.translate(_NARROWED)
        return text.translate(self._plain) if self.pattern.fullmatch(text) else None


_POINT, _COMMA = Notation("."), Notation(",")


def decimal_mark(texts: Iterable[str]) -> str | None:
    """Give the decimal mark that most of the unambiguous texts use, or None if there is a tie."""
    votes = sum(
        bool(_POINT.pattern.fullmatch(text)) - bool(_COMMA.pattern.fullmatch(text))
        for text in texts
        if "." in text or "," in text
    )
    return None if not votes else "." if votes > 0 else ","


def may_list_choices(texts: Iterable[str], commas_are_usual: bool) -> bool:
    """Tell whether a column's 1,2 may be the choices 1 and 2 of a survey, and not a decimal.

    A list has different small whole numbers. Most of them also occur alone, or else they are in
    order and leave no gap. Where decimal commas are usual, all must occur alone.
    """
    texts = set(texts)
    lists = [text.split(",") for text in texts if re.search(r"[0-9],[0-9]", text)]
    pieces = {piece for each in lists for piece in each}
    if not lists or not all(re.fullmatch(r"0|[1-9][0-9]?", piece) for piece in pieces):
        return False
    if max(map(len, lists)) > 2:
        return True
    if any(each[0] == each[1] for each in lists) or {each[1] for each in lists} <= {"0", "5"}:
        return False  # The second is a scale in half points.
    if commas_are_usual:
        return pieces <= texts
    numbers = set(map(int, pieces))
    in_order = all(int(first) < int(second) for first, second in lists)
    gapless = len(lists) > 2 and len(numbers) > max(numbers) - min(numbers)
    return 2 * len(pieces & texts) > len(pieces) or (in_order and gapless)


def numeric_codes(na: Iterable[str], dtype: type = np.float64) -> dict[float, str]:
    """Map each number to the code of `na` that it stands for, in a column of this type.

    A fraction also matches what float32 made of it, as when Stata exports -9.9 as -9.8999996.
    """
    codes: dict[float, str] = {}
    for code in sorted(na):
        if plain := _POINT.plain(code) or _COMMA.plain(code):
            with np.errstate(over="ignore"):
                number, stored, single = (float(kind(plain)) for kind in (float, dtype, np.float32))
            forms = [float(f"{single:.{digits}g}") for digits in (8, 9, 15, 16, 17) if number % 1]
            codes |= dict.fromkeys([number, *filter(np.isfinite, [stored, *forms])], code)
    return codes


def without_codes(numbers: pd.Series, na: frozenset[str]) -> tuple[pd.Series, list[str]]:
    """Make the codes of `na` missing in a numeric column, and list those that it held."""
    if not na:
        return numbers, []
    stored = getattr(numbers.dtype, "numpy_dtype", numbers.dtype)
    codes = numeric_codes(na, stored.type if stored.kind == "f" else np.float64)
    values = numbers.to_numpy(np.float64, na_value=np.nan)
    if not (coded := np.isin(values, list(codes))).any():
        return numbers, []
    if numbers.dtype.kind in "iu" and numbers.abs().max() >= LARGEST_EXACT:
        numbers = numbers.convert_dtypes()
    return numbers.mask(coded), sorted({codes[value] for value in np.unique(values[coded])})


def is_whole(values: np.ndarray) -> bool:
    """Tell whether floats can all be written as whole numbers with no loss."""
    exact = np.abs(values, dtype=np.float64) < LARGEST_EXACT
    return bool((exact & (np.floor(values) == values)).all())


@dataclass(frozen=True)
class Text:
    """A column as its distinct trimmed values, so that each is looked at once."""

    codes: np.ndarray
    values: list[str]

    @classmethod
    def of(cls, column: pd.Series) -> "Text":
        codes, distinct = pd.factorize(column)
        values = [str(value).strip() for value in distinct.tolist()]
        if codes.min(initial=0) < 0:
            codes, values = np.where(codes < 0, len(values), codes), [*values, ""]
        return cls(codes, values)

    def expand(self, values: Sequence[str | None]) -> pd.Series:
        """Give a whole column from one entry for each distinct value."""
        return pd.Series(pd.Series(values).array.take(self.codes), copy=False)

    def without(self, na: frozenset[str]) -> "Text":
        """Blank the declared codes, so that none is read as a number or sways how others are."""
        if na.isdisjoint(self.values):
            return self
        return Text(self.codes, ["" if value in na else value for value in self.values])

    @property
    def is_top_coded(self) -> bool:
        """Tell whether a value such as 250,000+ shows that one such as 2,500- is a bound too."""
        return any(value[-1:] == "+" and value[-2:-1].isdigit() for value in self.values)

    def with_plain_negatives(self, notation: Notation) -> "Text":
        """Rewrite (1.5) and 1.5- as -1.5, among plain numbers of which none has a minus sign."""
        negatives = {
            index: f"-{found[1] or found[2]}"
            for index, value in enumerate(self.values)
            if value[-1:] in (")", "-") and (found := _ACCOUNTING_NEGATIVE.fullmatch(value))
        }
        if not negatives or not all(map(notation.plain, negatives.values())):
            return self
        if all(re.fullmatch(r"[0-9]{1,2}-", self.values[index]) for index in negatives):
            return self  # These may be grades.
        numbers = list(filter(None, map(notation.plain, self.values)))
        if not numbers or any(each[0] == "-" for each in numbers):
            return self
        return Text(
            self.codes, [negatives.get(index, each) for index, each in enumerate(self.values)]
        )

    def codes_held(self, na: frozenset[str], notation: Notation | None) -> dict[str, str]:
        """Map the values that are codes of `na` to their codes. Numbers match by `notation`."""
        held = {value: value for value in na.intersection(self.values)}
        if notation and (codes := numeric_codes(na)):
            for value in self.values:
                if (plain := notation.plain(value)) and float(plain) in codes:
                    held.setdefault(value, codes[float(plain)])
        return held

    def as_labels(self, na: frozenset[str]) -> pd.Series:
        return self.expand([value or None for value in self.without(na).values])

    def refuse_ambiguous(self, name: str, marks: str) -> None:
        """Stop at a numeric column whose values, such as 1,234, can be read in two ways."""
        if 2 * sum(map(bool, map(_POINT.plain, self.values))) < len(self.values) - 1:
            return
        for index, value in enumerate(self.values):
            if _EITHER_MARK.fullmatch(value) and value[-4] in marks:
                row, mark = int(np.argmax(self.codes == index)) + 1, value[-4]
                raise InputError(
                    f"In column {name!r}, row {row}, {value!r} could be a decimal or a number of "
                    f"thousands. Settle it with --decimal '{mark}' or --thousands '{mark}'."
                )

    def interpret(self, notation: Notation, na: frozenset[str]) -> tuple[pd.Series, list[str]]:
        """Give the column in its proper type, and the words that were taken for missing values."""
        values = self.without(na).values
        plain = [notation.plain(value) for value in values]
        is_number = np.array([each is not None for each in plain], dtype=bool)
        absent = np.array([value.lower() in MISSING_AMONG_NUMBERS for value in values], dtype=bool)
        is_word = ~is_number & ~absent
        counts = np.bincount(self.codes, minlength=len(values))
        numeric = counts[is_number].sum() >= counts[is_word].sum()

        missing, codes = MISSING_AMONG_NUMBERS if numeric else MISSING, numeric_codes(na)
        lost = sorted({value for value in values if value and value.lower() in missing})
        kept: list[str | None] = []
        for value, number in zip(values, plain, strict=True):
            if value.lower() in missing or (number and float(number) in codes):
                kept.append(None)
            else:
                kept.append(number if numeric and number else value)

        if not numeric:
            return self._words(kept), lost
        # With a stray word the column stays text, so that an analysis can name the word.
        return self.expand(kept) if is_word.any() else self._numbers(kept), lost

    def _words(self, words: list[str | None]) -> pd.Series:
        if not {word.lower() for word in words if word} <= {"true", "false"}:
            return self.expand(words)
        truths = pd.array([word and word.lower() == "true" for word in words], "boolean")
        column = pd.Series(truths.take(self.codes))
        return column if column.hasnans else column.astype(bool)

    def _numbers(self, numbers: list[str | None]) -> pd.Series:
        present = [each for each in numbers if each]
        whole = all(each.lstrip("+-").isdigit() for each in present)
        if whole and any(
            _PADDED.fullmatch(each) or abs(float(each)) >= LARGEST_EXACT for each in present
        ):
            return self.expand(numbers)  # Identifiers stay text, so that 007 stays 007.
        floats = np.array([float(each or "nan") for each in numbers])
        exact = whole and len(present) == len(numbers)
        return pd.Series((floats.astype(np.int64) if exact else floats)[self.codes])


def reads_as_number(text: str, decimal: str) -> bool:
    """Tell whether pandas' own parser reads the text as a number, and loses nothing."""
    swapped = text.translate(str.maketrans(".,", ",.")) if decimal == "," else text
    return bool(NUMBER.fullmatch(swapped)) and not _PADDED.fullmatch(text)
