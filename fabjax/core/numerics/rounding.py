"""The rules that tell signal from rounding error when rows are reduced to summaries.

Arrays are reduced in JAX, by `core/summaries.py`, and tables in NumPy, by `design/reduction.py`.
Both do their own arithmetic and leave every decision to these functions, which take either kind of
array. Columns lie on the first axis, and any further axes are those of the groups.
"""

from typing import NamedTuple

import numpy as np

from fabjax.tree_utils import namespace
from fabjax.type_hints import Either, NumPyOrJax

RANK_ALLOWANCE = {"float64": 2000, "float32": 30}
"""What is left of a column counts if it is this many times its rounding error."""
RESPONSE_ALLOWANCE = {"float64": 16, "float32": 4}
"""The same multiple for the response, which a large offset may leave with few digits."""
NUDGE_ALLOWANCE = 4
"""Where the data's own rounding is known, what is left must be this many times that too."""
PERFECT_FROM = 1e10
"""Residuals within rounding count as a perfect fit only if the explained sum of squares is this
many times the square of the response's allowance. Below that, a large offset may be hiding the
residuals, and a p-value of 0 would be wrong.
"""
SPAN_TOLERANCE = {"float64": 1e-9, "float32": 1e-5}
"""Some columns span the constant if they leave less than this share of its square."""


class Response(NamedTuple):
    rss: NumPyOrJax  # 0 for a perfect fit.
    has_effects: NumPyOrJax  # False if the nuisance terms explain the response, up to rounding.


def rounding_error(length: Either, coordinates: Either, basis_errors: Either) -> Either:
    """Find the error in what is left of a column of this length, after its projection on a basis.

    That is the column's own error, or that of the basis vectors that were subtracted from it.
    """
    xp = namespace(length, coordinates)
    inherited = xp.max(basis_errors * abs(coordinates), axis=0, initial=0)
    return xp.maximum(float(np.finfo(length.dtype).eps) * length, inherited)


def column_allowance(error: NumPyOrJax, nudge: NumPyOrJax | float = 0.0) -> NumPyOrJax:
    """Find the length up to which what is left of a column is taken for rounding."""
    return namespace(error).maximum(
        RANK_ALLOWANCE[error.dtype.name] * error, NUDGE_ALLOWANCE * nudge
    )


def adds_rank(square: NumPyOrJax, allowance: NumPyOrJax, has_room: NumPyOrJax) -> NumPyOrJax:
    """Decide whether a column raises the rank, from the square of what is left of it."""
    return ~(square <= allowance**2) & has_room


def tested_coordinates(coordinates: Either, allowance: NumPyOrJax) -> Either:
    """Give zeros for a column of which the nuisance terms leave nothing but rounding."""
    xp = namespace(coordinates)
    return xp.where(xp.max(abs(coordinates), axis=0, initial=0) > allowance, coordinates, 0)


def response_allowance(error: NumPyOrJax, nudge: NumPyOrJax | float = 0.0) -> NumPyOrJax:
    """Find the length up to which a part of the response is taken for rounding."""
    return namespace(error).maximum(
        RESPONSE_ALLOWANCE[error.dtype.name] * error, NUDGE_ALLOWANCE * nudge
    )


def judge_response(
    rss: NumPyOrJax,
    explained: NumPyOrJax,
    error: NumPyOrJax,
    has_df: NumPyOrJax,
    nudge: NumPyOrJax | float = 0.0,
) -> Response:
    """Decide what is real of the residuals, and of the squares that the tested columns explain."""
    xp, rounding = namespace(rss), response_allowance(error, nudge) ** 2
    doubtful = (explained > rounding) & (explained < PERFECT_FROM * rounding)
    least = xp.maximum(error, nudge) ** 2
    rss = xp.where(has_df & ((rss > rounding) | doubtful), xp.maximum(rss, least), 0)
    return Response(rss, (rss > 0) | (explained > rounding))


def tests_the_mean(shares: NumPyOrJax, nuisance_columns: int) -> NumPyOrJax:
    """Decide whether the tested columns are needed to span the constant.

    `shares` holds the share of the constant's square that lies along each basis vector.
    """
    whole = 1 - SPAN_TOLERANCE[shares.dtype.name]
    return (shares.sum(0) > whole) & (shares[:nuisance_columns].sum(0) < whole)
