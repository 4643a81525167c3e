"""Turn terms, equations or a pair of arrays into the hypothesis A beta = v."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.utils.constraints import LinearConstraintParser

from fabjax.design.formulas import INTERCEPT
from fabjax.design.tokens import Token, Vocabulary, tokenize
from fabjax.errors import InputError
from fabjax.messages import listed

_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """This states `matrix @ beta = value`.

    The rows are linearly independent, and are in the order in which they were given.
    """

    matrix: np.ndarray
    """This is A, of shape (p, coefficients)."""
    value: np.ndarray
    """This is v, of shape (p,)."""
    labels: tuple[str, ...]
    """These name the rows of `matrix @ beta`."""
    text: str


def parse_hypothesis(
    hypothesis: Any,
    names: Sequence[str],
    terms: Mapping[str, Sequence[int]],
    notes: list[str] | None = None,
) -> Hypothesis:
    """Read None, terms ("a + b"), equations ("a = b, c = 0"), a list of either, or (A, v).

    A name that was typed in another case adds to `notes`.
    """
    vocabulary = Vocabulary(names, terms, [] if notes is None else notes)
    is_list = isinstance(hypothesis, list | tuple)
    if hypothesis is None:
        tested = [index for index, name in enumerate(names) if name != INTERCEPT] or [0]
        matrix, value = _selection(tested, len(names))
    elif isinstance(hypothesis, str):
        matrix, value = _from_texts([hypothesis], names, vocabulary)
    elif is_list and all(isinstance(each, str) for each in hypothesis):
        matrix, value = _from_texts(hypothesis, names, vocabulary)
    elif is_list and len(hypothesis) == 2:
        matrix, value = _from_arrays(hypothesis[0], hypothesis[1], names)
    else:
        raise InputError(
            "The hypothesis must be terms such as 'a + b', equations such as 'a = b, c = 0', "
            f"or a pair (A, v), not {type(hypothesis).__name__}."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(value).all()):
        raise InputError("The hypothesis has a value that is not finite.")
    rows = _independent_rows(matrix, value, names)
    if not rows:
        raise InputError("The hypothesis is empty: it restricts no coefficient.")
    matrix, value = matrix[rows] + 0.0, value[rows] + 0.0  # Adding 0 turns -0.0 into 0.0.
    labels = tuple(_label(row, names) for row in matrix)
    return Hypothesis(matrix, value, labels, _in_words(labels, value))


def _selection(columns: Sequence[int], width: int) -> tuple[np.ndarray, np.ndarray]:
    matrix = np.zeros((len(columns), width))
    matrix[np.arange(len(columns)), list(columns)] = 1.0
    return matrix, np.zeros(len(columns))


def _from_arrays(left: Any, right: Any, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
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
    return matrix, np.broadcast_to(value.ravel(), len(matrix))


def _from_texts(
    texts: Sequence[str], names: Sequence[str], vocabulary: Vocabulary
) -> tuple[np.ndarray, np.ndarray]:
    parts = [_selection([], len(names))]
    for text in texts:
        tokens = tokenize(text, vocabulary)
        if not any(token.kind == "=" for token in tokens):
            parts.append(_selection(_term_columns(text, tokens, vocabulary), len(names)))
            continue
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
            parts.append((rows[:, :-1], -rows[:, -1]))
    return np.vstack([matrix for matrix, _ in parts]), np.hstack([value for _, value in parts])


def _split(tokens: list[Token], kind: str) -> list[list[Token]]:
    cuts = [-1, *(index for index, token in enumerate(tokens) if token.kind == kind), len(tokens)]
    return [tokens[start + 1 : end] for start, end in itertools.pairwise(cuts)]


def _term_columns(text: str, tokens: list[Token], vocabulary: Vocabulary) -> list[int]:
    columns: list[int] = []
    for index, token in enumerate(tokens):
        if token.text == "1" and token.kind == "number" and INTERCEPT in vocabulary.exact:
            token = Token("name", INTERCEPT, vocabulary.exact[INTERCEPT])
        if token.kind not in (("+", ",") if index % 2 else ("name",)) or tokens[-1].kind == "+":
            raise InputError(
                f"Cannot read the hypothesis {text!r}. Join terms with +, as in 'a + b + a:b', "
                "or write an equation, as in 'a - b = 0'."
            )
        if token.kind == "name" and not token.columns:
            raise InputError(f"The term {token.text!r} has no coefficient to test.")
        columns += token.columns
    return columns


def _linear_form(text: str, side: list[Token], names: Sequence[str]) -> np.ndarray:
    """Read one side of an equation as a multiple of each coefficient, followed by a constant."""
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
                raise InputError("The hypothesis has a value that is not finite.")
            # formulaic reads no exponents, and no sign straight after another operator.
            pieces.append(np.format_float_positional(float(token.text), trim="0"))
        elif token.kind in "+-" and (not index or side[index - 1].kind in "+-*/("):
            joiner = "/" if index and side[index - 1].kind == "/" else "*"
            pieces.append(f"(0 {token.kind} 1) {joiner}")
        else:
            pieces.append(token.text)
    try:
        parser = LinearConstraintParser(list(placeholders.values()))
        with np.errstate(all="ignore"):
            multiples, constants = map(np.asarray, parser.get_matrix(" ".join(pieces)))
        form[list(placeholders)], form[-1] = multiples[0], -constants[0]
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

    It uses Gram-Schmidt on the matrix, and carries the values along.
    """
    used = matrix[:, matrix.any(axis=0)]
    # The matrix is scaled by row and by column, so that the units of neither decide the rank.
    sizes = np.abs(used).max(axis=1, initial=0.0)
    sizes[sizes == 0] = 1.0
    scaled = used / sizes[:, None]
    scaled /= np.abs(scaled).max(axis=0, initial=np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        rows = np.column_stack([scaled, value / sizes])
    if not np.isfinite(rows).all():
        raise InputError("The hypothesis has a value that is not finite.")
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
                f"{value[index] + 0.0:.12g} cannot hold{' with the rest' if size else ''}."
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
