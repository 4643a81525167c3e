"""Summarise many regressions from their rows, in NumPy, so that no shape needs compiling.

Batches of groups of similar size are treated as `core/summaries.py` treats one, under the rules of
`core/numerics/rounding.py`, and with an allowance for data that were rounded to float32.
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
    """The column that an intercept would have, if weights make it other than ones."""
    nudges: np.ndarray | None = None
    """What rounding might have added to [Z, X, y], if that exceeds their last digits."""


class ScaledSummaries(NamedTuple):
    summaries: Summaries
    """The summaries of y / scale, whose squares neither overflow nor vanish."""
    scale: np.ndarray
    rows: np.ndarray
    blur: np.ndarray | None = None
    """E'E over all groups, where E is the change that `nudges` make in the projected X."""


def in_data_units(summaries: Summaries, scale: np.ndarray) -> Summaries:
    with np.errstate(over="ignore", invalid="ignore"):
        effects, rss = summaries.effects * scale[:, None], summaries.rss * scale * scale
        own = summaries.own and summaries.own._replace(rss=summaries.own.rss * scale * scale)
    return summaries._replace(effects=effects, rss=rss, own=own)


class _Batch(NamedTuple):
    """The QR decomposition of [Z, X, y] for some groups of similar size."""

    groups: np.ndarray
    positions: np.ndarray
    """Each entry's row in the table, or -1 for padding, in the shape (groups, width)."""
    summaries: Summaries
    scale: np.ndarray
    basis: np.ndarray
    """Q, of shape (columns, groups, width). A column that adds no rank is zero."""
    slots: np.ndarray
    """The places of the tested columns in `basis`, with those that add rank first."""
    projected: np.ndarray
    """The coordinates of y / scale on the columns of `basis` that follow Z, the residuals last."""
    blur: np.ndarray


def _canonical_order(data: GroupedRows) -> np.ndarray:
    """Order the rows by group and then by a hash, so that the table's order changes no digit."""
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
    """Decompose [Z, X, y] by Gram-Schmidt, for all the groups of one batch at once.

    LAPACK's QR would spend a direction on a column that adds no rank, and take it from later ones.
    """
    present = positions >= 0
    rows, n_nuisance, size = present.sum(1), data.nuisance.shape[1], data.tested.shape[1]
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
        # The nudges take the same steps as the columns, so errors that cancel do so here too.
        if nudges is not None:
            if j == n_nuisance:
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
            triangle[n_nuisance:, j] = rounding.tested_coordinates(
                triangle[n_nuisance:, j], allowed
            )
        else:
            explained = (triangle[n_nuisance:j, j] ** 2).sum(0)
            response = rounding.judge_response(square, explained, noise, rank < rows, nudge)
            counts = (response.rss > 0) & (square > 0)
            triangle[j, j] = length * counts
        inverse = counts / np.where(counts, length, 1)
        column *= inverse[:, None]
        if nudges is not None:
            nudges[j] *= inverse[:, None]
        blur[j], rank = noise * inverse, rank + counts

    counted = np.einsum("jjg->jg", triangle) > 0
    slots = n_nuisance + np.argsort(~counted[n_nuisance:-1], axis=0, kind="stable")
    packed = triangle[slots, n_nuisance:, np.arange(len(groups))].transpose(1, 0, 2)
    effects = np.where(response.has_effects[:, None], packed[:, :, size], 0)
    n, rank = rows - counted[:n_nuisance].sum(0), counted[n_nuisance:-1].sum(0)
    summaries = Summaries(packed[:, :, :size], effects, response.rss, n, rank)
    coordinates = triangle[n_nuisance:, -1]
    return _Batch(groups, positions, summaries, scale, basis, slots, coordinates, gram)


def _batches(data: GroupedRows) -> Iterator[_Batch]:
    order = np.append(_canonical_order(data), [-1])
    rows = np.bincount(data.codes, minlength=data.groups)
    starts = np.cumsum(rows) - rows
    # A group's width depends on its own size alone, and so do its rounding errors.
    step = 2 ** np.maximum(np.frexp(rows)[1] - 3, 2)
    widths = -(-rows // step) * step
    for width in np.unique(widths[rows > 0]):
        members, offsets = np.flatnonzero(widths == width), np.arange(width)
        batches = min(-(-len(members) * int(width) // BATCH_VALUES), len(members))
        for groups in np.array_split(members, batches):
            index = np.where(offsets < rows[groups, None], starts[groups, None] + offsets, -1)
            yield _decompose(data, groups, order[index])


def reduce_groups(data: GroupedRows) -> ScaledSummaries:
    """Give the summaries of every group. A group with no rows gets zeros."""
    count, size = data.groups, data.tested.shape[1]
    summaries: Summaries = Summaries(
        factor=np.zeros((count, size, size)),
        effects=np.zeros((count, size)),
        rss=np.zeros(count),
        n=np.zeros(count, np.int32),
        rank=np.zeros(count, np.int32),
    )
    scale, blur = np.ones(count), np.zeros((size, size))
    for batch in _batches(data):
        scale[batch.groups] = batch.scale
        blur += batch.blur
        for field in ("factor", "effects", "rss", "n", "rank"):
            getattr(summaries, field)[batch.groups] = getattr(batch.summaries, field)
    rows = np.bincount(data.codes, minlength=count)
    return ScaledSummaries(summaries, scale, rows, None if data.nudges is None else blur)


def residuals_of(data: GroupedRows) -> np.ndarray:
    """Give each row's least-squares residual."""
    residuals = np.zeros(len(data.y) + 1)
    for batch in _batches(data):
        residuals[batch.positions] = batch.basis[-1] * (batch.projected[-1] * batch.scale)[:, None]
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
    """Yield some groups of similar size at a time, with the rows that permutation tests need."""
    n_nuisance = data.nuisance.shape[1]
    for batch in _batches(data):
        present = batch.positions >= 0
        ones = present * (1.0 if data.constant is None else data.constant[batch.positions])
        shares = _dot(batch.basis[:-1], ones) ** 2 / _dot(ones, ones)
        rows = Rows(
            batch.basis[batch.slots, np.arange(len(batch.groups))].transpose(1, 0, 2),
            batch.basis[:n_nuisance].transpose(1, 0, 2),
            np.einsum("jg,jgr->gr", batch.projected, batch.basis[n_nuisance:]),
            rounding.tests_the_mean(shares, n_nuisance),
            present.sum(1, dtype=np.int32),
        )
        yield batch.groups, rows
