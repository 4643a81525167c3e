"""This module cuts a large mixture's score to fewer components, for steps that need only some."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.score.height import Score
from fabjax.core.score.weights import has_weight
from fabjax.core.variances.base import PRIOR_NODES
from fabjax.tree_utils import take

FEW_PAIRS = 4
"""A fitted mixture has room for many components, and mostly uses no more than so many pairs."""
ROUGH_NODES = slice(4, 46, 3)
"""These are the nodes of a variance model that `thinned` keeps."""


class Pairs(NamedTuple):
    """This is a large mixture, cut to a few pairs of its components."""

    score: Score
    enough: Array
    """This tells whether those pairs hold all the mixture's weight."""
    whole: Score
    places: Array
    """These are the positions of their components among those of the whole score."""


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


def _picked(score: Score, index: Any, gain: Any, parts: tuple[int, ...]) -> Score:
    """Give the score on these components, with `gain` added to their log weights."""
    fields = (score.predictive, score.precision, score.shrinkage, score.pull, score.offset)
    predictive, precision, shrinkage, pull, offset = take(fields, (..., index))
    return dataclasses.replace(
        score, predictive=dataclasses.replace(predictive, parts=parts), precision=precision,
        shrinkage=shrinkage, pull=pull, offset=offset + gain,
        unweighted_offset=score.unweighted_offset[index] + gain,
    )  # fmt: skip
