"""Factorize whole numbers, which most labels are."""

import numpy as np
import pandas as pd

from fabjax.files.cells import is_whole

__all__ = ["factorize_whole", "is_whole"]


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
