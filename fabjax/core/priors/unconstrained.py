"""A prior as numbers that an optimiser may move freely, and the way back."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.config import array_function
from fabjax.core.checks import in_common_dtype
from fabjax.core.numerics.elementary import epsilon
from fabjax.core.priors.checks import check_alone
from fabjax.core.priors.gaussian import cov_root
from fabjax.core.priors.normal import Mixture, Prior
from fabjax.core.variances import VarianceModel
from fabjax.tree_utils import parameter_names

SomePrior = TypeVar("SomePrior", Prior, Mixture)
Rebuild = Callable[[Any], Any]


def _reach(like: Array) -> float:
    """Give the largest logarithm whose exponential can be squared without overflow."""
    return 0.45 * float(np.log(jnp.finfo(like.dtype).max))


def _log(positive: Array) -> Array:
    return jnp.log(jnp.maximum(positive, np.exp(-_reach(positive))))


def _exp(free: Array) -> Array:
    free = jnp.asarray(free)
    return jnp.exp(jnp.clip(free, -_reach(free), _reach(free)))


def _of_variance(variance: Any) -> tuple[Any, Rebuild]:
    if not isinstance(variance, VarianceModel):
        return _log(variance), _exp
    values = {name: getattr(variance, name) for name in parameter_names(variance)}
    signed = variance.signed_parameters

    def rebuild(free: dict[str, Array]) -> VarianceModel:
        model = copy.copy(variance)
        for name in values:
            object.__setattr__(model, name, free[name] if name in signed else _exp(free[name]))
        return model

    return {name: each if name in signed else _log(each) for name, each in values.items()}, rebuild


def _of_prior(prior: Any) -> tuple[dict[str, Any], Rebuild]:
    if isinstance(prior, Mixture):
        parts, rebuilders = zip(*map(_of_prior, prior.priors), strict=True)

        def rebuild_mixture(free: dict[str, Any]) -> Mixture:
            pairs = zip(rebuilders, free["priors"], strict=True)
            return Mixture([each(part) for each, part in pairs], jax.nn.softmax(free["weights"]))

        return {"priors": parts, "weights": _log(jnp.asarray(prior.weights))}, rebuild_mixture
    variance, rebuild_variance = _of_variance(prior.variance)

    @array_function
    def rebuild(free: dict[str, Any]) -> Prior:
        cov = jnp.matmul(free["cov"], free["cov"].mT)
        return Prior(free["mean"], (cov + cov.mT) / 2, rebuild_variance(free["variance"]))

    # At a root of exactly 0 the gradient would be 0 too, and a singular cov could never grow.
    root = cov_root(prior.cov, jnp.asarray(epsilon(prior.cov) ** 0.5, prior.cov.dtype))
    return {"mean": prior.mean, "cov": root, "variance": variance}, rebuild


@array_function
def unconstrain(prior: SomePrior) -> tuple[dict[str, Any], Callable[[dict[str, Any]], SomePrior]]:
    """Give a prior as numbers that an optimiser may move freely, and the way back to a prior.

    A gradient step on a prior itself can make its cov indefinite, or a variance negative.

    Args:
        prior: A `Prior` or `Mixture`, with any variance model. It may be stacked for groups.

    Returns:
        The pair `free, rebuild`. `rebuild(free)` is the prior to within rounding, and `rebuild` of
        anything shaped like `free` is a valid prior. `free` is a dict under the prior's own names,
        which holds the `mean`, a square root of the `cov`, and the logarithms of the `variance`
        and of a mixture's `weights`. A singular cov is raised by the machine's precision, so that
        it can grow.

    >>> free, rebuild = fabjax.unconstrain(fabjax.Prior([1.0], [[0.25]], 1.0))
    >>> free["cov"].tolist(), rebuild(free | {"cov": free["cov"] - 2}).cov.tolist()
    ([[0.5]], [[2.25]])
    """
    return _of_prior(in_common_dtype(check_alone(prior), ())[0])
