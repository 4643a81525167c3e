"""Turn terms, equations or a pair of arrays into the hypothesis A beta = v.

A name can hold any character, so names are replaced by placeholders here. formulaic
then does the arithmetic of each side of an equation.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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


def _mask_names(text: str, vocabulary: _Vocabulary) -> tuple[str, dict[str, str]]:
    """Rewrite the text with placeholders, plain numbers and no spaces. Also give their names."""
    placeholders: dict[str, str] = {}
    code, position = "", 0
    while position < len(text):
        number, blank = _NUMBER.match(text, position), text[position].isspace()
        found = None if re.match(r"[0-9)]", code[-1:]) else vocabulary.name_at(text, position)
        if found and blank and not text.startswith(found[0], position):
            found = None
        # On the right of an equation, 2020 is a number even if a column has that name.
        on_right = "=" in code.rpartition(",")[2]
        if found and not (on_right and number and number.end() >= found[1]):
            name, position = found
            code += placeholders.setdefault(name, f"b{len(placeholders)}")
        elif blank:
            position += 1
        elif number and _ENDS_NAME.match(text, number.end()):
            if not np.isfinite(float(number[0])):
                raise InputError(_NOT_FINITE)
            # formulaic reads no exponents.
            code += np.format_float_positional(float(number[0]), trim="0")
            position = number.end()
        elif operator := _OPERATOR.match(text, position):
            code += {"==": "=", ";": ",", "\u2212": "-"}.get(operator[0], operator[0])
            position = operator.end()
        else:
            raise InputError(_unreadable(text, position, vocabulary))
    return code, {placeholder: name for name, placeholder in placeholders.items()}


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
    code, named = _mask_names(text, vocabulary)
    if "=" not in code:
        return list(
            np.eye(len(names), len(names) + 1)[_term_columns(text, code, named, vocabulary)]
        )
    # Each row turns a multiple of one placeholder into a row of [A, v].
    meanings = np.zeros((len(named), len(names) + 1))
    for meaning, name in zip(meanings, named.values(), strict=True):
        if len(columns := vocabulary.exact[name]) != 1:
            raise InputError(
                f"The term {name!r} has {len(columns)} coefficients, so an equation must name one "
                f"of them: {listed([names[column] for column in columns])}."
            )
        meaning[columns[0]] = 1
    found: list[np.ndarray] = []
    for equation in filter(None, code.split(",")):
        sides = np.array([_row_of(text, side, [*named], meanings) for side in equation.split("=")])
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


def _term_columns(
    text: str, code: str, named: dict[str, str], vocabulary: _Vocabulary
) -> list[int]:
    if INTERCEPT in vocabulary.exact:
        named = named | {"1.0": INTERCEPT}
    columns: list[int] = []
    for term in re.split("[+,]", code.removesuffix(",")) if code else ():
        if term not in named:
            raise InputError(
                f"Cannot read the hypothesis {text!r}. Join terms with +, as in 'a + b + a:b', "
                "or write an equation, as in 'a - b = 0'."
            )
        if not vocabulary.exact[named[term]]:
            raise InputError(f"The term {named[term]!r} has no coefficient to test.")
        columns += vocabulary.exact[named[term]]
    return columns


def _row_of(text: str, side: str, placeholders: list[str], meanings: np.ndarray) -> np.ndarray:
    """Give the row of [A, v] that says that this side of an equation is 0."""
    # formulaic reads no sign straight after another operator.
    side = re.sub("[-+]+", lambda signs: "-" if signs[0].count("-") % 2 else "+", side)
    side = re.sub("([*/])([-+])", r"\1(0\g<2>1)\1", side)
    try:
        with np.errstate(all="ignore"):
            found = LinearConstraints.from_spec(side, placeholders)
            row = found.constraint_matrix[0] @ meanings
        row[-1] = found.constraint_values[0]
    except ZeroDivisionError:
        raise InputError(f"The hypothesis {text!r} divides by zero.") from None
    except Exception as error:  # formulaic raises several kinds, RuntimeError for products.
        if type(error) is RuntimeError or "**" in side:
            raise InputError(
                f"The hypothesis {text!r} is not linear in the coefficients."
            ) from None
        raise InputError(
            f"Cannot read the hypothesis {text!r}. Write equations such as 'a = 2*b, c = 0'."
        ) from None
    return row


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
