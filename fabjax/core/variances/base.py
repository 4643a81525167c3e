"""What a model of the error variance must do, and the quadrature of the smooth ones."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.backend.tuned import log
from fabjax.errors import InputError
from fabjax.tree_utils import parameter_names, register_unless_done, store_as_floats

PRIOR_NODES = 48
LEAST_SPREAD = 1e-8
"""A model that stands for a constant variance has this squared coefficient of variation."""


class VarianceModel(abc.ABC):
    """The base class of the distributions of the error variance, sigma^2.

    Write your own as a frozen dataclass whose fields are its parameters, with the method `nodes`.
    fabjax makes it a pytree. It can then be the `variance` of a `Prior`, or be given as
    `variances=`. With `from_residuals` as well, `variances=` takes the class itself, and fits it.

    Every method sees the parameters of one group, and JAX must be able to trace all but `problem`.
    If each parameter is a vector, set the class's `parameter_ndim` to 1. `unconstrain` keeps each
    parameter positive, unless it is named in the class's `signed_parameters`.

    >>> import dataclasses, jax.numpy as jnp
    >>> @dataclasses.dataclass(frozen=True)
    ... class Either(fabjax.VarianceModel):
    ...     low: float
    ...     high: float
    ...     def nodes(self):
    ...         return jnp.array([self.low, self.high]), jnp.log(jnp.array([0.5, 0.5]))
    >>> summaries, prior = fabjax.summarise([0.0], [[1.0]]), fabjax.Prior([0], [[0]], Either(1, 4))
    >>> round(float(fabjax.marginal_log_likelihood(summaries, prior)), 3)
    -1.207
    """

    parameter_ndim: ClassVar[int] = 0
    """Each parameter of one model has this many axes. The axes of the groups come in front."""
    signed_parameters: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if not dataclasses.is_dataclass(cls):
            raise InputError(
                f"{cls.__name__} must be a dataclass, whose fields are its parameters."
            )
        register_unless_done(cls)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        store_as_floats(self, *parameter_names(self))

    @abc.abstractmethod
    def nodes(self) -> tuple[Array, Array]:
        """Give values of sigma^2, and the logarithms of their weights. The weights sum to 1."""

    def node_weights(self) -> Array:
        """Give the weights of `nodes` themselves, and not their logarithms."""
        return jnp.exp(self.nodes()[1])

    def scaled(self, factor: Array | float) -> Self:
        """Give the distribution of factor * sigma^2. Only `variance_inflation` needs this."""
        raise InputError(f"variance_inflation needs {type(self).__name__} to have a method scaled.")

    def problem(self) -> str | None:
        """Say what is wrong with the parameters, or give None. They are never traced."""
        with jax.ensure_compile_time_eval():
            values, log_weights = map(np.asarray, self.nodes())
        name, total = type(self).__name__, np.exp(log_weights).sum()
        if values.ndim != 1 or values.shape != log_weights.shape:
            return f"{name}.nodes must give two vectors of the same length"
        if not (np.all(values > 0) and abs(total - 1) < 1e-4):
            return f"{name}.nodes must give positive variances, and weights that sum to 1"
        return None

    @classmethod
    def from_residuals(cls, rss: Array, residual_df: Array, included: Array) -> Self:
        """Estimate the model from each group's residual sum of squares and degrees of freedom.

        The groups that are not `included` are held out, and their numbers say nothing.
        """
        raise InputError(
            f"{cls.__name__} cannot be fitted without a class method from_residuals. Write that, "
            "or give an instance with its parameters."
        )


def is_built_in(model: type[VarianceModel]) -> bool:
    return model.__module__.startswith("fabjax.")


class SmoothVarianceModel(VarianceModel):
    """A variance model with a density, which the marginal likelihood can fit."""

    drift = 0.0  # For a small spread, the mean of sigma^2 is about level * (1 + drift * spread^2).

    @classmethod
    @abc.abstractmethod
    def from_spread(cls, level: Array, spread: Array) -> Self:
        """Give the model about a typical variance `level`. At a `spread` of 0 it is constant."""

    @abc.abstractmethod
    def log_nodes(self, rss: Array, residual_df: Array, count: int) -> tuple[Array, Array]:
        """Give the same rule as `posterior_nodes`, with the variances in logarithms too."""

    def posterior_nodes(self, rss: Array, residual_df: Array, count: int) -> tuple[Array, Array]:
        """Give a quadrature rule for the density, placed to suit a group with these residuals.

        The rule consists of variances and log weights, each of shape (count, *rss.shape).
        """
        logs, log_weights = self.log_nodes(rss, residual_df, count)
        return jnp.exp(logs), log_weights

    def nodes(self) -> tuple[Array, Array]:
        zero = jnp.zeros((), jnp.result_type(*jax.tree.leaves(self), float))
        values, log_weights = self.posterior_nodes(zero, zero, PRIOR_NODES)
        return values, jax.nn.log_softmax(log_weights)


def skewed_grid(width: Array, count: int) -> tuple[Array, Array]:
    """Give a quadrature rule on a log scale, as steps from the mode and their log weights.

    The steps lengthen to the left, so that they reach far into an exponential tail.
    """
    grid, spacing = np.linspace(-4.2, 5.2, count, retstep=True)
    bend = 0.06 * np.exp(-1.4 * grid)
    shape = (count,) + (1,) * width.ndim
    steps = (grid + 0.06 - bend).astype(width.dtype).reshape(shape)
    log_weights = np.log(spacing * (1 + 1.4 * bend)).astype(width.dtype).reshape(shape)
    return width * steps, log(width) + log_weights


def residual_moments(rss: Array, residual_df: Array, included: Array) -> tuple[Array, Array]:
    """Estimate the mean of sigma^2 and its squared coefficient of variation.

    In the paper's notation they are e_(1) and e_(2) / e_(1)^2 - 1.
    """
    used = included & (residual_df > 0)
    df = jnp.where(used, residual_df, 1)
    each = jnp.where(used, rss, 0) / df
    count = used.sum().astype(rss.dtype)
    first = each.sum() / count
    second = ((each / first) ** 2 * df / (df + 2)).sum() / count
    return first, jnp.maximum(second - 1, LEAST_SPREAD)
