"""Find groups that dominate the linking model's fit, and single wild values."""

from typing import NamedTuple

import numpy as np

from fabjax.core.variances.base import SmoothVarianceModel
from fabjax.design.build import Design
from fabjax.design.reduction import GroupedRows, orthonormal_columns
from fabjax.messages import listed
from fabjax.multigroup.likelihood import WhitenedGroups
from fabjax.multigroup.options import Estimation

MOST_SHARE = 0.1
"""If more than this share of the groups stand out, they are a part of the population."""
FAR = 20
"""A dominant group adds at least this many times as much to a variance as an average other one."""
FALSE_ALARM = 1e-4
"""A bound on the chance that a group is named in a table of normal data."""
WILD, GAP = 30, 5
"""A wild value is `WILD` times as far from the median as is usual, and `GAP` times the next one."""
MOST_CODES = 5
"""If more distinct values than this lie beyond the gap, they are a cluster and not a mistake."""
SHOWN = 3
"""A note points to at most this many rows."""


class Dominance(NamedTuple):
    groups: np.ndarray
    """The positions of the groups that dominate a fit, with the worst first."""
    by_variance: bool
    """Whether they dominate through their residuals, and not their coefficients."""


def _standing_out(squares: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Find the few groups without which the pooled mean square would be under half as large."""
    members = np.flatnonzero((df > 0) & np.isfinite(squares))
    mean_squares = squares[members] / df[members]
    order = members[np.argsort(-mean_squares)]
    most = min(max(int(MOST_SHARE * len(order)), SHOWN), (len(order) - 1) // 2)
    if most < 1:
        return order[:0]
    # The sums start from the smallest terms, which the largest would otherwise swamp.
    rest, rest_df = (np.cumsum(each[order][::-1])[::-1] for each in (squares, df))
    pooled, top = rest / rest_df, order[:most]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = squares[top] / df[top] / pooled[1 : most + 1]
    if not (ratio > FAR).any():
        return order[:0]
    from scipy import special  # The import waits until here, since few tables need it.

    chance = special.fdtrc(df[top], rest_df[1 : most + 1], ratio) * len(order)
    far = (ratio > FAR) & (chance < FALSE_ALARM) & (pooled[1 : most + 1] > 0)
    count = np.flatnonzero(far)[-1] + 1 if far.any() else 0
    return order[: count if pooled[0] > 2 * pooled[count] else 0]


def _departures(groups: WhitenedGroups, included: np.ndarray) -> np.ndarray:
    """Give each group's squared distance from the mean of the included ones, on a common scale."""
    weights = 1 / (1 + (groups.factor**2).sum((0, 1)) / np.maximum(groups.rank, 1))
    rows = (groups.features[:, None, None] * groups.factor.swapaxes(0, 1)).reshape(
        -1, *groups.effects.shape
    )
    flat, weighted = (each.reshape(len(rows), -1) for each in (rows, rows * (weights * included)))
    mean = np.linalg.lstsq(weighted @ flat.T, weighted @ groups.effects.ravel())[0]
    return weights * ((groups.effects - np.tensordot(mean, rows, 1)) ** 2).sum(0)


def find_dominance(groups: WhitenedGroups, how: Estimation) -> Dominance:
    """Find the groups that dominate the fit, through their residuals or their coefficients.

    A variance model that is fitted by likelihood allows for a noisy group, which then dominates
    nothing.
    """
    df = groups.n - groups.rank
    noisy = _standing_out(groups.rss, df)
    smooth = issubclass(how.variance_model or object, SmoothVarianceModel)
    if len(noisy) and not (how.estimator == "ml" and smooth):
        return Dominance(noisy, True)
    rank = np.where(np.isin(np.arange(len(df)), noisy), 0, groups.rank)
    # The mean is taken again without the suspects, who would drag it away from all the others.
    first = _departures(groups, rank > 0)
    suspects = np.argsort(-first)[: min(SHOWN, (np.count_nonzero(rank) - 1) // 4)]
    included = (rank > 0) & ~np.isin(np.arange(len(df)), suspects)
    if included.sum() <= 2 * len(groups.features):
        return Dominance(noisy[:0], False)
    return Dominance(_standing_out(_departures(groups, included), rank), False)


def _worst_row(design: Design, data: GroupedRows, group: int, by_variance: bool) -> int | None:
    """Find the row that explains most of a group's excess, or give None if no row does."""
    rows = np.flatnonzero(data.codes == group)
    if by_variance:
        own = GroupedRows(data.y[rows], data.tested[rows], data.nuisance[rows], 0 * rows, 1)
        columns = orthonormal_columns(own)
        basis, residuals = columns[:, :-1], columns[:, -1]
        # This share of the rss would go with each row.
        saved = residuals**2 / np.maximum(1 - (basis**2).sum(1), 1e-10)
        if len(rows) - basis.any(0).sum() > 1 and saved.max() > 0.8:
            return int(rows[saved.argmax()])
    distances = np.abs(design.y[rows] - np.median(design.y))
    stands_out = distances.max() > 5 * np.median(distances) or len(rows) < 3
    return int(rows[distances.argmax()]) if stands_out else None


def response_notes(
    design: Design,
    data: GroupedRows,
    found: Dominance,
    mixable: bool = False,
    remedies: bool = True,
) -> list[str]:
    """Name the dominant groups if there are any, and otherwise any wild values.

    With `mixable`, the note suggests a mixture. Without `remedies`, it suggests no option at all.
    """
    if not len(found.groups):
        return wild_response_notes(design)
    labels = [repr(str(label)) for label in design.labels[found.groups].tolist()]
    one = len(labels) == 1
    subject = f"Group {labels[0]} dominates" if one else f"Groups {listed(labels)} dominate"
    cause = "residuals" if found.by_variance else "coefficients"
    if not design.terms:  # Only a table of estimates has no terms.
        cause = "standard errors" if found.by_variance else "departures"
    places = []
    for label, group in zip(labels[:SHOWN], found.groups, strict=False):
        if (row := _worst_row(design, data, group, found.by_variance)) is not None:
            place = f"{design.locate(row)}{'' if one else f' (group {label})'}"
            places.append(f"{place}, where {design.response!r} is {design.y[row]:.7g}")
    advice = (
        f"Check {'; '.join(places)}. Correct a wrong value there, or declare it missing with --na."
        if places
        else "No one row is the cause, so check the units."
    )
    remedy = "variances='inverse-gamma' allows for a noisy group"
    remedy = remedy if found.by_variance else "hedge=0.1 limits the loss"
    if mixable:
        remedy = f"components='auto' fits a mixture that sets such groups apart, or {remedy}"
    if remedies:
        advice += f" If the data are right, {remedy}."
    return [
        f"{subject} the fit of the linking model: {'its' if one else 'their'} {cause} are far "
        f"larger than the rest, which costs the other groups' FAB tests power. {advice}"
    ]


def wild_response_notes(design: Design) -> list[str]:
    return _wild_notes(design, design.response, design.y)


def wild_term_notes(design: Design) -> list[str]:
    return [
        note
        for (term, own), product in zip(design.terms.items(), design.products, strict=True)
        if len(own) == len(product) == 1 and term not in design.coding.model.levels
        for note in _wild_notes(design, term, design.matrix[:, own[0]])
    ]


def _wild_notes(design: Design, name: str, values: np.ndarray) -> list[str]:
    if not len(rows := _wild_rows(values)):
        return []
    codes = design.codes[rows][:SHOWN]
    labels = [str(label) for label in design.labels[codes].tolist()]
    places = [
        f"{values[row]:.7g} in {design.locate(row)} (group {label!r})"
        for row, label in zip(rows, labels, strict=False)
    ]
    places += [f"as extreme in {len(rows) - SHOWN:,} more"] * (len(rows) > SHOWN)
    return [
        f"{name!r} is {listed(places)}, far beyond its other values. "
        + "Such a row dominates its group's fit. " * bool(design.terms)
        + "Correct a wrong value, or declare it missing with --na."
    ]


def _wild_rows(values: np.ndarray) -> np.ndarray:
    """Find the rows whose values lie beyond a wide gap, as codes like -999 do.

    A long tail has no such gap, so it is not reported.
    """
    sample, none = values[:: max(len(values) // 1000, 1)], np.zeros(0, int)
    centre = np.median(sample)
    if len(values) < 20 or (sample == centre).all():
        return none
    usual = np.median(np.abs(sample - centre)[sample != centre])
    if max(values.max() - centre, centre - values.min()) / WILD <= usual:
        return none
    distances = np.abs(values - centre)
    top = np.sort(distances)[int((1 - 2 * MOST_SHARE) * len(values)) - 1 :]
    beyond = top[1:][(top[1:] / GAP > top[:-1]) & (top[1:] / WILD > usual)]
    rows = np.flatnonzero(distances >= beyond[0]) if len(beyond) else none
    return rows if len(np.unique(values[rows])) <= MOST_CODES else none
