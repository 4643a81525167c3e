"""Checks of the arguments of the functions of many groups."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fabjax.core.checks import (
    as_numbers,
    check_alpha,
    check_where,
    in_common_dtype,
    warn_of_lost_rank,
)
from fabjax.core.priors.checks import check_prior
from fabjax.core.priors.normal import AnyPrior
from fabjax.core.summaries import Residuals, Summaries, unmoderated
from fabjax.errors import InputError, check_whole
from fabjax.tree_utils import Tree, choose, is_concrete, namespace


def _columns(name: str, values: object, shape: tuple[int, ...]) -> Any:
    """Check that `values` holds a matrix for each group, or one that the groups share."""
    array = as_numbers(name, values)
    shared = array.shape[:-1] == shape[-1:] and array.shape != shape
    if not (shared or array.shape[:-1] == shape):
        raise InputError(
            f"y has shape {shape}, so {name} needs shape ({', '.join(map(str, shape))}, columns), "
            f"not {array.shape}."
        )
    return array


def check_rows(y: Any, X: Any, where: Any, nuisance: Any) -> tuple[Any, ...]:
    """Check y, X, where and nuisance, and give each with all of y's leading axes."""
    y = as_numbers("y", y)
    design = _columns("X", X, y.shape) if y.ndim else y
    if not y.ndim or 0 in design.shape or not y.size:
        raise InputError(f"y and X need rows and columns, not shapes {y.shape} and {np.shape(X)}.")
    others = None if nuisance is None else _columns("nuisance", nuisance, y.shape)
    present = check_where(where, rows_only=False)
    if present is not None:
        if present.shape not in (y.shape, y.shape[-1:]):
            raise InputError(f"where has shape {present.shape}, but y has shape {y.shape}.")
        present = namespace(present).broadcast_to(present, y.shape)
    given = [matrix for matrix in (others, design) if matrix is not None]
    (y, design), others = in_common_dtype((y, design), others)
    if y.dtype == jnp.float32 and namespace(given) is np and is_concrete(present):
        columns = np.concatenate([np.broadcast_to(m, y.shape + m.shape[-1:]) for m in given], -1)
        warn_of_lost_rank(choose(True if present is None else np.array(present), columns, 0), y)
    design, others = jax.tree.map(
        lambda matrix: jnp.broadcast_to(matrix, y.shape + matrix.shape[-1:]), (design, others)
    )
    return y, design, present, others


def check_summaries(summaries: object) -> tuple[int, ...]:
    """Check that all the fields describe the same groups, and give their leading shape."""
    if not isinstance(summaries, Summaries):
        raise InputError(
            "summaries must come from summarise, or be a result's summaries, not a "
            f"{type(summaries).__name__}."
        )
    fields = summaries.factor, summaries.effects, summaries.rss, summaries.n, summaries.rank
    shapes = [np.shape(field) for field in fields]
    of_factor, of_effects, leading, of_n, of_rank = shapes
    if [of_factor[:-2], of_effects[:-1], of_n, of_rank] != [leading] * 4 or 0 in leading:
        raise InputError(f"The summaries must all be of the same groups, not of shapes {shapes}.")
    return leading


def check_one_table(summaries: object, function: str) -> int:
    """Check that the summaries are of the groups of one table, and give their number."""
    if len(leading := check_summaries(summaries)) != 1:
        raise InputError(
            f"{function} needs the groups on one axis, and these summaries have {leading}. "
            "For several tables, use jax.vmap."
        )
    return leading[0]


def check_one_alpha(alpha: Any) -> Any:
    if np.ndim(alpha):
        raise InputError("alpha must be one number. For several, use jax.vmap.")
    return check_alpha(alpha)


def check_batch_size(batch_size: int | None) -> int | None:
    if batch_size is not None:
        check_whole("batch_size", batch_size, 1)
    return batch_size and int(batch_size)


def in_dtype_of(summaries: Summaries, rest: Any) -> tuple[Summaries, Any]:
    """Cast the summaries and `rest` to the summaries' float type.

    `n` stays a float if it is one, as degrees of freedom need not be whole.
    """
    floats = summaries.factor, summaries.effects, summaries.rss, summaries.known
    (factor, effects, rss, known), rest = in_common_dtype(floats, rest)
    whole = not jnp.issubdtype(jnp.result_type(summaries.n), jnp.floating)
    n = jnp.asarray(summaries.n, jnp.int32 if whole else rss.dtype)
    rank, rows = jnp.asarray(summaries.rank, jnp.int32), jax.tree.map(jnp.asarray, summaries.rows)
    moderated = Summaries(factor, effects, rss, n, rank, rows, known)
    if summaries.own is None:
        return moderated, rest
    own = in_dtype_of(unmoderated(summaries), ())[0]
    return moderated._replace(own=Residuals(own.rss, own.n)), rest


def check_estimates(estimates: Any, covs: Any, df: object, size: object) -> tuple[Any, ...]:
    """Give the estimates and covs, and `df` and `size` if there is a `df`, after checking them.

    Each comes back with all of the estimates' leading axes.
    """
    estimates, covs = as_numbers("estimates", estimates), as_numbers("covs", covs)
    shape = estimates.shape
    if not shape or 0 in shape or covs.shape not in (shape + shape[-1:], shape[-1:] * 2):
        raise InputError(
            f"estimates and covs need shapes (..., p) and (..., p, p), not {shape} and "
            f"{covs.shape}. One coefficient needs those axes too, as in estimates[:, None]."
        )
    if df is None and size is not None:
        raise InputError("size needs df. Without df the covs are taken as known.")
    if df is not None and shape[-1] > 1:
        raise InputError(f"df is for one coefficient, and these estimates have {shape[-1]}.")
    counts = []
    for name, given in () if df is None else (("df", df), ("size", 1 if size is None else size)):
        counts.append(as_numbers(name, given))
        if counts[-1].shape not in ((), shape[:-1]):
            raise InputError(f"{name} needs shape () or {shape[:-1]}, not {counts[-1].shape}.")
    (estimates, covs), counts = in_common_dtype((estimates, covs), counts)
    counts = [jnp.broadcast_to(count, shape[:-1]) for count in counts]
    return estimates, jnp.broadcast_to(covs, shape + shape[-1:]), *counts


def on_one_axis(function: Callable[..., Tree], leading: tuple[int, ...], *stacks: object) -> Tree:
    """Call a function of stacked groups, when the groups have any `leading` shape."""
    count, axes = math.prod(leading), len(leading)
    found = function(*jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[axes:]), stacks))
    return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), found)


def check_groups(summaries: Summaries, priors: object) -> tuple[Summaries, AnyPrior]:
    """Check summaries and priors, and give both the same leading axes and the same float type."""
    leading, size = check_summaries(summaries), summaries.factor.shape[-1]
    because = f"the summaries are of {size} tested coefficients"
    return in_dtype_of(summaries, check_prior(priors, size, leading, because))


def check_covariates(covariates: object, groups: int) -> Any:
    if covariates is None:
        return None
    array = as_numbers("covariates", covariates)
    if array.ndim not in (1, 2) or len(array) != groups:
        raise InputError(f"covariates needs a row for each of {groups} groups, not {array.shape}.")
    return array if array.ndim == 2 else array[:, None]
