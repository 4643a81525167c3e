"""Build the matrix of the model's formula, and that of the linking formula.

formulaic decides the columns, and they are filled in place.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd

from fabjax.design.coding import FormulaCoding
from fabjax.design.factors import (
    Columns,
    Factor,
    Locate,
    Numeric,
    check_finite,
    evaluate,
    nudge,
    row_name,
    select_rows,
)
from fabjax.design.formulas import INTERCEPT, Formula, parse_formula
from fabjax.design.grouping import Grouping
from fabjax.design.variables import NARROW, Loader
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


def build_covariates(
    linking: str | None, loader: Loader, groups: Grouping, like: FormulaCoding | None
) -> tuple[Matrix, np.ndarray | None]:
    """Give the linking formula's matrix, with a row for each group, and `Design.covariate_blur`.

    Every row of the table counts, dropped or not. A group that lacks a value gets a row of NaN.
    """
    table, labels = loader.table, groups.labels
    if linking is None:
        return Matrix(np.ones((len(labels), 1)), (INTERCEPT,), {}, FormulaCoding(), None), None
    formula = parse_formula(linking, table, like, response=False)
    columns = loader.load(formula.factors, like)
    by_group = {key: _per_group(column, groups.codes, labels) for key, column in columns.items()}
    complete = np.ones(len(labels), dtype=bool)
    for column in by_group.values():
        complete &= column.notna().to_numpy()
    if not complete.any():
        raise InputError("No group has a value for every covariate of the linking formula.")
    known = select_rows(by_group, complete)

    def locate(position: int) -> str:
        return f"group {str(labels[complete][position])!r}"

    matrix = build_matrix(formula, known, int(complete.sum()), locate, like, loader)
    values = np.full((len(labels), len(matrix.names)), np.nan)
    values[complete] = matrix.values
    errors = None if matrix.nudged is None else matrix.nudged - matrix.values
    return matrix._replace(values=values), None if errors is None else errors.T @ errors


def _per_group(column: pd.Series, codes: np.ndarray, labels: np.ndarray) -> pd.Series:
    """Give each group's one value, and refuse a column that varies within a group."""
    name, is_factor = str(column.name), isinstance(column.dtype, pd.CategoricalDtype)
    rows = np.flatnonzero(column.notna().to_numpy() & (codes >= 0))
    if not len(rows):
        raise InputError(f"Column {name!r} is entirely missing.")
    values = (column.cat.codes if is_factor else column).to_numpy(np.float64)[rows]
    check_finite(name, values, functools.partial(row_name, rows))
    lowest, highest = np.full(len(labels), np.inf), np.full(len(labels), -np.inf)
    np.minimum.at(lowest, codes[rows], values)
    np.maximum.at(highest, codes[rows], values)
    # A group mean that was computed row by row may differ in its last digits.
    slack = 2 * np.finfo(column.attrs[NARROW]).eps if NARROW in column.attrs else 1e-12
    varying = np.flatnonzero(highest - lowest > slack * np.abs(lowest))
    if len(varying):
        group = varying[0]
        pair = [float(lowest[group]), float(highest[group])]
        shown = column.cat.categories[[int(code) for code in pair]].tolist() if is_factor else pair
        raise InputError(
            f"The linking covariate {name!r} varies within group {str(labels[group])!r}: "
            f"it is both {shown[0]!r} and {shown[1]!r}. It must have one value for each group."
        )
    seen = np.isfinite(lowest)
    own = np.where(seen, lowest, np.nan)
    if is_factor:
        own = pd.Categorical.from_codes(np.where(seen, lowest, -1).astype(int), dtype=column.dtype)
    by_group = pd.Series(own)
    by_group.attrs = column.attrs
    return by_group
