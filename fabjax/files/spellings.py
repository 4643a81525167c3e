"""How people spell numbers, missing values and names."""

import re
from collections.abc import Iterable

NUMBER = re.compile(r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)", re.I)

# These mean a missing value in any column that is not kept as labels. Case is ignored.
MISSING = frozenset(
    {"", ".", "na", "n/a", "n.a.", "nan", "-nan", "null", "<na>", "#n/a", "#na", "#null!", "\\n"}
)

# The added words mean a missing value only among numbers, since "none" can be a level of a factor
# and "-" can be a sign.
MISSING_AMONG_NUMBERS = MISSING | {"none", "missing", "?", "-", "--", "..", "\u2013", "\u2014"}

# Under this key of `DataFrame.attrs` the reader lists, by column, the words that it took
# for missing values, so that an analysis can say when a group or a level may have been lost.
READ_AS_MISSING = "fabjax_read_as_missing"

# Under this key the reader leaves sentences on what it assumed or left out.
READING_NOTES = "fabjax_notes"

# Under this key the reader lists, for each column of text that holds decimals, the decimal
# mark and whether the cells that are bare numbers have been rewritten with a point.
NOTATIONS = "fabjax_notations"

# Typesetters put these hyphens, dashes and minus signs before a negative number.
DASHES = "\u2010\u2011\u2012\u2013\u2014\u2015\u2212\ufe63"
WITH_PLAIN_DASHES = str.maketrans(dict.fromkeys(DASHES, "-"))

# A number with marks for thousands, decimals, a currency, per cent or significance.
MARKED_NUMBER = re.compile(
    rf"[-+{DASHES}(\u00b1]?[$€£¥]?\s?-?[.,]?[0-9][0-9.,'\u2019\s]*[%$€£)]?\**"
)


def but_for_case(typed: str, names: Iterable[str]) -> str | None:
    """Give the name that was typed, or else the only one that differs from it in case alone."""
    alike = {name for name in names if name.casefold() == typed.casefold()}
    return typed if typed in alike else alike.pop() if len(alike) == 1 else None


def unnamed_column(index: int) -> str:
    return f"column_{index + 1}"


def case_note(typed: str, name: str) -> str:
    return f"{typed!r} is taken for {name!r}, which matches but for case."


def looks_numeric(text: str) -> bool:
    return bool(NUMBER.fullmatch(text.replace(",", ".")) or MARKED_NUMBER.fullmatch(text))
