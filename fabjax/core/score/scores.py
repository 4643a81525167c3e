"""A score is one group's test statistic, as a function on the unit ball.

For each component of the predictive, with M = (I + cov)^-1, N = I - M and b = M mean, at the point
u = z / |y|,

    a = u'Mu + (1 - |u|^2) = 1 - u'Nu,    r = u'b / sqrt(a),
    log LR = h(r) - h(0) - (n/2) log a + (log det M - mean'b) / 2.

Here scores are made, and cut to fewer components or coordinates. `height.py` evaluates them.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.numerics.elementary import cut_or_padded
from fabjax.core.numerics.expansion import correction
from fabjax.core.score.predictive import Predictive, natural_form
from fabjax.core.score.statistics import STATISTICS
from fabjax.core.score.weights import LOG_ZERO, has_weight
from fabjax.core.variances.base import PRIOR_NODES
from fabjax.tree_utils import choose, take
from fabjax.type_hints import NumPyOrJax

ROUND_SLACK = {"float64": 1e-11, "float32": 1e-5}
"""Only rounding of this relative size keeps a g-prior's cov from being a multiple of I."""
SMOOTH_DF = 3
"""With fewer residual degrees of freedom, the density of u does not vanish at the sphere."""
FEW_PAIRS = 4
"""A fitted mixture has room for many components, and mostly uses no more than so many pairs."""
ROUGH_NODES = slice(4, 46, 3)
"""The nodes of a variance model that `thinned` keeps."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Score:
    """One group's statistic, less the constant `level`. Under FAB their sum is log LR."""

    predictive: Predictive
    precision: Array  # M, of shape (k, k, components).
    shrinkage: Array  # N, of the same shape.
    pull: Array  # B, of shape (k, components).
    offset: Array  # Each component's constant, less `level`. Their exponentials sum to 1.
    unweighted_offset: Array  # What `offset` would be at the same `level` if its weight were 1.
    level: Array
    n: Array
    rank: Array
    coefficients: Array  # The coefficients of the expansion of h at this n, from `correction`.
    statistic: str = dataclasses.field(metadata={"static": True})
    least_df: int = dataclasses.field(default=0, metadata={"static": True})
    """The shapes show that n - rank is at least this, so nothing is compiled for fewer."""

    @property
    def residual_df(self) -> Array:
        return self.n - self.rank

    @property
    def has_residuals(self) -> bool:
        return self.least_df > 0

    @property
    def used(self) -> Array:
        """Mark the coordinates within the rank."""
        return jnp.arange(len(self.pull), dtype=self.rank.dtype) < self.rank


def _normalised(log_weight: Array, exponent: Array) -> dict:
    """Give the fields of a `Score` that depend on the components' weights."""
    offset = log_weight - exponent
    level = offset.max()
    offset = offset - level
    if len(offset) > 1:
        excess = jnp.log(jnp.exp(offset).sum())
        offset, level = offset - excess, level + excess
    return {"offset": offset, "unweighted_offset": -exponent - level, "level": level}


def make_score(predictive: Predictive, n: Array, rank: Array, statistic: str = "fab") -> Score:
    predictive = STATISTICS[statistic].aim(predictive, rank)
    precision, shrinkage, pull, exponent = natural_form(predictive.mean, predictive.cov)
    n, rank = (count.astype(pull.dtype) for count in (jnp.maximum(n, 1), rank))
    return Score(
        predictive, precision, shrinkage, pull, **_normalised(predictive.log_weight, exponent),
        n=n, rank=rank, coefficients=correction(n), statistic=statistic,
    )  # fmt: skip


def _round_components(score: Score, slack: float) -> Array:
    """Tell for each component whether its term depends on |u| alone."""
    used, cov = score.used, score.predictive.cov
    uneven = jnp.abs(cov - jnp.where(jnp.diag(used)[:, :, None], cov[0, 0], 0)) > slack * cov[0, 0]
    return ~(uneven.any(0) | (score.pull != 0)).any(0)


def is_round(score: Score, slack: float) -> Array:
    """Tell whether the score depends on |u| alone.

    Each cov may differ from a multiple of I by the share `slack` of its first entry.
    """
    return (_round_components(score, slack) | ~has_weight(score.offset)).all()


def without_constants(score: Score) -> tuple[Score, Array]:
    """Drop the components whose ratio is 1 everywhere. Give the new score, and their weight.

    With no residual degrees of freedom, a hedge and the null are such components. They change no
    p-value, and the other components could be lost in the rounding of a sum with them.
    """
    predictive = score.predictive
    if len(predictive.parts) == 1 or score.has_residuals:
        return score, jnp.zeros_like(score.level)
    even = _round_components(lax.stop_gradient(score), ROUND_SLACK[score.n.dtype.name])
    dropped = even & (score.residual_df == 0) & (~even & has_weight(score.offset)).any()
    log_weight = jnp.where(dropped, LOG_ZERO, predictive.log_weight)
    remaining = dataclasses.replace(
        predictive, log_weight=log_weight, onset=jnp.where(dropped, 0, predictive.onset)
    )
    fields = _normalised(log_weight, -score.unweighted_offset - score.level)
    fields = choose(dropped.any(), fields, {name: getattr(score, name) for name in fields})
    weight = jnp.where(dropped, predictive.weight, 0).sum()
    return dataclasses.replace(score, predictive=remaining, **fields), weight


def fixed_counts(score: Score) -> Score:
    """Give the score with no derivative in n and the rank, which a rule would have to carry."""
    n, rank, coefficients = lax.stop_gradient((score.n, score.rank, score.coefficients))
    return dataclasses.replace(score, n=n, rank=rank, coefficients=coefficients)


def resized(score: Score, size: int) -> Score:
    """Cut or pad one score, or stacked ones, to `size` coordinates.

    The coordinates beyond the rank are all zero.
    """
    axis = score.pull.ndim - 2
    mean, pull = (cut_or_padded(each, size, axis) for each in (score.predictive.mean, score.pull))
    cov, precision, shrinkage = (
        cut_or_padded(each, size, axis, axis + 1)
        for each in (score.predictive.cov, score.precision, score.shrinkage)
    )
    predictive = dataclasses.replace(score.predictive, mean=mean, cov=cov)
    return dataclasses.replace(
        score, predictive=predictive, precision=precision, shrinkage=shrinkage, pull=pull
    )


class Pairs(NamedTuple):
    """A large mixture, cut to a few pairs of its components."""

    score: Score
    enough: Array  # Whether those pairs hold all the mixture's weight.
    whole: Score
    places: Array  # The positions of their components among those of the whole score.


def in_pairs(score: Score) -> Pairs | None:
    """Cut the score to FEW_PAIRS pairs of components, taking first those that have weight.

    The result is None for a mixture that is small already.
    """
    sizes, dtype, count = score.predictive.parts, score.offset.dtype, FEW_PAIRS
    if len(sizes) <= count or sum(sizes) <= 4 * count:
        return None
    ends = np.cumsum(sizes)
    pairs = [
        (j, min(j + 1, end - 1))
        for size, end in zip(sizes, ends, strict=True)
        for j in range(end - size, end, 2)
    ]
    places = np.array(pairs, np.int32)
    used = has_weight(score.offset[places]).any(1)
    picked = jnp.asarray(places)[jnp.argsort(~used)[:count]]
    # A pair that repeats its one component shares that one's weight.
    halved = jnp.repeat(picked[:, 0] == picked[:, 1], 2).astype(dtype) * math.log(2)
    fewer = _picked(score, picked.ravel(), -halved, (2,) * count)
    return Pairs(fewer, used.sum() <= count, score, picked.ravel())


def thinned(score: Score) -> tuple[Score, np.ndarray] | None:
    """Give nearly the same score on a few nodes of each smooth variance model, and their places."""
    sizes = score.predictive.parts
    if PRIOR_NODES not in sizes:
        return None
    whole = np.split(np.arange(sum(sizes), dtype=np.int32), np.cumsum(sizes)[:-1])
    retained = [each[ROUGH_NODES] if len(each) == PRIOR_NODES else each for each in whole]
    parts = tuple(map(len, retained))
    sums = np.array([np.isin(np.arange(sum(sizes)), each) for each in whole + retained])
    before, after = jax.nn.logsumexp(jnp.where(sums, score.offset, -jnp.inf), 1).reshape(2, -1)
    gain = (before - after)[np.repeat(np.arange(len(parts), dtype=np.int32), parts)]
    return _picked(score, np.concatenate(retained), gain, parts), np.concatenate(retained)


def _picked(score: Score, index: NumPyOrJax, gain: Array, parts: tuple[int, ...]) -> Score:
    """Give the score on these components, with `gain` added to their log weights."""
    fields = (score.predictive, score.precision, score.shrinkage, score.pull, score.offset)
    predictive, precision, shrinkage, pull, offset = take(fields, (..., index))
    return dataclasses.replace(
        score, predictive=dataclasses.replace(predictive, parts=parts), precision=precision,
        shrinkage=shrinkage, pull=pull, offset=offset + gain,
        unweighted_offset=score.unweighted_offset[index] + gain,
    )  # fmt: skip
