"""The normal priors on the tested coefficients, and their mixtures."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fabjax.config import array_function
from fabjax.core.priors import gaussian
from fabjax.core.variances import VarianceLike, VarianceModel
from fabjax.errors import InputError, check_whole
from fabjax.tree_utils import register_parameters, store_as_floats
from fabjax.type_hints import AnyArray, Numbers, NumPyOrJax, OrAsDocumented

HEDGE_SPREAD = 8.0
"""The hedge's cov is this times sigma^2 (X'X)^-1, for effects of about three standard errors."""


@register_parameters
@dataclasses.dataclass(frozen=True)
class Prior:
    """The prior beta ~ N(mean, cov), with errors of the given variance. It is a pytree.

    For a prior of each group, stack the arrays on leading axes. The arguments become attributes,
    lists become arrays, and whole numbers become floats.

    Args:
        mean: Of shape (p,).
        cov: Of shape (p, p). It may be singular or zero.
        variance: A positive number, or a model such as an `InverseGamma`.

    >>> fabjax.Prior([1.0, 0.0], [[0.5, 0.0], [0.0, 0.5]], 1.0).mean.shape
    (2,)
    """

    mean: AnyArray
    cov: AnyArray
    variance: AnyArray | OrAsDocumented

    if TYPE_CHECKING:  # Lists go in, and arrays come out.

        def __init__(self, mean: Numbers, cov: Numbers, variance: VarianceLike) -> None: ...

    def __post_init__(self) -> None:
        store_as_floats(self, "mean", "cov", "variance")

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draw coefficients from the prior. They have derivatives in its mean and cov.

        Args:
            key: A JAX key.
            shape: That of the draws.

        Returns:
            An array of shape (*shape, p), or (*shape, *groups, p) if the prior is stacked.

        >>> import jax
        >>> prior = fabjax.Prior([1.0], [[0.25]], 1.0)
        >>> prior.sample(jax.random.key(0), (5,)).shape
        (5, 1)
        """
        return _sample(self, key, shape)

    def log_prob(self, beta: Numbers) -> Array:
        """Give the log density of the coefficients.

        If the cov is singular, it is the density within the subspace that the prior spans, and it
        is -inf outside.

        Args:
            beta: Of shape (..., p). Its leading axes broadcast with those of a stacked prior.

        Returns:
            An array with those leading axes.

        >>> prior = fabjax.Prior([1.0], [[0.25]], 1.0)
        >>> round(float(prior.log_prob([1.0])), 3)
        -0.226
        """
        return _log_prob(self, beta)


@register_parameters
@dataclasses.dataclass(frozen=True)
class Mixture:
    """A mixture of `Prior`s. It is a pytree, and is accepted wherever a `Prior` is.

    Args:
        priors: The k parts, each a `Prior` or a `Mixture`. They are kept as a tuple. One
            `Prior` whose arrays are stacked, with means of shape (k, p), stands for its k parts.
        weights: Of shape (k,), or stacked for groups. They are normalised where they are used.

    >>> up, down = fabjax.Prior([1.0], [[0.5]], 1.0), fabjax.Prior([-1.0], [[0.5]], 1.0)
    >>> either = fabjax.Mixture([up, down], [3, 1])
    >>> either.priors[1].mean.tolist(), either.weights.shape
    ([-1.0], (2,))
    """

    priors: tuple[Prior | OrAsDocumented, ...]
    weights: AnyArray

    if TYPE_CHECKING:

        def __init__(
            self, priors: Sequence[Prior | Mixture] | Prior | Mixture, weights: Numbers
        ) -> None: ...

    def __post_init__(self) -> None:
        store_as_floats(self, "weights")
        parts: Any = self.priors
        if isinstance(parts, Prior | Mixture):
            count = np.shape(self.weights)[-1] if np.ndim(self.weights) else 1
            parts = [_unstacked(parts, index, count) for index in range(count)]
        if not isinstance(parts, Iterable):
            raise InputError(f"A mixture needs a list of priors, not {type(parts).__name__}.")
        object.__setattr__(self, "priors", tuple(parts))

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draw coefficients from the prior. They have no derivative in its weights.

        Args:
            key: A JAX key.
            shape: That of the draws.

        Returns:
            An array of shape (*shape, p), or (*shape, *groups, p) if the prior is stacked.

        >>> import jax
        >>> prior = fabjax.Mixture(fabjax.Prior([[1.0], [-1.0]], [[0.25]], 1.0), [1, 1])
        >>> prior.sample(jax.random.key(0), (5,)).shape
        (5, 1)
        """
        return _sample(self, key, shape)

    def log_prob(self, beta: Numbers) -> Array:
        """Give the log density of the coefficients.

        It is the weighted sum of the parts' densities, each as in `Prior.log_prob`.

        Args:
            beta: Of shape (..., p). Its leading axes broadcast with those of a stacked prior.

        Returns:
            An array with those leading axes.

        >>> prior = fabjax.Mixture(fabjax.Prior([[1.0], [-1.0]], [[0.25]], 1.0), [1, 1])
        >>> round(float(prior.log_prob([1.0])), 3)
        -0.919
        """
        return _log_prob(self, beta)


AnyPrior = Prior | Mixture


def _unstacked(prior: AnyPrior, index: int, count: int) -> AnyPrior:
    """Take one of the parts that lie on the last stacked axis. An array may be shared by all."""

    def entry(values: Any, own_axes: int) -> Any:
        if np.ndim(values) <= own_axes:
            return values
        if (found := np.shape(values)[-1 - own_axes]) != count:
            raise InputError(f"The mixture has {count} weights, but {found} priors are stacked.")
        return values[(..., index, *[slice(None)] * own_axes)]

    if isinstance(prior, Mixture):
        parts = [_unstacked(part, index, count) for part in prior.priors]
        return Mixture(parts, entry(prior.weights, 1))
    own_axes = getattr(prior.variance, "parameter_ndim", 0)
    variance = jax.tree.map(lambda leaf: entry(leaf, own_axes), prior.variance)
    return Prior(entry(prior.mean, 1), entry(prior.cov, 2), variance)


def normal_parts(prior: AnyPrior) -> list[tuple[Array | float, Prior]]:
    """List the normal parts of a prior, each as a pair of its weight and its `Prior`."""
    if isinstance(prior, Prior):
        return [(1.0, prior)]
    shares: Any = prior.weights / prior.weights.sum(-1, keepdims=True)
    return [
        (shares[..., index] * weight, part)
        for index, member in enumerate(prior.priors)
        for weight, part in normal_parts(member)
    ]


def _gaussians(prior: AnyPrior) -> gaussian.Gaussians:
    return gaussian.stacked([(share, part.mean, part.cov) for share, part in normal_parts(prior)])


@array_function
def _sample(prior: AnyPrior, key: Array, shape: int | Sequence[int]) -> Array:
    sizes = tuple(np.atleast_1d(shape).tolist())
    for size in sizes:
        check_whole("Each size in shape", size, 0)
    return gaussian.draw(_gaussians(prior), key, sizes)


@array_function
def _log_prob(prior: AnyPrior, beta: Numbers) -> Array:
    parts, values = _gaussians(prior), jnp.asarray(beta)
    if values.shape[-1:] != parts.mean.shape[-1:]:
        raise InputError(
            f"beta has shape {values.shape}, but needs a last axis for the prior's "
            f"{parts.mean.shape[-1]} coefficients."
        )
    return gaussian.log_density(parts, values)


def map_parts(function: Callable[[Prior], Prior], prior: AnyPrior) -> AnyPrior:
    if isinstance(prior, Prior):
        return function(prior)
    return Mixture(tuple(map_parts(function, part) for part in prior.priors), prior.weights)


def shifted(prior: AnyPrior, shift: ArrayLike) -> AnyPrior:
    """Give the prior of the coefficients plus `shift`."""
    return map_parts(lambda part: Prior(part.mean + shift, part.cov, part.variance), prior)


def mapped(prior: AnyPrior, matrix: NumPyOrJax) -> AnyPrior:
    """Give the prior of `matrix` times the coefficients."""
    return map_parts(
        lambda part: Prior(part.mean @ matrix.T, matrix @ part.cov @ matrix.T, part.variance), prior
    )


def mean_of(prior: AnyPrior) -> Any:
    return sum((share * part.mean.T).T for share, part in normal_parts(prior))


def with_null(prior: AnyPrior, share: np.ndarray | float) -> Mixture:
    """Give a mixture that puts this share of the weight on 0, and the rest on the prior."""
    _, first = normal_parts(prior)[0]
    null = Prior(0 * first.mean, 0 * first.cov, first.variance)
    return Mixture((null, prior), np.stack([share, 1 - share], -1))


def variance_nodes(variance: ArrayLike | VarianceModel) -> tuple[Array, Array]:
    """Give the values of sigma^2 over which a prior's variance is summed, and their log weights."""
    if isinstance(variance, VarianceModel):
        return variance.nodes()
    values = jnp.reshape(variance, 1)
    return values, jnp.zeros_like(values)


def variance_weights(variance: ArrayLike | VarianceModel) -> Array | float:
    """Give the weights of `variance_nodes` themselves, and not their logarithms."""
    return variance.node_weights() if isinstance(variance, VarianceModel) else 1.0


def typical_variance(variance: Any) -> Array:
    """Give the geometric mean of sigma^2, which exists for every model."""
    if not isinstance(variance, VarianceModel):
        return variance
    return jnp.exp(variance.node_weights() @ jnp.log(variance.nodes()[0]))


def inflated(prior: AnyPrior, factor: Array | float) -> AnyPrior:
    """Give the prior with its error variance multiplied by `factor`."""

    def scaled(part: Prior) -> Prior:
        old = part.variance
        new = old.scaled(factor) if isinstance(old, VarianceModel) else old * factor
        return Prior(part.mean, part.cov, new)

    return map_parts(scaled, prior)
