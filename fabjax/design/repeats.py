"""Find rows that repeat other rows of their group: whole, or as a lagged response."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from fabjax.design.columns import ROW_NAMES, Table
from fabjax.design.grouping import sample_of_groups
from fabjax.design.values import coded_columns

LAG_ROWS = 2000
"""A lag shows in every group, so about this many rows are enough to find it."""
LEAST_EVIDENCE = 10
"""Fewer rows than this may repeat by chance."""


def _misfit(x: np.ndarray, y: np.ndarray) -> float:
    """Give 1 less the square of the correlation, which is 1 if that is undefined."""
    if len(x) < LEAST_EVIDENCE or not (np.ptp(x) and np.ptp(y)):
        return 1.0
    x, y = ((each - each.mean()) / np.ptp(each) for each in (x, y))
    return max(1 - float((x @ y) ** 2 / (x @ x) / (y @ y)), 1e-12)


def _follows_in_order(x: np.ndarray, y: np.ndarray, groups: np.ndarray) -> bool:
    """Tell whether x moves as y did one row earlier, or moves by y, far more closely than with y.

    Steps are compared, so that x may be rounded, centred or in other units.
    """
    middle = np.flatnonzero(groups[2:] == groups[:-2]) + 1
    step, earlier = x[middle + 1] - x[middle], y[middle] - y[middle - 1]
    as_level = _misfit(step, earlier), _misfit(step, y[middle + 1] - y[middle])
    as_change = _misfit(step, y[middle]), _misfit(x[middle], y[middle])
    return any(lagged < 0.005 * same_row for lagged, same_row in (as_level, as_change))


def _follows_in_any_order(x: np.ndarray, y: np.ndarray, groups: np.ndarray) -> bool:
    """Tell whether many values of x are y in another row of the group, and not by chance.

    Chance is judged by how often y repeats within a group, and how often x is y in the next group.
    """
    with np.errstate(over="ignore"):
        codes, values = pd.factorize(np.concatenate([x, y]).astype(np.float32))
    of_x, of_y = codes.reshape(2, -1) + groups * len(values)
    of_x, of_y = pd.unique(of_x[of_x != of_y]), pd.unique(of_y)
    own, next_group = (pd.Index(of_x + step).isin(of_y).sum() for step in (0, len(values)))
    if own <= max(0.35 * len(y) + 2 * max(next_group, len(y) - len(of_y)), LEAST_EVIDENCE):
        return False
    # Ranks are each other's values too. But only a lag loses one value and gains another.
    return bool(np.median(abs(np.bincount(groups, x - y))) > 0.1 * np.abs(x - y).mean())


def find_lag(
    responses: Mapping[str, np.ndarray], predictors: Mapping[str, np.ndarray], codes: np.ndarray
) -> str | None:
    """Name a predictor that holds another row's response, or whose change is the response."""
    rows, groups = sample_of_groups(codes, LAG_ROWS)
    for response, name in itertools.product(responses, predictors):
        x, y = predictors[name][rows], responses[response][rows]
        if name == response:
            continue
        if any(_follows_in_order(x[::k], y[::k], groups[::k]) for k in (1, -1)):
            return name
        varied = len(pd.unique(x)) > max(LEAST_EVIDENCE, groups[-1] + 1)
        if varied and any(_follows_in_any_order(x, each, groups) for each in (y, x + y)):
            return name
    return None


def find_doubled(table: Table, rows: np.ndarray, y: np.ndarray, codes: np.ndarray) -> list[int]:
    """List the groups in which every row occurs more than once, in all the table's columns.

    `rows` are the table's rows that are used. If the response has few values and no column holds
    IDs, rows repeat by chance. Groups are then listed only if every row of the table occurs a
    multiple of the same number of times.
    """
    sizes = np.bincount(codes)
    rough = y.view(np.int64) ^ (codes * np.int64(0x2545F4914F6CDD1D))
    twinned = pd.Series(rough).duplicated(keep=False).to_numpy()
    suspects = np.flatnonzero((np.bincount(codes, twinned) == sizes)[codes])
    if not len(suspects):
        return []
    coded = coded_columns(table.at_rows(rows[suspects], unnamed_index=False))
    columns = [column for column in coded if column.name not in ROW_NAMES]
    kinds = codes[suspects]
    for column in columns:
        kinds = pd.factorize(kinds * (len(column.values) + 1) + column.codes + 1)[0]
    _, first, copies = np.unique(kinds, return_index=True, return_counts=True)
    groups = codes[suspects[first]]
    distinct = np.bincount(groups, minlength=len(sizes))
    if len(suspects) == len(y) and len(copies) >= LEAST_EVIDENCE and np.gcd.reduce(copies) > 1:
        return np.flatnonzero(distinct).tolist()
    shares = np.unique(y, return_counts=True)[1] / len(y)
    seldom_tied = sizes * (shares @ shares) < 0.1
    has_ids = any(LEAST_EVIDENCE <= len(each.values) == len(copies) for each in columns)
    single = np.bincount(groups, copies == 1, len(sizes))
    return np.flatnonzero((seldom_tied | has_ids) & (distinct > 2) & (single == 0)).tolist()
