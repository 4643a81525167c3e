"""Split a hypothesis into names, numbers and operators, although a name can hold any character."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fabjax.design.columns import composed
from fabjax.errors import InputError, suggest
from fabjax.files.spellings import case_note

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_OPERATOR = re.compile(r"==|[-\u2212+*/=,;()]")
_ENDS_NAME = re.compile(r"\s*(?:[-\u2212+*/=,;)<>!^]|\Z)")
_FACTOR_CALL = re.compile(r"^(?:C|factor)\(([^,]*?)(?:,.*)?\)(?=\[|$)")


class Token(NamedTuple):
    kind: str
    """This is "name", "number", or the operator itself."""
    text: str
    columns: tuple[int, ...] = ()


class Vocabulary:
    """This finds coefficients and terms by their printed names and by looser spellings."""

    def __init__(
        self, names: Sequence[str], terms: Mapping[str, Sequence[int]], notes: list[str]
    ) -> None:
        self.exact = {term: tuple(columns) for term, columns in terms.items()}
        self.exact |= {name: (index,) for index, name in enumerate(names)}
        self.longest = max(map(len, self.exact), default=0)
        self._loose: dict[tuple[str, ...], list[str]] = {}
        self.notes = notes

    def loosely(self, text: str) -> str | None:
        """Give the printed name that a looser spelling stands for, or None if there is none."""
        if not self._loose:
            for name in self.exact:
                for key in {_key(name, False, fold=True), _key(name, True, fold=True)}:
                    self._loose.setdefault(key, []).append(name)
        typed, found = _key(text, False), self._loose.get(_key(text, False, fold=True), [])
        same_case = [name for name in found if typed in (_key(name, False), _key(name, True))]
        found = [name for name in same_case if _key(name, False) == typed] or same_case or found
        if len({self.exact[name] for name in found}) > 1:
            raise InputError(f"{text!r} could mean {' or '.join(map(repr, found))}.")
        if found and not same_case:
            self.notes.append(case_note(text.strip(), found[0]))
        return found[0] if found else None

    def name_at(self, text: str, start: int) -> tuple[str, int] | None:
        """Give the longest name that starts here, and its end. Printed spellings are preferred."""
        if text[start] == "`" and (close := text.find("`", start + 1)) > 0:
            quoted = text[start + 1 : close]
            if quoted in self.exact and _ENDS_NAME.match(text, close + 1):
                return quoted, close + 1
        last = min(len(text), start + 2 * self.longest + 8)
        ends = [end for end in range(last, start, -1) if _ENDS_NAME.match(text, end)]
        for end in ends:
            if text[start:end] in self.exact:
                return text[start:end], end
        for end in ends:
            if name := self.loosely(text[start:end]):
                return name, end
        return None


def _key(name: str, unwrap: bool, fold: bool = False) -> tuple[str, ...]:
    """Ignore spaces, quoting and the order of an interaction; with `unwrap`, also C(...)."""
    parts = re.sub(r"[\s`]", "", composed(name)).replace('"', "'").replace("^", "**").split(":")
    parts = [_FACTOR_CALL.sub(r"\1", part) if unwrap else part for part in parts]
    return tuple(sorted(part.casefold() if fold else part for part in parts))


def tokenize(text: str, vocabulary: Vocabulary) -> list[Token]:
    tokens: list[Token] = []
    position, on_right = 0, False
    while position < len(text):
        wants_value = not tokens or tokens[-1].kind not in ("name", "number", ")")
        number = _NUMBER.match(text, position)
        blank = text[position].isspace()
        found = vocabulary.name_at(text, position) if wants_value else None
        if found and blank and not text.startswith(found[0], position):
            found = None
        # On the right of an equation, 2020 is a number even if a column has that name.
        if found and not (on_right and number and number.end() >= found[1]):
            name, position = found
            tokens.append(Token("name", name, vocabulary.exact[name]))
        elif blank:
            position += 1
        elif number and _ENDS_NAME.match(text, number.end()):
            tokens.append(Token("number", number[0]))
            position = number.end()
        elif operator := _OPERATOR.match(text, position):
            kind = {"==": "=", ";": ",", "\u2212": "-"}.get(operator[0], operator[0])
            tokens.append(Token(kind, kind))
            on_right = kind == "=" or (on_right and kind != ",")
            position = operator.end()
        else:
            raise InputError(_unreadable(text, position, vocabulary))
    return tokens


def _unreadable(text: str, position: int, vocabulary: Vocabulary) -> str:
    rest = text[position:]
    if rest[0] in "<>!":
        return f"The hypothesis {text!r} has an inequality. State the null hypothesis, with =."
    if rest[0] == "^":
        return f"The hypothesis {text!r} is not linear in the coefficients."
    found = re.match(r"(?:\[[^\]]*\]|\([^)]*\)|[^-+*/=,;)])+", rest)
    word = (found[0] if found else rest).strip()
    if word.lower() in ("inf", "infinity", "nan"):
        return f"The hypothesis {text!r} has a value that is not finite."
    if (number := _NUMBER.match(word)) and word[number.end() :].strip() in vocabulary.exact:
        return f"In the hypothesis, write {word!r} with a * after the number."
    return (
        f"Unknown term or coefficient {word!r} in the hypothesis. {suggest(word, vocabulary.exact)}"
    )
