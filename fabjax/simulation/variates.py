"""Random variables whose parameters are data, drawn without a rejection loop."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from fabjax.core.numerics import horner, settle
from fabjax.simulation.axes import ERROR_LAWS, LINKING_LAWS

REACH = 6.5
DEGREE = 28
LINKING_DF = 3.0


@functools.lru_cache(maxsize=4096)
def chi_square_rule(df: float) -> np.ndarray:
    """A scale, then the polynomial in x / REACH for the log of the quantile at Phi(x) over it."""
    if df <= 0:
        return np.zeros(DEGREE + 2)
    nodes = chebyshev.chebpts1(DEGREE + 1)
    tail = special.ndtr(-REACH * np.abs(nodes))
    halves = np.where(
        nodes < 0, special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail)
    )
    return np.append(
        df, np.linalg.solve(polynomial.polyvander(nodes, DEGREE), np.log(2 * halves / df))
    )


def chi_square(rule: Array, normal: Array) -> Array:
    """Chi-squared variables from normal ones, so that cells of any df can share their draws."""
    return settle(rule[0] * jnp.exp(horner(rule[1:], jnp.clip(normal * (1 / REACH), -1, 1))))


def _laws(key: Array, shape: tuple[int, ...], df: Array) -> dict[str, Array]:
    """Laws of mean 0. All but the t have variance 1, as does the t above 2 degrees of freedom."""
    uniform = jax.random.uniform(key, (2, *shape), df.dtype)
    exponential, turn = -jnp.log1p(-uniform[0]), jnp.cos(2 * math.pi * uniform[1])
    normal = jnp.sqrt(2 * exponential) * turn
    # The t is Bailey's polar method, which is Box and Muller's with a heavier radius.
    return {
        "normal": normal,
        "t": jnp.sqrt(t_scale(df) * jnp.expm1(2 * exponential / df)) * turn,
        "laplace": jnp.copysign(exponential, turn) * 0.5**0.5,
        "skewed": exponential - 1,
        "bimodal": 0.3 * normal + jnp.where(uniform[1] < 0.5, 0.91**0.5, -(0.91**0.5)),
        "spherical-t": normal,
    }


def t_scale(df: Array) -> Array:
    """Over a chi-squared variable, the squared factor that turns a normal variable into a t."""
    return jnp.where(df > 2, df - 2, df)


def draw_errors(key: Array, shape: tuple[int, ...], law: Array, df: Array) -> Array:
    """By the index of the law in ERROR_LAWS. A spherical t still lacks its common factor."""
    laws = _laws(key, shape, df)
    return settle(lax.select_n(law, *(laws[name] for name in ERROR_LAWS)))


def draw_deviations(key: Array, shape: tuple[int, ...], law: Array, dtype: np.dtype) -> Array:
    """By the index of the law in LINKING_LAWS."""
    laws = _laws(key, shape, jnp.asarray(LINKING_DF, dtype))
    return lax.select_n(law, *(laws[name] for name in LINKING_LAWS))
