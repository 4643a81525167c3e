"""How people spell numbers and missing values."""

import re

NUMBER = re.compile(r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)", re.I)

# Missing in any column that is not kept as labels. Compared in lower case.
MISSING = frozenset(
    {"", ".", "na", "n/a", "n.a.", "nan", "-nan", "null", "<na>", "#n/a", "#na", "#null!", "\\n"}
)

# Missing among numbers only: "none" is a fair level of a factor, and "-" a fair sign.
MISSING_AMONG_NUMBERS = MISSING | {"none", "missing", "?", "-", "--", "..", "\u2013", "\u2014"}

# The key in `DataFrame.attrs` under which the reader lists, by column, the words that it took
# for missing values, so that an analysis can say when a group or a level may have been lost.
READ_AS_MISSING = "fabjax_read_as_missing"

# The key under which the reader leaves sentences on what it assumed or left out.
READING_NOTES = "fabjax_notes"

# A number with any marks for thousands, decimals, a currency or a percentage.
MARKED_NUMBER = re.compile(r"[-+\u2212(]?[$€£¥]?\s?-?[.,]?[0-9][0-9.,'\u2019\s]*[%$€£)]?")


def looks_numeric(text: str) -> bool:
    return bool(NUMBER.fullmatch(text.replace(",", ".")) or MARKED_NUMBER.fullmatch(text))
