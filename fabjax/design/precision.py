"""Recognise data that came in single precision, whose rounding must not pass for information."""

import numpy as np
from numpy.typing import ArrayLike

Narrow = type[np.floating]

SAMPLE = 200
"""About this many values of a float64 column are examined to tell whether it was once float32."""
PRINTED_DIGITS = (8, 9, 15, 16, 17)
"""Stata, C, R and spreadsheets write a float32 with these numbers of digits."""


def narrow_type(values: np.ndarray) -> Narrow | None:
    """Give float32 or float16 if the values were rounded to that type, and None otherwise.

    A float32 column is still known after it was widened or written as text: it has values of more
    than seven digits, and none that float32 could not have given.
    """
    if values.dtype.kind != "f":
        return None
    if values.dtype.itemsize < 8:
        return values.dtype.type
    sample = values[:: max(len(values) // SAMPLE, 1)]
    sample = np.unique(sample[np.abs(sample) < np.finfo(np.float32).max])
    long = [value for value in sample.tolist() if value % 1 and float(f"{value:.7g}") != value]
    if not long or not all(map(_could_be_single, long)):
        return None
    # Decimals such as 1000000.1 and 1000000.2 fit too, but their last digit is what matters.
    step = np.spacing(np.float32(np.abs(sample).max()))
    return np.float32 if step <= 1e-4 * np.ptp(sample) else None


def _could_be_single(value: float) -> bool:
    single = np.float32(value)
    texts = (str(single), *(f"{float(single):.{digits}g}" for digits in PRINTED_DIGITS))
    return any(float(text) == value for text in texts)


def as_typed(values: ArrayLike, narrow: Narrow) -> np.ndarray:
    """Give the shortest decimals that round to the same values, so a stored 0.2 is 0.2 again."""
    with np.errstate(over="ignore"):
        distinct, index = np.unique(np.asarray(values).astype(narrow), return_inverse=True)
    whole = np.floor(distinct) == distinct
    return np.where(whole, distinct, distinct.astype(str).astype(np.float64))[index]


def nudged(values: np.ndarray, narrow: Narrow) -> np.ndarray:
    """Perturb each value by about its rounding error: by half to one step of the type `narrow`.

    What is computed from these differs from the real thing by about its rounding error. Equal
    values move alike, and stay within the values' range. Whole numbers stay as they are
    while the type holds them all.
    """
    values = np.asarray(values, np.float64)
    mixed = values.copy().view(np.uint64)
    for _ in range(2):
        mixed ^= mixed >> np.uint64(32)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
    uniform = (mixed >> np.uint64(11)) / 2.0**53 - 0.5
    step = np.spacing(np.abs(values).astype(narrow)).astype(np.float64)
    step[(np.floor(values) == values) & (step <= 1)] = 0
    # A float64 step is widened to cover the arithmetic too. And a column that takes few steps in
    # all, such as a time in seconds, still tells its rows apart.
    with np.errstate(over="ignore"):
        step = np.minimum(step * (8 if narrow is np.float64 else 1), values.std() / 64)
    move = step * (uniform + np.copysign(0.5, uniform))
    move[(values + move < values.min()) | (values + move > values.max())] *= -1
    return np.clip(values + move, values.min(), values.max())


def nudges_of(columns: list[np.ndarray]) -> np.ndarray | None:
    """Give what `nudged` adds to each column, or None if all are in double precision."""
    types = list(map(narrow_type, columns))
    if not any(types):
        return None
    pairs = zip(columns, types, strict=True)
    moves = [nudged(each, narrow) - each if narrow else 0.0 * each for each, narrow in pairs]
    return np.column_stack(moves).astype(np.float64)
