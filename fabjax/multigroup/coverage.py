"""This module tells whether the groups outside a fold determine the prior means inside it.

They do not if a group has a factor level, in the model or the covariates, that no group outside its
fold has.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fabjax.core.numerics import matrices
from fabjax.multigroup.likelihood import WhitenedGroups
from fabjax.tree_utils import namespace

ROUNDING = {"float64": (1e-10, 1e-11, 1e-8), "float32": (1e-5, 3e-5, 1e-3)}
"""These are three shares below which information counts as none.

The first is a share of the largest information in any direction. The second is the share of a
direction's information that lies outside the fold. The third is the share of a group's own
information that lies in directions which only its fold informs.
"""


def determined(groups: WhitenedGroups, folds: Any, count: int) -> Any:
    """Tell for each group whether the other folds determine the mean of all that it tests.

    `folds` holds each group's fold, and there are `count` folds. The arrays may be NumPy or JAX.
    """
    xp = namespace(groups)
    eigh: Any = np.linalg.eigh if xp is np else matrices.eigh
    factor, features = groups.factor.transpose(2, 0, 1), groups.features.T
    if xp is not np:
        factor, features = jax.lax.stop_gradient((factor, features))
    unseen, outside, own_share = ROUNDING[factor.dtype.name]
    rows = (features[:, None, :, None] * factor[:, :, None]).reshape(*factor.shape[:2], -1)
    flat = rows.reshape(-1, rows.shape[2])
    values, vectors = eigh(flat.T @ flat)
    seen = values > unseen * values[-1]
    flat = flat @ xp.where(seen, vectors / xp.sqrt(xp.where(seen, values, 1)), 0)
    rows = flat.reshape(rows.shape)
    leverage = (rows**2).sum((1, 2))
    by_fold = xp.bincount(folds, leverage, **{"minlength" if xp is np else "length": count})
    # A fold holds all the information on some direction only if its leverage is at least 1.
    suspects, order = (by_fold > 0.999).sum(), xp.argsort(-by_fold)

    def examine(place: Any, found: Any) -> Any:
        inside = folds == order[place]
        own = rows[inside] if xp is np else jnp.where(inside[:, None, None], rows, 0)
        shares, vectors = eigh(xp.tensordot(own, own, ((0, 1), (0, 1))))
        alone = xp.where(shares > 1 - outside, (flat @ vectors) ** 2, 0)
        return found & ~(inside & (alone.reshape(len(rows), -1).sum(1) > own_share * leverage))

    found = xp.ones(len(rows), bool)
    if xp is np:
        return functools.reduce(lambda found, j: examine(j, found), range(suspects), found)
    return jax.lax.fori_loop(0 * suspects, suspects, examine, found)
