"""Find the groups of a table, which are named by one column or by several together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fabjax.design.columns import Table
from fabjax.design.values import factorize, label_notes, label_text
from fabjax.errors import InputError, suggest
from fabjax.files.cells import is_whole
from fabjax.messages import listed

Group = str | Sequence[str]
JOINER = ":"


class Grouping(NamedTuple):
    columns: tuple[str, ...]
    codes: np.ndarray
    """Each row's index into `labels`, or -1 where a row has no group."""
    labels: np.ndarray
    missing: dict[str, np.ndarray]
    """For each of the columns, the rows that lack a value in it."""
    notes: list[str]


def find_groups(table: Table, group: Group) -> Grouping:
    several = isinstance(group, list | tuple | np.ndarray) or hasattr(group, "is_unique")
    several = several and str(group) not in table.names  # A tuple can name a column in pandas.
    typed = list(group) if several else [group]
    if not typed:
        raise InputError("group must name at least one column.")
    if len(typed) > len(table.names):
        raise InputError("group must be the name of a column, or a list of names, not its values.")
    columns = tuple(dict.fromkeys(table.find(name, "group") for name in typed))
    parts = [_labelled(table, name) for name in columns]
    notes = [
        note
        for name, part in zip(columns, parts, strict=True)
        for note in _notes(table, name, *part)
    ]
    missing = {name: codes < 0 for name, (codes, _) in zip(columns, parts, strict=True)}
    codes, labels = parts[0] if len(parts) == 1 else _crossed(parts)
    return Grouping(columns, codes, labels, missing, notes)


def _labelled(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Factorize, with 12 for 12.0, since one missing label turns whole numbers into floats."""
    codes, labels = factorize(table.column(name))
    if labels.dtype.kind == "f" and is_whole(labels):
        labels = labels.astype(np.int64)
    return codes, labels


def _crossed(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Make a group of each combination that occurs, in the order of the columns' own labels."""
    complete = np.flatnonzero(np.logical_and.reduce([codes >= 0 for codes, _ in parts]))
    crossed = np.full(len(parts[0][0]), -1)
    if not len(complete):
        return crossed, np.array([], object)
    inner = np.zeros(len(complete), np.int64)
    for codes, labels in parts:
        inner, distinct = pd.factorize(inner * len(labels) + codes[complete], sort=True)
    crossed[complete] = inner
    rows = np.empty(len(distinct), np.intp)
    rows[inner] = complete
    members = zip(*(list(labels[codes[rows]]) for codes, labels in parts), strict=True)
    return crossed, np.array(list(map(_joined, members)), object)


def without_rows(groups: Grouping, left_out: np.ndarray) -> Grouping:
    """Take these rows out of their groups, and drop the labels that then have no row."""
    codes = np.where(left_out, -1, groups.codes)
    used = np.bincount(codes[codes >= 0], minlength=len(groups.labels)) > 0
    renumbered = np.append(np.cumsum(used) - 1, [-1])
    return groups._replace(codes=renumbered[codes], labels=groups.labels[used])


def constant_values(codes: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """Give each group's one value, NaN if it has several, and 0 if it has no rows."""
    some = np.zeros(groups)
    some[codes] = values
    return np.where(np.bincount(codes, values != some[codes], groups) > 0, np.nan, some)


def sample_of_groups(codes: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose whole groups with about so many rows in all, and at least 32 if there are as many.

    Give their rows, sorted by group, and each row's group, numbered from 0.
    """
    sizes = np.bincount(codes)
    drawn = np.random.default_rng(0).permutation(np.flatnonzero(sizes))
    totals = sizes[drawn].cumsum()
    fitting = int((totals <= rows).sum())
    drawn = drawn[: max(fitting, 32)]
    places = np.full(len(sizes), -1, np.int32)
    places[drawn] = np.arange(len(drawn))
    chosen = np.flatnonzero((of_rows := places[codes]) >= 0)
    chosen = chosen[np.argsort(of_rows[chosen], kind="stable")]
    return chosen, of_rows[chosen].astype(np.int64)


def _joined(labels: Sequence[object]) -> str:
    """Join labels into one, such as 3:B. A label that could be mistaken for two is quoted."""
    texts = map(label_text, labels)
    return JOINER.join(repr(each) if JOINER in each or each[0] in "'\"" else each for each in texts)


def find_group(labels: np.ndarray, label: object) -> int:
    """Give a group's position. The number 1224 and the text "1224" find the same group."""
    texts = [str(each) for each in labels.tolist()]
    text = str(label)
    if text not in texts:
        text = _joined(label) if isinstance(label, tuple | list) else label_text(label)
    if text not in texts:
        raise InputError(f"Unknown group {text!r}. {suggest(text, texts)}")
    return texts.index(text)


def _notes(table: Table, name: str, codes: np.ndarray, labels: np.ndarray) -> list[str]:
    notes = label_notes(name, labels, table.read_as_missing, "group")
    if lost := table.codebook.declared_missing.get(name):
        notes.append(
            f"The group{'s' * (len(lost) > 1)} {listed(list(map(repr, lost)))} of {name!r} "
            f"{'were' if len(lost) > 1 else 'was'} lost, since it is a code of --na. If that was "
            "meant for another column, name that column, as in --na score=-9."
        )
    elif 2 * np.count_nonzero(codes < 0) > len(codes):
        notes.append(
            f"Most rows have no {name!r}. If it is written only on each group's first row, "
            "fill it down."
        )
    return notes
