"""Find the ways in which the rows of different groups line up, as weeks do across stores.

A column lines rows up if its values recur across groups, and within a group far less often than
chance would have it. That tells a week or an item from a covariate that happens to have ties. A
date, or a column that is named like an occasion, may also repeat within a group.
"""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fabjax.design.build import Design
from fabjax.design.columns import UNNAMED_INDEX, Table
from fabjax.design.dates import as_days, holds_dates
from fabjax.design.expressions import variables_of
from fabjax.design.grouping import JOINER, constant_values, sample_of_groups
from fabjax.design.values import CodedColumn, coded_columns
from fabjax.errors import InputError

SAMPLE_ROWS = 8192
"""The columns are judged on whole groups with about this many rows."""
MOST_ALIGNMENTS = 6
MOST_CROSSED = 8
"""Up to this many columns of few values are also tried in pairs, such as a year and a month."""
FEW_STEPS = 5
"""With fewer changes of value than this, rows may be in order by chance."""
_RANK = re.compile(r"(?<![a-z])rank|percentile|quantile|decile|pctl", re.I)
_OCCASION = re.compile(r"year|quarter|month|week|day|date|time|wave|visit|period|\bage", re.I)
"""A rank and a week cannot always be told apart by their values, and then their names decide."""
_PLAIN_OCCASION = re.compile(
    r"(year|quarter|month|week|day|date|wave|visit|period|session|batch|sample|item)"
    r"[ ._]?(id|no|number)?|days\(.*",
    re.I,
)


class Alignment(NamedTuple):
    column: str | None
    """The column's name, two names as in "year:month", or None for a row's position."""
    occasions: np.ndarray
    """Rows that line up share a code. The code is -1 for a row that lines up with none."""

    @property
    def is_by_column(self) -> bool:
        """An unnamed index is no column: mostly it is the position, left by joining the groups."""
        return self.column not in (None, UNNAMED_INDEX)


def _with_days(columns: Iterable[pd.Series]) -> Iterator[pd.Series]:
    """Follow each column of dates by its whole days, since times of day would line nothing up."""
    for column in columns:
        yield column
        with contextlib.suppress(InputError, TypeError):
            if holds_dates(column):
                yield np.floor(as_days(column)).rename(f"days({column.name})")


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


def _is_shared_occasion(column: CodedColumn, groups: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether a column is plainly an occasion, and many groups have rows on each."""
    known, width = column.codes >= 0, len(column.values)
    if not (_PLAIN_OCCASION.fullmatch(column.name) and width > 1):
        return False
    codes, count = column.codes[known], groups[-1] + 1
    cells = len(np.unique(groups[known] * width + codes))
    is_response = not np.isnan(constant_values(codes, y[known], width)).any()
    return bool(cells > count and cells >= width * count / 8 and not is_response)


def _is_sorted(values: np.ndarray, groups: np.ndarray) -> bool:
    """Decide whether the values only rise, or only fall, along the rows of every group."""
    signs = np.sign(np.diff(values)[np.diff(groups) == 0])
    return bool(FEW_STEPS <= np.count_nonzero(signs) == abs(signs.sum()))


def _ranks_the_response(column: CodedColumn, groups: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether a column is a rank of the response within each group.

    A rank lines up the largest residuals with one another, though the groups share nothing.
    """
    if _RANK.search(column.name):
        return True
    if column.values.dtype.kind in "mM" or _OCCASION.search(column.name):
        return False  # The response may well rise with every one.
    order: np.ndarray = np.lexsort((column.codes, groups))
    order = order[column.codes[order] >= 0]
    return _is_sorted(y[order], groups[order])


def _sets_the_order(column: CodedColumn, groups: np.ndarray, positions: np.ndarray) -> bool:
    """Decide whether the rows were sorted by a column that is more than a count of them."""
    known = column.codes >= 0
    if not _is_sorted(column.codes[known], groups[known]):
        return False
    later = np.flatnonzero(positions > 0)
    steps = column.codes[later] - column.codes[later - 1]
    return bool(np.isnan(constant_values(positions[later], steps, positions.max() + 1)).any())


def _is_measurement(column: CodedColumn) -> bool:
    return column.values.dtype.kind == "f" and bool((np.floor(column.values) < column.values).any())


def _crossable(columns: list[CodedColumn], groups: np.ndarray) -> Iterable[Sequence[CodedColumn]]:
    """Give pairs of columns that have few values each, but together could line the rows up."""
    sizes = np.bincount(groups)
    few = [
        column
        for column in columns
        if 1 < len(column.values) < sizes.max()
        and np.isnan(constant_values(groups, column.codes, len(sizes))).any()
    ]
    for first, second in itertools.combinations(few[:MOST_CROSSED], 2):
        if len(first.values) * len(second.values) >= np.median(sizes):
            yield first, second


def _occasions(columns: Sequence[CodedColumn], groups: np.ndarray) -> np.ndarray:
    """Give the codes of one column or of two together. With none, give the rows' positions."""
    if not columns:
        return pd.Series(groups).groupby(groups).cumcount().to_numpy()
    if len(columns) == 1:
        return columns[0].codes
    first, second = columns
    known = (first.codes >= 0) & (second.codes >= 0)
    return np.where(known, first.codes * len(second.values) + second.codes, -1)


def _ways(
    columns: list[CodedColumn], predictors: set[str], groups: np.ndarray, y: np.ndarray
) -> list[list[str]]:
    """Name the columns of each different way to line up these rows, which are sorted by group.

    Where several columns line them up alike, a label is named before a measurement, and any other
    before a predictor.
    """
    columns.sort(key=lambda each: (_is_measurement(each), each.name in predictors))
    found: list[Sequence[CodedColumn]] = []
    coarse = []
    for column in columns:
        if not _lines_up(column.codes, groups):
            coarse.append(column)
        elif column.name in predictors or not _ranks_the_response(column, groups, y):
            found.append([column])
    pairs = _crossable(coarse, groups)
    found += [pair for pair in pairs if _lines_up(_occasions(pair, groups), groups)]
    found += [[column] for column in coarse if _is_shared_occasion(column, groups, y)]
    # In rows that were sorted by something that moves the response, a position is only a rank.
    positions = _occasions([], groups)
    if not (_is_sorted(y, groups) or any(_sets_the_order(c, groups, positions) for c in columns)):
        found.insert(MOST_ALIGNMENTS - 1, [])
    different: dict[bytes, list[str]] = {}
    for way in found:
        partition = pd.factorize(_occasions(way, groups))[0].tobytes()
        different.setdefault(partition, [column.name for column in way])
    return list(different.values())[:MOST_ALIGNMENTS]


def find_alignments(table: Table, design: Design) -> list[Alignment]:
    """List the different ways to line up the design's rows, the likeliest first."""
    predictors = {each.column for each in variables_of(itertools.chain(*design.products))}
    rows, (chosen, groups) = design.table_rows, sample_of_groups(design.codes, SAMPLE_ROWS)
    sample = list(coded_columns(_with_days(table.at_rows(rows[chosen]))))
    ways = _ways(sample, predictors, groups, design.y[chosen])
    needed = {name for way in ways for name in way}
    needed |= {name[len("days(") : -1] for name in needed if name.startswith("days(")}
    whole = {each.name: each for each in coded_columns(_with_days(table.at_rows(rows, needed)))}
    return [
        Alignment(JOINER.join(way) or None, _occasions([whole[name] for name in way], design.codes))
        for way in ways
        if whole.keys() >= set(way)
    ]
