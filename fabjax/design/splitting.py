"""Turn a design D and the hypothesis A beta = v into regressions that test theta = 0.

With theta = A beta - v, y - X v = Z alpha + X theta + noise. Solving A for some pivot columns, in
place of its pseudo-inverse, gives the same test and never mixes columns of different units.
"""

import numpy as np

from fabjax.design.build import Design
from fabjax.design.reduction import GroupedRows
from fabjax.errors import InputError

_ROUNDING = 16 * np.finfo(float).eps


def _pivots(restrictions: np.ndarray) -> list[int]:
    """Choose a column for each restriction, by Gaussian elimination. A tie goes to the first."""
    work = restrictions.copy()
    pivots = []
    for index, row in enumerate(work):
        pivots.append(int(np.abs(row).argmax()))
        work[index + 1 :] -= np.outer(work[index + 1 :, pivots[-1]], row / row[pivots[-1]])
        work[index + 1 :, pivots] = 0
    return pivots


def _subtract(columns: np.ndarray, tested: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Give columns - tested @ amounts, with 0 where they cancel to within rounding."""
    if not amounts.any():
        return columns
    left = columns - tested @ amounts
    return np.where(np.abs(left) > _ROUNDING * (np.abs(tested) @ np.abs(amounts)), left, 0.0)


def _column_sizes(design: Design) -> np.ndarray:
    sizes = np.maximum(design.matrix.max(0), -design.matrix.min(0))
    for name, size in zip(design.names, sizes, strict=True):
        if size > 1e100 or 0 < size < 1e-100:
            raise InputError(f"{name!r} has values of size {size:.0e}. Give it in other units.")
    return np.where(sizes > 0, sizes, 1)


def grouped_rows(design: Design, restrictions: np.ndarray, value: np.ndarray) -> GroupedRows:
    """Give the weighted rows of the regressions that test `restrictions @ beta = value`."""
    pivots = _pivots(restrictions / _column_sizes(design))
    others = np.setdiff1d(np.arange(len(design.names)), pivots)
    root = None if design.weights is None else np.sqrt(design.weights)

    def split(y: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the shifted response y - X v, the tested columns X and the nuisance columns Z."""
        tested = matrix.T[pivots].T
        if not np.array_equal(restrictions[:, pivots], np.eye(len(pivots))):
            tested = tested @ np.linalg.inv(restrictions[:, pivots])
        nuisance = _subtract(matrix.T[others].T, tested, restrictions[:, others])
        y = _subtract(y, tested, value)
        if root is None:
            return y, tested, nuisance
        return y * root, tested * root[:, None], nuisance * root[:, None]

    y, tested, nuisance = split(design.y, design.matrix)
    nudges = None
    if design.nudged is not None:
        nudged_y, nudged_tested, nudged_nuisance = split(*design.nudged)
        nudged = np.column_stack((nudged_nuisance, nudged_tested, nudged_y))
        nudges = nudged - np.column_stack((nuisance, tested, y))
    return GroupedRows(y, tested, nuisance, design.codes, len(design.labels), root, nudges)
