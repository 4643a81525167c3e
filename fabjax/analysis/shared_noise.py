"""This module checks for groups whose errors are correlated, which breaks the FAB test's level.

A prior from such groups learns their common shock, and aims the test at the group's own noise. Each
group's residuals are scaled to length 1 and laid out by occasion: the week, item or position that
lines its rows up with those of the others. Two tests then look at all pairs of groups.
`docs/level.md` describes both. They take a sample of the groups, so their cost has a bound.
"""

import math
import statistics
from typing import NamedTuple

import numpy as np

from fabjax.design.alignments import find_alignments
from fabjax.design.build import Design
from fabjax.design.columns import Table
from fabjax.design.reduction import GroupedRows, ScaledSummaries, orthonormal_columns

MOST_GROUPS, MOST_ROWS, LEAST_GROUPS = 400, 2**15, 32
"""The sample stops at `MOST_GROUPS` or `MOST_ROWS`, but not before it has `LEAST_GROUPS`."""
MOST_OCCASIONS = 1024
MOST_VECTORS = 768
"""The second test takes a vector for each coefficient of a group, and so takes fewer groups."""
FALSE_ALARM = 1e-3
"""This is each test's level on the likeliest alignment. The k-th gets this over k squared."""
FEW_GROUPS, FALSE_ALARM_IF_FEW = 20, 4e-3
"""The signs of so few groups hold little evidence, so the first test then has a higher level."""
LEAST_COMMON, LEAST_EITHER_SIGN = 0.002, 0.07
"""Weaker correlations hardly move the level, and skewed errors can mimic them."""


class SharedNoise(NamedTuple):
    """This records the finding that the errors of different groups are correlated."""

    column: str | None
    """This names what lines up the rows: one column, or two as in "year:month".

    It is None if the rows line up by their position in the group.
    """
    correlation: float
    """This is the mean correlation of two groups' residuals.

    With `either_sign`, it is the root mean square.
    """
    either_sign: bool
    """This is true if some pairs of groups move together and others in opposite directions."""


class _Evidence(NamedTuple):
    pvalue: float
    correlation: float


NO_EVIDENCE = _Evidence(1.0, 0.0)


def _sample(rows: GroupedRows, reduced: ScaledSummaries) -> tuple[np.ndarray, np.ndarray]:
    """Draw groups that have residuals. Give their rows, sorted by group, and each row's group."""
    drawn = np.random.default_rng(0).permutation(np.flatnonzero(reduced.summaries.rss > 0))
    fitting = np.searchsorted(np.cumsum(reduced.rows[drawn]), MOST_ROWS, side="right")
    drawn = drawn[: np.clip(fitting, LEAST_GROUPS, MOST_GROUPS)]
    places = np.full(rows.groups, -1, np.int16)
    places[drawn] = np.arange(len(drawn))
    of_rows = places[rows.codes]
    chosen = np.flatnonzero(of_rows >= 0)
    order = np.argsort(of_rows[chosen], kind="stable")
    chosen = chosen[order]
    return chosen, of_rows[chosen].astype(np.int64)


def _with_constant(rows: GroupedRows, chosen: np.ndarray, groups: np.ndarray) -> GroupedRows:
    """Add a constant to the sample, since skewed errors would give its scaled residuals a mean."""
    columns = np.column_stack([rows.nuisance[chosen], rows.tested[chosen]])
    constant = np.ones((len(chosen), 1))
    return GroupedRows(rows.y[chosen], constant, columns, groups, int(groups[-1]) + 1)


def _commonest(occasions: np.ndarray) -> np.ndarray:
    """Number the occasions that most rows share, in their order, and give the other rows -1."""
    counts = np.bincount(occasions[occasions >= 0])
    common = np.argsort(-counts, kind="stable")[: min((counts > 1).sum(), MOST_OCCASIONS)]
    numbers = np.full(len(counts) + 1, -1)
    numbers[np.sort(common)] = np.arange(len(common))
    return numbers[occasions]


def _gram(rows: np.ndarray) -> np.ndarray:
    """Give the rows' inner products.

    A small product avoids BLAS, whose threads would go on spinning while the priors are fitted.
    """
    return np.einsum("it,jt->ij", rows, rows) if len(rows) * rows.size < 2**23 else rows @ rows.T


def _between_groups(rows: np.ndarray) -> np.ndarray:
    """Give the inner products of the groups' rows, with zeros for a group with itself."""
    products = _gram(rows)
    np.fill_diagonal(products, 0)
    return products


def _sum_between(rows: np.ndarray) -> float:
    """Give the sum of `_between_groups`, without that matrix."""
    return float((rows.sum(0) ** 2).sum() - (rows**2).sum())


def _squares_between(vectors: np.ndarray) -> float:
    """Sum the squared inner products of different groups' vectors, which lie on the last axis."""
    flat = vectors.reshape(-1, vectors.shape[-1])
    everything = _gram(flat if len(flat) < flat.shape[1] else np.ascontiguousarray(flat.T))
    return float((everything**2).sum() - ((vectors @ vectors.mT) ** 2).sum())


def _chi_squared_tail(z: float, skewness: float) -> float:
    """Approximate the upper tail of a standardised sum with this skewness (Wilson and Hilferty)."""
    width = max(skewness, 1e-3) / 6
    normal = (math.cbrt(1 + 3 * width * z) - 1) / width + width
    return statistics.NormalDist().cdf(-normal)


def _without_skew(columns: np.ndarray, groups: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Take from the scaled residuals their part along the leverages, which skew gives a mean."""
    starts = np.searchsorted(groups, range(len(df)))
    basis, residuals = columns[:, :-1], columns[:, -1]

    def sums(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts)[groups]

    leverages = (basis**2).sum(1)
    along = leverages - (basis * sums(basis * leverages[:, None])).sum(1)
    along *= (df[groups] > 2) / np.sqrt(np.maximum(sums(along**2), 1e-12))
    left = residuals - along * sums(along * residuals)
    return left / np.sqrt(np.maximum(sums(left**2), 1e-12))


def _common_shock(residuals: np.ndarray, overlap: float) -> _Evidence:
    """Test the mean of the groups' inner products, against giving each group a random sign.

    That needs nothing of how a group's own errors vary or depend on one another.
    """
    total, variance = _sum_between(residuals), 2 * _squares_between(residuals[:, None])
    if not (total > LEAST_COMMON * overlap and variance > 1e-9):
        return NO_EVIDENCE
    z, skewness = total / math.sqrt(variance), 0.0
    if z > 2:  # The third cumulant is the costliest step, and a smaller z needs none.
        products = _between_groups(residuals)
        skewness = 8 * (_gram(products) * products).sum() / variance**1.5
    return _Evidence(_chi_squared_tail(z, skewness), total / overlap)


def _own_structure(scaled: np.ndarray, diagonals: np.ndarray, leverages: np.ndarray) -> float:
    """Find how much of the second statistic could come from independent groups.

    Their errors may be more variable on some occasions, which spills over to other occasions by way
    of the leverages. Or they may be autocorrelated, which shows at each distance between occasions.
    """
    width = scaled.shape[-1]
    spill = 1 / np.maximum(1 - leverages, 0.3) ** 2 - 1
    spectra = (abs(np.fft.rfft(scaled, 2 * width)) ** 2).sum(1)
    by_lag = np.fft.irfft(spectra)[:, 1:width] * np.sqrt(2 / np.arange(width - 1, 0, -1))
    return 1.5 * max(_sum_between(diagonals * np.sqrt(spill)), 0) + max(_sum_between(by_lag), 0)


def _either_sign(
    vectors: np.ndarray, present: np.ndarray, df: np.ndarray, overlaps: np.ndarray
) -> _Evidence:
    """Test whether groups agree on which pairs of occasions have residuals of the same sign.

    `vectors` has shape (groups, columns, occasions): a basis B of each design, and last the
    residuals e. Off its diagonal, ee' + BB'/df has mean 0 if the errors are independent. The
    statistic sums the inner products of these matrices between groups.
    """
    scaled = vectors.copy()
    scaled[:, :-1] /= np.sqrt(df)[:, None, None]
    squares = (scaled**2).sum(1)
    leverages = (vectors[:, :-1] ** 2).sum((0, 1)) / np.maximum(present.sum(0), 1)
    excess = _squares_between(scaled) - _sum_between(squares)
    unexplained = excess - _own_structure(scaled, squares - present / df[:, None], leverages)
    # Each pair's term is like a centred chi-squared on 1 degree of freedom, of this scale.
    lesser_df = np.minimum.outer(df, df)
    by_design = overlaps / lesser_df
    by_residuals = _between_groups(vectors[:, -1] ** 2)
    scales = np.maximum(by_design, by_residuals)
    variance = 4 * (scales**2).sum()
    if not (variance > 0 and unexplained > LEAST_EITHER_SIGN**2 * (overlaps**2).sum()):
        return NO_EVIDENCE
    # The sum is skewed both by having few pairs, and by each group's having few residuals.
    skewness = 32 * (scales**3).sum() / variance**1.5 + 4 / np.median(df)
    pvalue = _chi_squared_tail(unexplained / math.sqrt(variance), skewness)
    return _Evidence(pvalue, math.sqrt(excess / (overlaps**2).sum()))


def _evidence(
    occasions: np.ndarray, groups: np.ndarray, columns: np.ndarray
) -> tuple[_Evidence, _Evidence]:
    """Run both tests on one alignment. `columns` are the rows' `orthonormal_columns`."""
    occasions, sizes = _commonest(occasions), np.bincount(groups)
    if occasions.max() < 0:
        return NO_EVIDENCE, NO_EVIDENCE
    count, width, used = len(sizes), occasions.max() + 1, occasions >= 0
    cells = (groups * width + occasions)[used]

    def laid_out(values: np.ndarray, first: int) -> np.ndarray:
        """Give a row for each of the first groups, and a column for each occasion."""
        return np.bincount(cells, values[used], count * width).reshape(count, width)[:first]

    # The inner product of two of these is about the share of the two groups' rows that line up.
    even = laid_out(sizes[groups] ** -0.5, count)
    fewer = max(MOST_VECTORS // columns.shape[1], 2)
    vectors = np.stack([laid_out(column, fewer) for column in columns.T], axis=1)
    df = np.rint(sizes - np.bincount(groups, (columns[:, :-1] ** 2).sum(1)))
    present = laid_out(np.ones(len(groups)), fewer)
    return (
        _common_shock(laid_out(_without_skew(columns, groups, df), count), _sum_between(even)),
        _either_sign(vectors, present, np.maximum(df[:fewer], 1), _between_groups(even[:fewer])),
    )


def find_shared_noise(
    table: Table, design: Design, rows: GroupedRows, reduced: ScaledSummaries
) -> SharedNoise | None:
    """Check every way in which the rows line up, and report the strongest finding."""
    if np.count_nonzero(reduced.summaries.rss > 0) < 2:
        return None
    chosen, groups = _sample(rows, reduced)
    predictors = {
        variable.column
        for term in design.products
        for factor in term
        for variable in factor.variables.values()
    }
    candidates = table.at_rows(np.flatnonzero(design.kept)[chosen])
    alignments = find_alignments(candidates, predictors, groups, design.y[chosen])
    if not alignments:
        return None
    columns = orthonormal_columns(_with_constant(rows, chosen, groups))
    columns = columns[:, np.append(columns[:, :-1].any(0), [True])]
    first_level = FALSE_ALARM_IF_FEW if groups[-1] < FEW_GROUPS else FALSE_ALARM
    found = []
    for place, (name, occasions) in enumerate(alignments, 1):
        common, either = _evidence(occasions, groups, columns)
        is_common = common.pvalue < first_level / place**2
        is_either = either.pvalue < FALSE_ALARM / place**2
        if is_either and either.correlation > 2 * common.correlation:
            found.append(SharedNoise(name, min(float(either.correlation), 1.0), True))
        elif is_common or is_either:
            found.append(SharedNoise(name, min(float(common.correlation), 1.0), False))
    # Of those that are about as strong as any, the likeliest is named.
    strongest = max((each.correlation for each in found), default=0)
    return next((each for each in found if each.correlation >= 0.8 * strongest), None)
