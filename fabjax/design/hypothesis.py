"""Turn terms, equations or a pair of arrays into the hypothesis A beta = v.

A name can hold any character, so the text is split into names, numbers and operators here.
formulaic then does the arithmetic of each side of an equation.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from formulaic.utils.constraints import LinearConstraints
from numpy.typing import ArrayLike

from fabjax.design.columns import composed
from fabjax.design.formulas import INTERCEPT
from fabjax.errors import InputError, suggest
from fabjax.files.spellings import case_note
from fabjax.messages import listed

_TOLERANCE = 1e-10
_NOT_FINITE = "The hypothesis has a value that is not finite."
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_OPERATOR = re.compile(r"==|[-\u2212+*/=,;()]")
_ENDS_NAME = re.compile(r"\s*(?:[-\u2212+*/=,;)<>!^]|\Z)")
_FACTOR_CALL = re.compile(r"^(?:C|factor)\(([^,]*?)(?:,.*)?\)(?=\[|$)")


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`matrix @ beta = value`, with linearly independent rows in the order that they were given."""

    matrix: np.ndarray
    value: np.ndarray
    labels: tuple[str, ...]
    """The names of the rows of `matrix @ beta`."""
    text: str


def parse_hypothesis(
    hypothesis: object,
    names: Sequence[str],
    terms: Mapping[str, Sequence[int]],
    notes: list[str] | None = None,
) -> Hypothesis:
    """Read None, terms ("a + b"), equations ("a = b, c = 0"), a list of either, or (A, v).

    A name that was typed in another case adds to `notes`.
    """
    parts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if parts is None:
        tested = [index for index, name in enumerate(names) if name != INTERCEPT] or [0]
        rows = np.eye(len(names), len(names) + 1)[tested]
    elif isinstance(parts, list | tuple) and all(isinstance(each, str) for each in parts):
        vocabulary = _Vocabulary(names, terms, [] if notes is None else notes)
        listing = [row for text in parts for row in _from_text(text, names, vocabulary)]
        rows = np.reshape(listing, (-1, len(names) + 1))
    elif isinstance(parts, list | tuple) and len(parts) == 2:
        rows = _from_arrays(parts[0], parts[1], names)
    else:
        raise InputError(
            "The hypothesis must be terms such as 'a + b', equations such as 'a = b, c = 0', "
            f"or a pair (A, v), not {type(hypothesis).__name__}."
        )
    matrix, value = rows[:, :-1] + 0.0, rows[:, -1] + 0.0  # Adding 0 turns -0.0 into 0.0.
    kept = _independent_rows(matrix, value, names)
    if not kept:
        raise InputError("The hypothesis is empty: it restricts no coefficient.")
    labels = tuple(_label(row, names) for row in matrix[kept])
    return Hypothesis(matrix[kept], value[kept], labels, _in_words(labels, value[kept]))


def _from_arrays(left: ArrayLike, right: ArrayLike, names: Sequence[str]) -> np.ndarray:
    try:
        if np.iscomplexobj(left) or np.iscomplexobj(right):
            raise TypeError
        matrix, value = np.atleast_2d(np.array(left, np.float64)), np.array(right, np.float64)
    except (TypeError, ValueError):
        raise InputError("In the hypothesis (A, v), both must be arrays of numbers.") from None
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise InputError(
            f"In the hypothesis (A, v), A has shape {matrix.shape} but needs a column for each of "
            f"the {len(names)} coefficients: {listed(names)}."
        )
    if value.shape not in ((), (len(matrix),), (len(matrix), 1)):
        raise InputError(
            f"In the hypothesis (A, v), v has shape {value.shape} but A has shape {matrix.shape}."
        )
    return np.column_stack([matrix, np.broadcast_to(value.ravel(), len(matrix))])


class _Token(NamedTuple):
    kind: str
    """Either "name", "number", or the operator itself."""
    text: str
    columns: tuple[int, ...] = ()


class _Vocabulary:
    """The coefficients and terms, found by their printed names or by looser spellings."""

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


def _tokenize(text: str, vocabulary: _Vocabulary) -> list[_Token]:
    tokens: list[_Token] = []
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
            tokens.append(_Token("name", name, vocabulary.exact[name]))
        elif blank:
            position += 1
        elif number and _ENDS_NAME.match(text, number.end()):
            tokens.append(_Token("number", number[0]))
            position = number.end()
        elif operator := _OPERATOR.match(text, position):
            kind = {"==": "=", ";": ",", "\u2212": "-"}.get(operator[0], operator[0])
            tokens.append(_Token(kind, kind))
            on_right = kind == "=" or (on_right and kind != ",")
            position = operator.end()
        else:
            raise InputError(_unreadable(text, position, vocabulary))
    return tokens


def _unreadable(text: str, position: int, vocabulary: _Vocabulary) -> str:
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


def _from_text(text: str, names: Sequence[str], vocabulary: _Vocabulary) -> list[np.ndarray]:
    """Give the rows of [A, v]."""
    tokens = _tokenize(text, vocabulary)
    if not any(token.kind == "=" for token in tokens):
        return list(np.eye(len(names), len(names) + 1)[_term_columns(text, tokens, vocabulary)])
    found: list[np.ndarray] = []
    for equation in filter(None, _split(tokens, ",")):
        sides = np.array([_linear_form(text, side, names) for side in _split(equation, "=")])
        if len(sides) == 1:
            raise InputError(
                f"The hypothesis {text!r} mixes terms and equations. Give each part an =, "
                "as in 'a = 0, b = 0', and write decimals with a point."
            )
        # "a = b = 0" reads best as a = 0 and b = 0, and "a = b = c" as a - b and b - c.
        ends_in_number = not sides[-1, :-1].any()
        with np.errstate(all="ignore"):
            rows = sides[:-1] - (sides[-1] if ends_in_number else sides[1:])
        rows[~sides[:-1, :-1].any(axis=1)] *= -1  # "2 = a" is about a, not -a.
        found.extend(rows)
    return found


def _split(tokens: list[_Token], kind: str) -> list[list[_Token]]:
    cuts = [-1, *(index for index, token in enumerate(tokens) if token.kind == kind), len(tokens)]
    return [tokens[start + 1 : end] for start, end in itertools.pairwise(cuts)]


def _term_columns(text: str, tokens: list[_Token], vocabulary: _Vocabulary) -> list[int]:
    columns: list[int] = []
    for index, token in enumerate(tokens):
        if token.text == "1" and token.kind == "number" and INTERCEPT in vocabulary.exact:
            token = _Token("name", INTERCEPT, vocabulary.exact[INTERCEPT])
        if token.kind not in (("+", ",") if index % 2 else ("name",)) or tokens[-1].kind == "+":
            raise InputError(
                f"Cannot read the hypothesis {text!r}. Join terms with +, as in 'a + b + a:b', "
                "or write an equation, as in 'a - b = 0'."
            )
        if token.kind == "name" and not token.columns:
            raise InputError(f"The term {token.text!r} has no coefficient to test.")
        columns += token.columns
    return columns


def _linear_form(text: str, side: list[_Token], names: Sequence[str]) -> np.ndarray:
    """Give the row of [A, v] that says that this side of an equation is 0."""
    form = np.zeros(len(names) + 1)
    placeholders: dict[int, str] = {}
    pieces = []
    for index, token in enumerate(side):
        if token.kind == "name":
            if len(token.columns) != 1:
                raise InputError(
                    f"The term {token.text!r} has {len(token.columns)} coefficients, so an "
                    f"equation must name one of them: {listed([names[c] for c in token.columns])}."
                )
            pieces.append(placeholders.setdefault(token.columns[0], f"b{len(placeholders)}"))
        elif token.kind == "number":
            if not np.isfinite(float(token.text)):
                raise InputError(_NOT_FINITE)
            # formulaic reads no exponents, and no sign straight after another operator.
            pieces.append(np.format_float_positional(float(token.text), trim="0"))
        elif token.kind in "+-" and (not index or side[index - 1].kind in "+-*/("):
            joiner = "/" if index and side[index - 1].kind == "/" else "*"
            pieces.append(f"(0 {token.kind} 1) {joiner}")
        else:
            pieces.append(token.text)
    try:
        with np.errstate(all="ignore"):
            found = LinearConstraints.from_spec(" ".join(pieces), list(placeholders.values()))
        form[list(placeholders)], form[-1] = found.constraint_matrix[0], found.constraint_values[0]
    except ZeroDivisionError:
        raise InputError(f"The hypothesis {text!r} divides by zero.") from None
    except Exception as error:  # formulaic raises several kinds, RuntimeError for products.
        if type(error) is RuntimeError or "* *" in " ".join(pieces):
            raise InputError(
                f"The hypothesis {text!r} is not linear in the coefficients."
            ) from None
        raise InputError(
            f"Cannot read the hypothesis {text!r}. Write equations such as 'a = 2*b, c = 0'."
        ) from None
    return form


def _independent_rows(matrix: np.ndarray, value: np.ndarray, names: Sequence[str]) -> list[int]:
    """List the rows that earlier rows do not imply, and refuse any that contradict them.

    Gram-Schmidt on the matrix carries the values along. A pivoted QR would not keep the first rows.
    """
    used = matrix[:, matrix.any(axis=0)]
    # The matrix is scaled by row and by column, so that the units of neither decide the rank.
    sizes = np.abs(used).max(axis=1, initial=0.0)
    sizes[sizes == 0] = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = used / sizes[:, None]
        scaled /= np.abs(scaled).max(axis=0, initial=np.finfo(float).tiny)
        rows = np.column_stack([scaled, value / sizes])
    if not np.isfinite(rows).all():
        raise InputError(_NOT_FINITE)
    basis = np.zeros_like(rows)
    kept: list[int] = []
    for index, row in enumerate(rows):
        earlier = basis[: len(kept)]
        size, magnitude = np.abs(row[:-1]).max(initial=0.0), abs(row[-1])
        for _ in range(2):  # The second pass removes what rounding left in the first.
            shares = earlier[:, :-1] @ row[:-1]
            magnitude += (np.abs(shares) + 1e-4 * size) @ np.abs(earlier[:, -1])
            row = row - shares @ earlier
        length = np.linalg.norm(row[:-1])
        if length > _TOLERANCE * size:
            basis[len(kept)] = row / length
            kept.append(index)
        elif abs(row[-1]) > _TOLERANCE * magnitude:
            raise InputError(
                f"The hypothesis contradicts itself: {_label(matrix[index], names)} = "
                f"{value[index]:.12g} cannot hold{' with the rest' if size else ''}."
            )
    return kept


def _label(row: np.ndarray, names: Sequence[str]) -> str:
    label = ""
    # Positive multiples go first, so that "b = a" is labelled "b - a".
    for column in sorted(np.flatnonzero(row).tolist(), key=lambda column: bool(row[column] < 0)):
        multiple = row[column]
        label += (" - " if label else "-") if multiple < 0 else (" + " if label else "")
        label += names[column] if abs(multiple) == 1 else f"{abs(multiple):.6g}*{names[column]}"
    return label or "0"


def _in_words(labels: Sequence[str], value: np.ndarray) -> str:
    if len(labels) > 1 and (value == value[0]).all():
        return f"{listed(labels)} are {'both' if len(labels) == 2 else 'all'} {value[0]:.12g}"
    return listed([f"{label} is {each:.12g}" for label, each in zip(labels, value, strict=True)])
