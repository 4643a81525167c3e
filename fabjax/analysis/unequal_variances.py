"""This module compares groups whose error variances plainly differ, by Welch's test.

The F-test and FAB pool the compared groups' variances, and reject far too often if a small group is
the noisier one. Johansen (1980) extended Welch's test to any linear hypothesis.
"""

import numpy as np

from fabjax.analysis.one_regression import SingleTest
from fabjax.design.reduction import GroupedRows, orthonormal_columns, reduce_groups

FALSE_ALARM = 0.01
"""Bartlett's test has this level. A false alarm costs the comparison its prior."""


def _variances_differ(variances: np.ndarray, df: np.ndarray) -> bool:
    from scipy import special  # The import waits until here, since only comparisons need it.

    others = len(df) - 1
    statistic = df @ np.log(np.average(variances, weights=df) / variances)
    correction = 1 + ((1 / df).sum() - 1 / df.sum()) / (3 * others)
    return bool(special.chdtrc(others, statistic / correction) < FALSE_ALARM)


def welch_test(stacked: GroupedRows, members: np.ndarray) -> SingleTest | None:
    """Give Welch's test as both tests if the groups' variances differ, and otherwise None.

    `stacked` is the groups' one regression, and `members` numbers each row's group from 0.
    """
    from scipy import special

    columns = orthonormal_columns(stacked)
    leverages = (columns[:, :-1] ** 2).sum(1)
    df = np.rint(np.bincount(members, 1 - leverages))
    variances = np.bincount(members, columns[:, -1] ** 2) / np.maximum(df, 1)
    estimable = (df > 0).all() and (variances > 1e-24).all()
    if not (estimable and _variances_differ(variances, df)):
        return None
    weights = variances[members, None] ** -0.5
    even = stacked._replace(
        y=stacked.y * weights[:, 0], tested=stacked.tested * weights,
        nuisance=stacked.nuisance * weights, nudges=None,
    )  # fmt: skip
    summaries = reduce_groups(even).summaries
    if not (rank := int(summaries.rank[0])):
        return None
    wald = (summaries.effects**2).sum() / summaries.rss[0] * df.sum()
    # A group's error counts by the share of the tested directions that lies in its rows.
    basis = orthonormal_columns(even)[:, stacked.nuisance.shape[1] : -1]
    shares = (basis[members == k].T @ basis[members == k] for k in range(len(df)))
    doubt = np.array([np.trace(each) ** 2 + (each**2).sum() for each in shares]) @ (0.5 / df)
    f, resid = wald / (rank + 2 * doubt - 6 * doubt / (rank + 2)), rank * (rank + 2) / (3 * doubt)
    p = float(special.fdtrc(rank, resid, f))
    status = "unequal variances: Welch's test used"
    return SingleTest(float(f), p, 0.0, float(f), p, np.nan, rank, float(resid), status)
