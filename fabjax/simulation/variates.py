"""Random variables whose parameters are data, drawn without a rejection loop."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from fabjax.backend.tuned import compute_once, horner
from fabjax.core.numerics.elementary import expm1, log1p, on_circle
from fabjax.type_hints import AnyArray

REACH = 6.5
"""`chi_square` clips its normal variables at this many standard deviations."""
DEGREE = 28


@functools.lru_cache(maxsize=4096)
def chi_square_rule(df: float) -> np.ndarray:
    """Give the numbers with which `chi_square` turns a normal variable x into a chi-squared one.

    The first is a scale. The rest are the coefficients of a polynomial in x / REACH, which
    approximates log(q / scale), where q is the chi-squared quantile at Phi(x).
    """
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
    """Turn normal variables into chi-squared ones, so that cells of any df can share draws."""
    return compute_once(rule[0] * jnp.exp(horner(rule[1:], jnp.clip(normal * (1 / REACH), -1, 1))))


def t_scale(df: Array | float) -> Array:
    """Give c such that a normal variable times sqrt(c / chi-squared) is a t variable.

    It has variance 1 if df > 2, and is the standard t otherwise.
    """
    return jnp.where(df > 2, df - 2, df)


def draw_law(
    uniform: Array, names: tuple[str, ...], index: Array | int, df: Array | float
) -> Array:
    """Turn pairs of uniform variables, on the first axis, into the law at this index among names.

    All have mean 0 and variance 1, except for the t with at most 2 degrees of freedom.
    """
    exponential, (turn, _) = -log1p(-uniform[0]), on_circle(uniform[1])
    normal = jnp.sqrt(2 * exponential) * turn
    # The t is Bailey's polar method, which is Box and Muller's with a heavier radius.
    laws = {
        "normal": normal,
        "t": jnp.sqrt(t_scale(df) * expm1(2 * exponential / df)) * turn,
        "laplace": jnp.copysign(exponential, turn) * 0.5**0.5,
        "skewed": exponential - 1,
        "bimodal": 0.3 * normal + jnp.copysign(0.91**0.5, uniform[1] - 0.5),
        # Its factor is common to a whole group, and is applied there.
        "spherical-t": normal,
    }
    return lax.select_n(index, *(laws[name] for name in names))


def normal_of(uniform: Array) -> Array:
    return draw_law(uniform, ("normal",), 0, 1.0)


def square_root(cov: AnyArray) -> np.ndarray:
    """Give S with S S' = cov. It comes from the correlations, so the units lose it no digits."""
    sd = np.sqrt(np.maximum(np.diag(cov), 0))
    units = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(cov / units / units[:, None])
    return sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
