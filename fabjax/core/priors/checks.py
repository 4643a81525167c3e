"""This module checks a prior, or one for each group. Shapes are checked even when traced."""

import functools
import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from fabjax.core.checks import as_numbers, check_numbers, in_common_dtype, is_concrete
from fabjax.core.priors.gaussian import is_indefinite, slack
from fabjax.core.priors.normal import AnyPrior, Mixture, Prior, normal_parts, variance_nodes
from fabjax.core.variances import VarianceModel
from fabjax.core.variances.base import is_built_in
from fabjax.errors import InputError
from fabjax.tree_utils import all_finite, choose, namespace, take

Results = TypeVar("Results")


class _Wanted(NamedTuple):
    """This describes the shapes that a prior must have."""

    columns: int
    groups: tuple[int, ...]
    """This is the leading shape of the groups, if each may have its own numbers."""
    because: str
    """This tells the user why so many columns are needed."""


def _field(name: str, values: Any, shape: tuple[int, ...], wanted: _Wanted, complaint: str) -> Any:
    """Check that an array has this shape, or is a stack of such arrays with one for each group.

    In a stack, NaN stands for a group that has no prior.
    """
    given = as_numbers(name, values).shape
    count = given[: max(len(given) - len(shape), 0)]
    if wanted.groups and count and given[len(count) :] == shape:
        if count not in (wanted.groups, (1,)):
            found, needed = (" by ".join(map(str, each)) for each in (count, wanted.groups))
            raise InputError(
                f"{name} has shape {given}, so there are {found} priors for {needed} groups. "
                "Give one for all, or one for each."
            )
        if is_concrete(values) and np.isinf(np.asarray(values, float)).any():
            raise InputError(f"{name} has an infinite value.")
        return as_numbers(name, values)
    values = check_numbers(name, values)
    if given != shape and not (shape and math.prod(shape) == math.prod(given) == 1):
        raise InputError(f"{name} has shape {given}, but {complaint}.")
    return values if given == shape else np.reshape(values, shape)


def _refuse(faulty: Any, message: str) -> None:
    if np.any(faulty):
        place = ", ".join(map(str, np.argwhere(faulty)[0])) if np.ndim(faulty) else ""
        raise InputError(f"{message}{place and f' (at position {place} of the groups)'}.")


def _broadcast(values: Any, ndim: int, wanted: _Wanted) -> Any:
    """Give an array the groups' leading shape, in front of its own `ndim` axes."""
    shape = wanted.groups + np.shape(values)[np.ndim(values) - ndim :]
    return namespace(values).broadcast_to(values, shape) if wanted.groups else values


def _each_model(stacked: VarianceModel) -> list[VarianceModel]:
    """List the models in a stack of the user's own, apart from those that are traced or NaN."""
    if not is_concrete(stacked):
        return []
    stacked, ndim = jax.tree.map(np.asarray, stacked), stacked.parameter_ndim
    shape = np.broadcast_shapes(*(x.shape[: x.ndim - ndim] for x in jax.tree.leaves(stacked)))
    stacked = jax.tree.map(lambda x: np.broadcast_to(x, shape + x.shape[x.ndim - ndim :]), stacked)
    return list(filter(all_finite, (take(stacked, index) for index in np.ndindex(shape))))


def _variance(variance: Any, wanted: _Wanted) -> Any:
    if not isinstance(variance, VarianceModel):
        rule = "must be one positive number or a model"
        variance = _field("The variance", variance, (), wanted, rule)
        if is_concrete(variance):
            _refuse(np.asarray(variance) <= 0, f"The variance {rule}")
        return _broadcast(variance, 0, wanted)
    name, ndim = type(variance).__name__, variance.parameter_ndim

    def checked(leaf: Any) -> Any:
        shape = np.shape(leaf)[np.ndim(leaf) - ndim :]
        return _field(name, leaf, shape, wanted, "needs one set of parameters")

    def least(leaf: Any) -> np.ndarray:
        """Give a parameter's least value over the groups, since every limit is a lower one."""
        values = np.asarray(leaf, float) if is_concrete(leaf) else np.ones(np.shape(leaf))
        return np.nan_to_num(values, nan=1).min(tuple(range(values.ndim - ndim)))

    variance = jax.tree.map(checked, variance)
    built_in = is_built_in(type(variance))
    models = [jax.tree.map(least, variance)] if built_in else _each_model(variance)
    if problem := next(filter(None, (model.problem() for model in models)), None):
        raise InputError(f"{problem}.")
    return jax.tree.map(lambda leaf: _broadcast(leaf, ndim, wanted), variance)


def _cov(values: Any, wanted: _Wanted) -> Any:
    cov = _field("The prior's cov", values, (wanted.columns,) * 2, wanted, wanted.because)
    if is_concrete(cov):
        matrix = np.asarray(cov, float)
        matrix = np.where(np.isnan(matrix).any((-2, -1), keepdims=True), 0, matrix)
        # The checks are made on correlations, so that the columns' units do not matter.
        diagonal = np.abs(np.einsum("...ii->...i", matrix))
        largest = diagonal.max(-1, keepdims=True)
        sd = np.sqrt(np.maximum(diagonal, 1e-30 * largest) + (largest == 0))
        matrix = matrix / sd[..., None] / sd[..., None, :]
        _refuse(np.abs(matrix - matrix.mT).max((-2, -1)) > 1e-3, "The prior's cov is not symmetric")
        negative = np.linalg.eigvalsh(matrix + matrix.mT)[..., 0] < -2 * slack(cov)
        _refuse(negative, "The prior's cov is not positive semi-definite")
    return _broadcast(cov, 2, wanted)


def _weights(values: Any, count: int, wanted: _Wanted) -> Any:
    complaint = "a mixture needs one weight for each of its priors"
    weights = _field("weights", values, (count,), wanted, complaint)
    if is_concrete(weights):
        shares = np.asarray(weights)
        faulty = (shares < 0).any(-1) | ~shares.any(-1)
        _refuse(faulty, "A mixture's weights must not be negative, nor all 0")
    return _broadcast(weights, 1, wanted)


def check_prior(
    prior: Any, columns: int, groups: tuple[int, ...] = (), because: str | None = None
) -> AnyPrior:
    """Check a prior of `columns` coefficients, and give it with arrays of the full shapes.

    With `groups`, each array may be shared or stacked, and all come back stacked.
    """
    wanted = _Wanted(columns, groups, because or f"X has {columns} columns")
    if isinstance(prior, Mixture):
        weights = _weights(prior.weights, len(prior.priors), wanted)
        parts = tuple(check_prior(part, columns, groups, because) for part in prior.priors)
        return Mixture(parts, weights)
    if not isinstance(prior, Prior):
        hint = " Stack their arrays in one Prior." if isinstance(prior, list | tuple) else ""
        raise InputError(
            f"The prior must be a Prior or a Mixture, not {type(prior).__name__}.{hint}"
        )
    mean = _field("The prior's mean", prior.mean, (columns,), wanted, wanted.because)
    return Prior(
        _broadcast(mean, 1, wanted), _cov(prior.cov, wanted), _variance(prior.variance, wanted)
    )


def check_alone(prior: Any) -> AnyPrior:
    """Check a prior that comes without data, so that its own arrays say what shapes it has."""
    if not isinstance(prior, Prior | Mixture):
        return check_prior(prior, 0)
    if isinstance(prior, Mixture):
        parts = tuple(map(check_alone, prior.priors))
        weights = as_numbers("weights", prior.weights)
        wanted = _Wanted(0, weights.shape[:-1], "")
        return Mixture(parts, _weights(weights, len(parts), wanted))
    mean, cov = as_numbers("mean", prior.mean), as_numbers("cov", prior.cov)
    size, ndim = (mean.shape or (1,))[-1], getattr(prior.variance, "parameter_ndim", 0)
    shapes = [np.shape(leaf)[: np.ndim(leaf) - ndim] for leaf in jax.tree.leaves(prior.variance)]
    leading = max([mean.shape[:-1], cov.shape[:-2], *shapes], key=lambda s: (len(s), math.prod(s)))
    return check_prior(prior, size, leading, f"its mean has {size} coefficients")


def nan_if_improper(results: Results, *priors: AnyPrior) -> Results:
    """Make the results and their derivatives NaN where a traced cov or weight is negative.

    Outside a trace `check_prior` refuses such a prior. The priors are as the user gave them, and
    have passed that check.
    """
    for prior in priors:
        if isinstance(prior, Mixture):
            results = nan_if_improper(results, *prior.priors)
            if is_concrete(prior.weights):
                continue
            faulty = (jnp.atleast_1d(prior.weights) < 0).any(-1)
        elif is_concrete(prior.cov):
            continue
        else:
            faulty = is_indefinite(jnp.atleast_2d(in_common_dtype(prior.cov, ())[0]))
        results = jax.tree.map(functools.partial(_spoilt, faulty), results)
    return results


def _spoilt(faulty: Any, values: Any) -> Any:
    return values * choose(
        faulty.reshape(()) if faulty.size == 1 else faulty, jnp.full_like(values, jnp.nan), 1
    )


def is_proper(priors: AnyPrior) -> Any:
    """Tell whether each of some stacked priors has valid values. They may be traced."""
    priors = jax.lax.stop_gradient(priors)
    proper = all_finite(priors, 1)
    for share, part in normal_parts(priors):
        variances, log_weights = jax.vmap(variance_nodes)(part.variance)
        proper &= (share >= 0) & ~is_indefinite(jnp.asarray(part.cov))
        proper &= ((variances > 0) & (log_weights < jnp.inf)).all(1)
    return proper
