"""The check of a prior, or of one for each group. Shapes are checked even when traced."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.checks import as_numbers, check_numbers, in_common_dtype
from fabjax.core.priors.gaussian import check_cov, check_weights, is_indefinite, refuse
from fabjax.core.priors.normal import AnyPrior, Mixture, Prior, normal_parts, variance_nodes
from fabjax.core.variances import VarianceLike, VarianceModel
from fabjax.core.variances.base import is_built_in
from fabjax.errors import InputError
from fabjax.tree_utils import Tree, all_finite, choose, is_concrete, namespace, take
from fabjax.type_hints import Numbers, NumPyOrJax


class _Wanted(NamedTuple):
    """The shapes that a prior must have."""

    columns: int
    groups: tuple[int, ...]  # The leading shape of the groups, if each may have its own numbers.
    because: str  # Tells the user why so many columns are needed.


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


def _broadcast(values: NumPyOrJax, ndim: int, wanted: _Wanted) -> NumPyOrJax:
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


def _variance(variance: VarianceLike, wanted: _Wanted) -> VarianceLike:
    if not isinstance(variance, VarianceModel):
        rule = "must be one positive number or a model"
        variance = _field("The variance", variance, (), wanted, rule)
        if is_concrete(variance):
            refuse(np.asarray(variance) <= 0, f"The variance {rule}")
        return _broadcast(variance, 0, wanted)
    name, ndim = type(variance).__name__, variance.parameter_ndim

    def checked(leaf: NumPyOrJax) -> NumPyOrJax:
        shape = np.shape(leaf)[np.ndim(leaf) - ndim :]
        return _field(name, leaf, shape, wanted, "needs one set of parameters")

    def least(leaf: NumPyOrJax) -> np.ndarray:
        """Give a parameter's least value over the groups, since every limit is a lower one."""
        values = np.asarray(leaf, float) if is_concrete(leaf) else np.ones(np.shape(leaf))
        return np.nan_to_num(values, nan=1).min(tuple(range(values.ndim - ndim)))

    variance = jax.tree.map(checked, variance)
    built_in = is_built_in(type(variance))
    models = [jax.tree.map(least, variance)] if built_in else _each_model(variance)
    if problem := next(filter(None, (model.problem() for model in models)), None):
        raise InputError(f"{problem}.")
    return jax.tree.map(lambda leaf: _broadcast(leaf, ndim, wanted), variance)


def _weights(values: Numbers, count: int, wanted: _Wanted) -> NumPyOrJax:
    complaint = "a mixture needs one weight for each of its priors"
    weights = _field("weights", values, (count,), wanted, complaint)
    check_weights(weights)
    return _broadcast(weights, 1, wanted)


def check_prior(
    prior: object, columns: int, groups: tuple[int, ...] = (), because: str | None = None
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
    cov = _field("The prior's cov", prior.cov, (columns, columns), wanted, wanted.because)
    check_cov(cov)
    variance = _variance(prior.variance, wanted)
    return Prior(_broadcast(mean, 1, wanted), _broadcast(cov, 2, wanted), variance)


def check_alone(prior: object) -> AnyPrior:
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


def nan_if_improper(results: Tree, *priors: AnyPrior) -> Tree:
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
        faulty = faulty.reshape(()) if faulty.size == 1 else faulty
        nans = jax.tree.map(lambda each: jnp.full_like(each, jnp.nan), results)
        results = jax.tree.map(jnp.multiply, results, choose(faulty, nans, 1))
    return results


def is_proper(priors: AnyPrior) -> Array:
    """Tell whether each of some stacked priors has valid values. They may be traced."""
    priors = jax.lax.stop_gradient(priors)
    proper = all_finite(priors, 1)
    for share, part in normal_parts(priors):
        variances, log_weights = jax.vmap(variance_nodes)(part.variance)
        proper &= (share >= 0) & ~is_indefinite(jnp.asarray(part.cov))
        proper &= ((variances > 0) & (log_weights < jnp.inf)).all(1)
    return proper
