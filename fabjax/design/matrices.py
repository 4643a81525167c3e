"""Build the matrix of a formula. formulaic decides the columns, and they are filled in place."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd

from fabjax.design.coding import FormulaCoding
from fabjax.design.factors import Columns, Factor, Locate, Numeric, check_finite, evaluate, nudge
from fabjax.design.formulas import INTERCEPT, Formula
from fabjax.design.variables import Loader
from fabjax.errors import InputError

MAX_COEFFICIENTS = 1_000
MAX_CELLS = 1_000_000_000
# From this many rows on, a factor with a level for every row can only be an identifier.
IDENTIFIER_ROWS = 50

# A block of columns is a product of expressions, each with or without its baseline level.
Block = list[tuple[str, bool]]
Values = Mapping[str, Numeric | Factor]


class Matrix(NamedTuple):
    values: np.ndarray
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    coding: FormulaCoding
    nudged: np.ndarray | None
    """`values` from data that are perturbed by their rounding error, if that can matter."""


def build_matrix(
    formula: Formula,
    columns: Columns,
    rows: int,
    locate: Locate,
    like: FormulaCoding | None,
    loader: Loader,
) -> Matrix:
    """Build the matrix from the `columns` that `loader` gave, and add to its notes."""
    values = {each.name: evaluate(each, columns, locate, like) for each in formula.factors}
    products = [[each.name for each in term] for term in formula.terms]
    blocks = _blocks(products, values)
    try:
        width = _checked_width(list(itertools.chain(*blocks)), values, rows, like is None)
    except InputError as error:  # Dates that became a factor may explain the width.
        raise InputError(" ".join([str(error), *loader.dated])) from None

    def filled(values: Values) -> tuple[np.ndarray, list[str], dict[str, tuple[int, ...]]]:
        matrix, terms = np.empty((rows, width), order="F"), {}
        names: list[str] = []
        for product, term in zip(products, blocks, strict=True):
            start = len(names)
            for block in term:
                names += _fill(matrix[:, len(names) :], block, values, locate)
            terms[":".join(product) or INTERCEPT] = tuple(range(start, len(names)))
        return matrix, names, terms

    matrix, names, terms = filled(values)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two coefficients would be named {twice!r}. Rename the column.")
    coding = FormulaCoding(
        {name: each.levels for name, each in values.items() if isinstance(each, Factor)},
        {name: each.state for name, each in values.items() if isinstance(each, Numeric)},
    )
    moved = {
        each.name: nudge(each, value, columns, like) if isinstance(value, Numeric) else value
        for each, value in zip(formula.factors, values.values(), strict=True)
    }
    nudged = filled(moved)[0] if any(moved[name] is not values[name] for name in values) else None
    for loss in formula.losses:
        if loss.squared not in coding.levels:
            if loss.refused and like is None:  # A saved model has to keep its terms.
                raise InputError(loss.message)
            loader.notes.append(loss.message)
    return Matrix(matrix, tuple(names), terms, coding, nudged)


def _blocks(products: list[list[str]], values: Values) -> list[list[Block]]:
    """Give each term's blocks, which say where a factor drops its baseline to keep full rank."""
    is_factor = {name: isinstance(each, Factor) for name, each in values.items()}
    # The choice depends only on which expressions are factors, so two made-up rows settle it.
    keys = {name: f"x{index}" for index, name in enumerate(values)}
    names = {key: name for name, key in keys.items()}
    stand_in = pd.DataFrame(
        {keys[name]: pd.Categorical([0, 1]) if is_factor[name] else [0.0, 1.0] for name in keys}
    )
    terms = [":".join(keys[name] for name in term) or "1" for term in products]
    spec = formulaic.Formula(terms, _ordering="none").get_model_matrix(stand_in, output="numpy")
    return [
        [
            [(names[each.factor.expr], each.reduced) for each in block.factors]
            for block in term.scoped_terms
        ]
        for term in spec.model_spec.structure
    ]


def _checked_width(blocks: list[Block], values: Values, rows: int, fresh: bool) -> int:
    def size(name: str, reduced: bool) -> int:
        value = values[name]
        return len(value.levels) - reduced if isinstance(value, Factor) else len(value.columns)

    widths = [math.prod(size(*each) for each in block) for block in blocks]
    width = sum(widths)
    if not width:
        raise InputError("The formula gives no coefficients.")
    factors = [each for each in values.values() if isinstance(each, Factor)]
    for factor in factors:
        if fresh and len(factor.levels) == rows >= IDENTIFIER_ROWS:
            raise InputError(
                f"{factor.name!r} has {rows:,} different values, one for each row, so it cannot "
                "be a factor. If it is an ID, leave it out of the formula."
            )
    if width > MAX_COEFFICIENTS or width * rows > MAX_CELLS:
        widest = ":".join(name for name, _ in blocks[widths.index(max(widths))])
        limit = min(MAX_COEFFICIENTS, MAX_CELLS // rows)
        cause = f" {widest!r} makes {max(widths):,} of them. If it is an ID, leave it out."
        raise InputError(
            f"The formula gives {width:,} coefficients, and the limit for {rows:,} rows is "
            f"{limit:,}.{cause if max(widths) > 1 else ''}"
        )
    return width


def _fill(target: np.ndarray, block: Block, values: Values, locate: Locate) -> list[str]:
    """Write a block into the first columns of `target`, and return their names."""
    parts = [values[name] for name, _ in block]
    choices = [
        part.coding(reduced) if isinstance(part, Factor) else part.columns
        for part, (_, reduced) in zip(parts, block, strict=True)
    ]
    names = []
    # As in formulaic and R, the first factor's levels vary fastest.
    for index, backwards in enumerate(itertools.product(*reversed(choices))):
        keys, column = backwards[::-1], target[:, index]
        names.append(":".join(keys) or INTERCEPT)
        pieces = (
            choice[key][part.codes] if isinstance(part, Factor) else choice[key]
            for part, choice, key in zip(parts, choices, keys, strict=True)
        )
        column[:] = next(pieces, 1.0)
        for piece in pieces:
            with np.errstate(over="ignore"):
                column *= piece
            check_finite(names[-1], column, locate)
    return names
