"""Summaries of many regressions from their rows, in NumPy, so that no shape needs compiling.

This is `summaries.decompose` on batches of groups of similar size, under the same rules from
`core/numerics/rounding.py`. It also knows of data that were rounded to float32.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fabjax.core.numerics import rounding
from fabjax.core.summaries import Rows, Summaries

BATCH_VALUES = 2**15


class GroupedRows(NamedTuple):
    """The rows of every group's y = Z alpha + X theta + noise, in any order."""

    y: np.ndarray
    tested: np.ndarray
    nuisance: np.ndarray
    codes: np.ndarray
    groups: int
    constant: np.ndarray | None = None
    """The column that an intercept would have, where weights make that other than ones."""
    nudges: np.ndarray | None = None
    """What rounding might have added to [Z, X, y], where that exceeds their own last digits."""


class ScaledSummaries(NamedTuple):
    summaries: Summaries
    """Of y / scale, so that its squares neither overflow nor vanish."""
    scale: np.ndarray
    rows: np.ndarray
    blur: np.ndarray | None = None
    """E'E over all groups, where E is what `nudges` do to the projected X."""


def in_data_units(summaries: Summaries, scale: np.ndarray) -> Summaries:
    with np.errstate(over="ignore", invalid="ignore"):
        effects, rss = summaries.effects * scale[:, None], summaries.rss * scale * scale
    return summaries._replace(effects=effects, rss=rss)


class _Batch(NamedTuple):
    groups: np.ndarray
    positions: np.ndarray
    """Of shape (groups, width): each entry's row in the table, or -1."""
    summaries: Summaries
    scale: np.ndarray
    basis: np.ndarray
    """Of shape (columns, groups, width), with zeros for a column that adds nothing."""
    slots: np.ndarray
    projected: np.ndarray
    residuals: np.ndarray
    blur: np.ndarray


def _canonical_order(data: GroupedRows) -> np.ndarray:
    """By group and then by a hash of the row, so that the table's order changes no digit."""
    mixed = np.zeros(len(data.y), np.uint64)
    for column in (data.y, *data.tested.T, *data.nuisance.T):
        mixed ^= column.view(np.uint64)
        mixed ^= mixed >> np.uint64(32)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
    bits = np.uint64(max(data.groups - 1, 1).bit_length())
    mixed >>= bits
    mixed |= data.codes.astype(np.uint64) << (np.uint64(64) - bits)
    return np.argsort(mixed)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...gr,gr->...g", left, right)


def _remove(basis: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Subtract the column's projection in place, twice over, and return its coordinates."""
    total = np.zeros(basis.shape[:2])
    for _ in range(2 if len(basis) else 0):
        weights = _dot(basis, column)
        column -= np.einsum("jg,jgr->gr", weights, basis)
        total += weights
    return total


def _decompose(data: GroupedRows, groups: np.ndarray, positions: np.ndarray) -> _Batch:
    present = positions >= 0
    rows, skipped, size = present.sum(1), data.nuisance.shape[1], data.tested.shape[1]
    basis = np.stack([column[positions] for column in (*data.nuisance.T, *data.tested.T, data.y)])
    basis *= present
    y = basis[-1]
    scale = np.ldexp(1.0, np.frexp(np.abs(y).max(1))[1] - 1)
    y /= scale[:, None]
    lengths = np.sqrt(np.einsum("jgr,jgr->jg", basis, basis))
    nudges, gram = None, np.zeros((size, size))
    if data.nudges is not None:
        nudges = np.stack([column[positions] for column in data.nudges.T]) * present
        nudges[-1] /= scale[:, None]
    triangle = np.zeros((len(basis), len(basis), len(groups)))
    blur, rank = np.zeros_like(lengths), np.zeros(len(groups), int)
    for j, column in enumerate(basis):
        triangle[:j, j] = _remove(basis[:j], column)
        noise = rounding.rounding_error(lengths[j], triangle[:j, j], blur[:j])
        square, nudge = _dot(column, column), np.zeros(len(groups))
        if nudges is not None:  # They take the same steps, so errors that cancel do so here too.
            if j == skipped:
                shares = np.einsum("igr,jgr->ijg", basis[:j], basis[j:-1])
                projected = nudges[j:-1] - np.einsum("ijg,igr->jgr", shares, nudges[:j])
                gram = np.einsum("igr,jgr->ij", projected, projected)
            nudges[j] -= np.einsum("jg,jgr->gr", triangle[:j, j], nudges[:j])
            nudge = np.sqrt(_dot(nudges[j], nudges[j]))
        length = np.sqrt(square)
        if j < len(basis) - 1:
            allowed = rounding.column_allowance(noise, nudge)
            counts = rounding.adds_rank(square, allowed, rank < rows)
            triangle[j, j] = length * counts
            triangle[skipped:, j] = rounding.tested_coordinates(triangle[skipped:, j], allowed)
        else:
            explained = (triangle[skipped:j, j] ** 2).sum(0)
            response = rounding.judge_response(square, explained, noise, rank < rows, nudge)
            counts = (response.rss > 0) & (square > 0)
            triangle[j, j] = length * counts
        inverse = counts / np.where(counts, length, 1)
        column *= inverse[:, None]
        if nudges is not None:
            nudges[j] *= inverse[:, None]
        blur[j], rank = noise * inverse, rank + counts

    counted = np.einsum("jjg->jg", triangle) > 0
    slots = skipped + np.argsort(~counted[skipped:-1], axis=0, kind="stable")
    packed = triangle[slots, skipped:, np.arange(len(groups))].transpose(1, 0, 2)
    effects, root = np.where(response.has_effects[:, None], packed[:, :, size], 0), triangle[-1, -1]
    n, rank = rows - counted[:skipped].sum(0), counted[skipped:-1].sum(0)
    summaries = Summaries(packed[:, :, :size], effects, response.rss, n, rank)
    return _Batch(
        groups, positions, summaries, scale, basis, slots, triangle[skipped:, -1], root, gram
    )


def _batches(data: GroupedRows) -> Iterator[_Batch]:
    order = np.append(_canonical_order(data), -1)
    rows = np.bincount(data.codes, minlength=data.groups)
    starts = np.cumsum(rows) - rows
    # A group's width depends on its own size alone, and so do its rounding errors.
    step = 2 ** np.maximum(np.frexp(rows)[1] - 3, 2)
    widths = -(-rows // step) * step
    for width in np.unique(widths[rows > 0]):
        members, offsets = np.flatnonzero(widths == width), np.arange(width)
        for groups in np.array_split(
            members, min(-(-len(members) * width // BATCH_VALUES), len(members))
        ):
            index = np.where(offsets < rows[groups, None], starts[groups, None] + offsets, -1)
            yield _decompose(data, groups, order[index])


def reduce_groups(data: GroupedRows) -> ScaledSummaries:
    count, size = data.groups, data.tested.shape[1]
    whole = (np.zeros(count, np.int32) for _ in range(2))
    summaries: Summaries = Summaries(
        np.zeros((count, size, size)), np.zeros((count, size)), np.zeros(count), *whole
    )
    scale, blur = np.ones(count), np.zeros((size, size))
    for batch in _batches(data):
        scale[batch.groups] = batch.scale
        blur += batch.blur
        for field, part in zip(summaries[:5], batch.summaries, strict=False):
            field[batch.groups] = part
    rows = np.bincount(data.codes, minlength=count)
    return ScaledSummaries(summaries, scale, rows, None if data.nudges is None else blur)


def residuals_of(data: GroupedRows) -> np.ndarray:
    """Each row's least-squares residual."""
    residuals = np.zeros(len(data.y) + 1)
    for batch in _batches(data):
        residuals[batch.positions] = batch.basis[-1] * (batch.residuals * batch.scale)[:, None]
    return residuals[:-1]


def orthonormal_columns(data: GroupedRows) -> np.ndarray:
    """Give a basis of each group's [Z, X], and last its residuals scaled to length 1.

    The result has a row for each row. A column that adds nothing to a group is zero there.
    """
    columns = np.zeros((len(data.y) + 1, data.nuisance.shape[1] + data.tested.shape[1] + 1))
    for batch in _batches(data):
        columns[batch.positions] = np.moveaxis(batch.basis, 0, -1)
    return columns[:-1]


def group_rows(data: GroupedRows) -> Iterator[tuple[np.ndarray, Rows]]:
    """What permutations need: some groups of similar size at a time, and their rows."""
    skipped = data.nuisance.shape[1]
    for batch in _batches(data):
        present = batch.positions >= 0
        ones = present * (1.0 if data.constant is None else data.constant[batch.positions])
        shares = _dot(batch.basis[:-1], ones) ** 2 / _dot(ones, ones)
        yield (
            batch.groups,
            Rows(
                batch.basis[batch.slots, np.arange(len(batch.groups))].transpose(1, 0, 2),
                batch.basis[:skipped].transpose(1, 0, 2),
                np.einsum("jg,jgr->gr", batch.projected, batch.basis[skipped:]),
                rounding.tests_the_mean(shares, skipped),
                present.sum(1, dtype=np.int32),
            ),
        )
