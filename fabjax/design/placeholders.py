"""Find the columns in a formula's text, whatever they are called.

Columns are replaced by placeholders before a parser sees the text, so that a name may hold any
character, or be that of a function, such as `center`. Saved models hold these placeholders.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fabjax.design.columns import composed
from fabjax.design.expressions import CONTRASTS, METHODS
from fabjax.errors import InputError, suggest
from fabjax.files.spellings import but_for_case, case_note

TOKEN = re.compile(r""""[^"]*"|'[^']*'|[\w.]+|.""", re.S)
_QUOTED_COLUMN = re.compile(r"""`([^`]*)`|Q\(\s*"([^"]*)"\s*\)|Q\(\s*'([^']*)'\s*\)""")
# A word is not a whole column if more of it, a call's brackets or a keyword's value follows.
_NOT_A_COLUMN = re.compile(rf"\w|\.(?!(?:{'|'.join(METHODS)})\()|\s*\(|\s*=(?!=)")
_KEYWORDS = ("in", "and", "or", "not")
_ANOTHER_WORD = re.compile(rf"\s+(?!(?:{'|'.join(_KEYWORDS)})\b)\w")


class Masked(NamedTuple):
    code: str
    columns: dict[str, str]
    """This maps each placeholder to its column's name."""
    notes: list[str]


def mask_columns(text: str, names: Sequence[str]) -> Masked:
    """Replace columns by names that are numbered in order of appearance, and ^ by **."""
    text = composed(text)
    spelled = {composed(name).strip(): name for name in names}
    spelled.update({composed(name): name for name in names})
    # A bare number is a number, and a bare operator an operator, whatever the columns are.
    folded = text.casefold()
    bare = [name for name in spelled if name.casefold() in folded and re.search(r"[^\W\d]", name)]
    lengths = sorted(set(map(len, bare)), reverse=True)
    placeholders: dict[str, str] = {}
    pieces, notes, position = [], [], 0
    while position < len(text):
        if quoted := _QUOTED_COLUMN.match(text, position):
            typed, end = quoted[quoted.lastindex or 0], quoted.end()
            if but_for_case(typed, spelled) is None:
                raise InputError(f"Unknown column {typed!r}. {suggest(typed, names)}")
        else:
            typed = _column_at(text, position, bare, lengths)
            end = position + len(typed)
        if end > position:
            name = but_for_case(typed, spelled) or typed
            notes += [case_note(typed, name)] if name != typed else []
            pieces.append(placeholders.setdefault(spelled[name], f"_column{len(placeholders)}_"))
        elif token := TOKEN.match(text, position):
            pieces.append(" " if token[0].isspace() else "**" if token[0] == "^" else token[0])
            end = token.end()
        position = end
    columns = {placeholder: name for name, placeholder in placeholders.items()}
    return Masked("".join(pieces), columns, notes)


def _is_operand(text: str, start: int, word: str) -> bool:
    """Decide whether a keyword stands where only a value can, as a column does in log(or)."""
    before, after = text[:start].rstrip()[-1:], text[start + len(word) :].lstrip()[:1]
    return before in "(,+-*/^~:=<>{&|" and (word != "not" or after in "),+*/^~:=<>}&|")


def _column_at(text: str, start: int, names: Sequence[str], lengths: Sequence[int]) -> str:
    """Give the longest name that starts here, as typed. One in the right case is preferred."""
    ends = [start + length for length in lengths if start + length <= len(text)]
    words = [text[start:end] for end in ends if not _NOT_A_COLUMN.match(text, end)]
    words = [word for word in words if word not in _KEYWORDS or _is_operand(text, start, word)]
    exact = next((word for word in words if word in names), "")
    if exact and not _ANOTHER_WORD.match(text, start + len(exact)):
        return exact
    reserved = ("True", "False", "None")
    if text[:start].rstrip().endswith((",", "=")):
        reserved += CONTRASTS  # type: ignore[assignment]
    return next((w for w in words if w not in reserved and but_for_case(w, names)), exact)
