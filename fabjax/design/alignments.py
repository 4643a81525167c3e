"""Find the ways in which the rows of different groups line up, as weeks do across stores.

A column lines rows up if its values recur across groups, and within a group far less often than
chance would have it. That tells a week or an item from a covariate that happens to have ties.
"""

import contextlib
import itertools
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from fabjax.design.columns import factorize
from fabjax.design.grouping import JOINER, constant_values

MOST_ALIGNMENTS = 6
MOST_CROSSED = 8
"""Up to this many columns of few values are also tried in pairs, such as a year and a month."""
FEW_STEPS = 5
"""With fewer changes of value than this, rows may be in order by chance."""
_RANK = re.compile(r"(?<![a-z])rank|percentile|quantile|decile|pctl", re.I)
_OCCASION = re.compile(r"year|quarter|month|week|day|date|time|wave|visit|period|\bage", re.I)
"""A rank and a week cannot always be told apart by their values, and then their names decide."""


class Alignment(NamedTuple):
    column: str | None
    """This is the column's name, two names as in "year:month", or None for a row's position."""
    occasions: np.ndarray
    """Rows that line up share a code. The code is -1 for a row that lines up with none."""


class _Column(NamedTuple):
    name: str
    codes: np.ndarray
    """The codes follow the order of the values, and are -1 where the value is missing."""
    values: np.ndarray


def _coded(columns: Iterable[pd.Series]) -> list[_Column]:
    found = []
    for column in columns:
        # A column that cannot be coded, such as one of lists, lines nothing up.
        with contextlib.suppress(ValueError, TypeError):
            found.append(_Column(str(column.name), *factorize(column)))
    return found


def _pairs(codes: np.ndarray) -> float:
    """Count the pairs of rows that have the same code."""
    counts = np.bincount(codes if codes.max() < 4 * len(codes) else pd.factorize(codes)[0])
    return float((counts * (counts - 1)).sum()) / 2


def _lines_up(occasions: np.ndarray, groups: np.ndarray) -> bool:
    """Tell whether occasions repeat within a group far less often than they would by chance."""
    occasions, groups = occasions[occasions >= 0], groups[occasions >= 0]
    if len(groups) < 2:
        return False
    in_one_group = _pairs(groups)
    in_two_groups = len(groups) * (len(groups) - 1) / 2 - in_one_group
    repeats = _pairs(groups * (occasions.max() + 1) + occasions)
    by_chance = in_one_group * (_pairs(occasions) - repeats) / max(in_two_groups, 1)
    return repeats <= by_chance / 4 - 2


def _is_sorted(values: np.ndarray, groups: np.ndarray) -> bool:
    """Decide whether the values only rise, or only fall, along the rows of every group."""
    signs = np.sign(np.diff(values)[np.diff(groups) == 0])
    return bool(FEW_STEPS <= np.count_nonzero(signs) == abs(signs.sum()))


def _ranks_the_response(column: _Column, groups: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether a column is a rank of the response within each group.

    A rank lines up the largest residuals with one another, though the groups share nothing.
    """
    if _RANK.search(column.name):
        return True
    if column.values.dtype.kind in "mM" or _OCCASION.search(column.name):
        return False  # The response may well rise with every one.
    order = np.lexsort((column.codes, groups))
    order = order[column.codes[order] >= 0]
    return _is_sorted(y[order], groups[order])


def _sets_the_order(column: _Column, groups: np.ndarray, positions: np.ndarray) -> bool:
    """Decide whether the rows were sorted by a column that is more than a count of them."""
    known = column.codes >= 0
    if not _is_sorted(column.codes[known], groups[known]):
        return False
    later = np.flatnonzero(positions > 0)
    steps = column.codes[later] - column.codes[later - 1]
    return bool(np.isnan(constant_values(positions[later], steps, positions.max() + 1)).any())


def _is_measurement(column: _Column) -> bool:
    return column.values.dtype.kind == "f" and bool((np.floor(column.values) < column.values).any())


def _crossed(columns: list[_Column], groups: np.ndarray) -> Iterable[Alignment]:
    """Give pairs of columns that have few values each, but together could line the rows up."""
    sizes = np.bincount(groups)
    few = [
        column
        for column in columns
        if 1 < len(column.values) < sizes.max()
        and np.isnan(constant_values(groups, column.codes, len(sizes))).any()
    ]
    for first, second in itertools.combinations(few[:MOST_CROSSED], 2):
        if len(first.values) * len(second.values) < np.median(sizes):
            continue
        codes = first.codes * len(second.values) + second.codes
        codes[(first.codes < 0) | (second.codes < 0)] = -1
        yield Alignment(f"{first.name}{JOINER}{second.name}", codes)


def find_alignments(
    columns: Iterable[pd.Series], predictors: Collection[str], groups: np.ndarray, y: np.ndarray
) -> list[Alignment]:
    """List the different ways to line up these rows, the likeliest first.

    The rows must be sorted by `groups`, and in the table's order within each. Where several columns
    line them up alike, a label is named before a measurement, and any other before a predictor.
    """
    coded = sorted(
        _coded(columns), key=lambda each: (_is_measurement(each), each.name in predictors)
    )
    found, coarse = [], []
    for column in coded:
        if not _lines_up(column.codes, groups):
            coarse.append(column)
        elif column.name in predictors or not _ranks_the_response(column, groups, y):
            found.append(Alignment(column.name, column.codes))
    found += [each for each in _crossed(coarse, groups) if _lines_up(each.occasions, groups)]
    # In rows that were sorted by something that moves the response, a position is only a rank.
    positions = np.arange(len(groups)) - np.searchsorted(groups, groups)
    others = (column for column in coded if column.name not in predictors)
    if not (_is_sorted(y, groups) or any(_sets_the_order(c, groups, positions) for c in others)):
        found.insert(MOST_ALIGNMENTS - 1, Alignment(None, positions))
    different: dict[bytes, Alignment] = {}
    for each in found:
        different.setdefault(pd.factorize(each.occasions)[0].tobytes(), each)
    return list(different.values())[:MOST_ALIGNMENTS]
