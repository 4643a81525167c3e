"""Test and factorize whole numbers, which most labels are."""

import numpy as np
import pandas as pd

LARGEST_EXACT = 2**53  # Floats skip whole numbers beyond this.


def is_whole(values: np.ndarray) -> bool:
    """Tell whether floats can all be written as whole numbers with no loss."""
    exact = np.abs(values, dtype=np.float64) < LARGEST_EXACT
    return bool((exact & (np.floor(values) == values)).all())


def factorize_whole(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each value's code and the sorted distinct values.

    For speed, values in a short range are not hashed, and a run of equal values is hashed once.
    """
    lowest, highest = int(values.min()), int(values.max())
    if highest - lowest < 4 * len(values) and highest < 2**63:
        offsets = np.subtract(values, lowest, dtype=np.int64, casting="unsafe")
        present = np.zeros(highest - lowest + 1, dtype=bool)
        present[offsets] = True
        codes = offsets if present.all() else (np.cumsum(present) - 1)[offsets]
        return codes, (np.flatnonzero(present) + lowest).astype(values.dtype)
    opens_run = np.append([True], values[1:] != values[:-1])
    if 2 * np.count_nonzero(opens_run) > len(values):
        return pd.factorize(values, sort=True)
    starts = np.flatnonzero(opens_run)
    codes, distinct = pd.factorize(values[starts], sort=True)
    return np.repeat(codes, np.diff(starts, append=len(values))), distinct
