"""Check for groups whose errors are correlated, which breaks the FAB test's level.

A prior from such groups learns their common shock, and aims the test at the group's own noise. Each
group's residuals are scaled to length 1 and laid out by occasion: the week, item or position that
lines its rows up with those of the others. Two tests then ask whether the groups agree.

The check reads only the residuals' directions. In independent groups these are independent of both
tests, so choosing a test by them costs no exactness.
"""

from typing import NamedTuple

import numpy as np

from fabjax.design.alignments import Alignment, find_alignments
from fabjax.design.build import Design
from fabjax.design.columns import Table
from fabjax.design.reduction import GroupedRows, orthonormal_columns

COMMON_LEVEL, EITHER_SIGN_LEVEL = 0.045, 0.01
"""The tests' levels on the likeliest alignment. The k-th gets them over k squared."""
BY_POSITION = 1 / 40
"""Most tables' rows line up only by their position, and then the levels are this much lower."""
FOLDS, MOST_CELLS = 32, 64
"""Groups are summed in folds, and neighbouring occasions in cells, so the cost is linear."""


class SharedNoise(NamedTuple):
    """The finding that the errors of different groups are correlated."""

    column: str | None
    """What lines up the rows: a column, two as in "year:month", or None for their position."""
    correlation: float
    """The mean correlation of two groups' residuals. With `either_sign`, the root mean square."""
    either_sign: bool
    """Whether some pairs of groups move together and others in opposite directions."""


class _Residuals(NamedTuple):
    """The rows of the groups that have residuals. Those groups are numbered from 0."""

    rows: np.ndarray
    groups: np.ndarray
    directions: np.ndarray
    """Each group's residuals, scaled to length 1."""
    basis: np.ndarray
    """Orthonormal columns that span each group's design."""
    sizes: np.ndarray
    df: np.ndarray


def _residuals(data: GroupedRows) -> _Residuals:
    # A constant joins the design, since skewed errors would give the scaled residuals a mean.
    columns = orthonormal_columns(data._replace(
        tested=np.column_stack([data.tested, np.ones(len(data.y))]), nudges=None
    ))  # fmt: skip
    usable = np.bincount(data.codes, columns[:, -1] != 0) > 0
    rows = np.flatnonzero(usable[data.codes])
    groups, columns = (np.cumsum(usable) - 1)[data.codes[rows]], columns[rows]
    sizes, basis = np.bincount(groups), columns[:, :-1]
    df = np.rint(sizes - np.bincount(groups, np.einsum("rj,rj->r", basis, basis)))
    return _Residuals(rows, groups, columns[:, -1], basis, sizes, df)


def _between(sums: np.ndarray) -> np.ndarray:
    """Give the inner products of the folds' sums, with zeros for a fold with itself."""
    flat = sums.reshape(len(sums), -1)
    # BLAS is avoided, because its threads would go on spinning while the priors are fitted.
    return np.einsum("ri,si->rs", flat, flat) * (1 - np.eye(len(flat)))


def _upper_tail(z: float, spread: np.ndarray) -> float:
    """Give the tail of a standardised quadratic form, whose eigenvalues are those of `spread`.

    It is taken from the chi-squared distribution that has the same skewness.
    """
    from scipy import special  # The import waits until here, since estimates do not need it.

    square = spread @ spread
    df = 1 / max(np.vdot(square, spread) / np.trace(square) ** 1.5, 0.01) ** 2
    return float(special.chdtrc(df, max(df + z * np.sqrt(2 * df), 0)))


def _common_shock(totals: np.ndarray, expected: np.ndarray) -> float:
    """Test whether the residuals e have a mean, given each fold's sums of e and of E[e e']."""
    variance = 2 * _between(expected).sum()
    if variance < 1e-9:
        return 1.0
    return _upper_tail(_between(totals).sum() / np.sqrt(variance), expected.sum(0))


def _either_sign(products: np.ndarray) -> float:
    """Test whether the folds agree on how e e' departs from its expectation.

    This is a t-test of the folds' inner products. It takes their variance from the data, since
    heavy tails would raise it.
    """
    from scipy import special

    apart = 1 - np.eye(len(products))
    centred, df = (products - products.sum() / apart.sum()) * apart, apart.sum() / 2 - 1
    if df < 1 or (squares := (centred**2).sum()) < 1e-18:
        return 1.0
    t = products.sum() / np.sqrt(2 * squares * (df + 1) / df)
    return _upper_tail(-special.ndtri(special.stdtr(df, -t)), centred)


def _finding(found: _Residuals, alignment: Alignment, share: float) -> SharedNoise | None:
    """Run both tests on one alignment, at this share of their levels."""
    lined_up = alignment.occasions[found.rows] >= 0
    occasions, groups = np.maximum(alignment.occasions[found.rows], 0), found.groups
    even = lined_up / np.sqrt(found.sizes)[groups]
    mass = np.bincount(occasions, even**2)
    if not mass.any():
        return None
    bins = ((np.cumsum(mass) - mass / 2) * (MOST_CELLS / mass.sum())).astype(int)
    cells = np.unique(bins, return_inverse=True)[1]
    folds, width = min(len(found.df), FOLDS), cells[-1] + 1
    depth = -(-len(found.df) // folds)
    places = (groups % folds * depth + groups // folds) * width + cells[occasions]

    def laid_out(values: np.ndarray) -> np.ndarray:
        """Sum a value of each row in an array of shape (folds, groups in a fold, cells)."""
        sums = np.bincount(places, values, folds * depth * width)
        return sums.reshape(folds, depth, width)

    # For independent normal errors, E[e e'] is the projection on the residuals, over their df.
    weights = lined_up / np.sqrt(found.df)[groups]
    expected = laid_out(weights**2).sum(1)[:, None] * np.eye(width)
    for column in found.basis.T:
        explained = laid_out(column * weights)
        expected -= explained.mT @ explained
    directions = found.directions * lined_up
    seen = laid_out(directions)
    products = _between(seen.mT @ seen - expected)
    is_common = _common_shock(seen.sum(1), expected) < share * COMMON_LEVEL
    is_either = _either_sign(products) < share * EITHER_SIGN_LEVEL

    def over_pairs(values: np.ndarray) -> float:
        return float((np.bincount(occasions, values) ** 2).sum() - (values**2).sum())

    # The overlap of two groups is about the share of their rows that line up.
    overlap, count = over_pairs(even), len(found.df)
    if not (is_common or is_either) or overlap < 1e-9:
        return None
    common = over_pairs(directions) / overlap
    either = np.sqrt(max(products.sum(), 0) * count * (count - 1)) / overlap
    either_sign = bool(is_either and not (is_common and 2 * common > either))
    return SharedNoise(
        alignment.column, min(float(either if either_sign else common), 1), either_sign
    )


def find_shared_noise(table: Table, design: Design, data: GroupedRows) -> SharedNoise | None:
    """Check every way in which the rows line up, and report the strongest finding."""
    alignments = find_alignments(table, design)
    if not alignments or len((residuals := _residuals(data)).df) < 2:
        return None
    tried = (
        _finding(residuals, each, (1 if each.is_by_column else BY_POSITION) / place**2)
        for place, each in enumerate(alignments, 1)
    )
    found = [each for each in tried if each]
    # Of those that are about as strong as any, the likeliest is named.
    strongest = max((abs(each.correlation) for each in found), default=0)
    return next((each for each in found if abs(each.correlation) >= 0.8 * strongest), None)
