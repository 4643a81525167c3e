"""A metric is a figure of the user's, which gives one number for a replicate."""

import threading
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fabjax.config import host_settings
from fabjax.errors import InputError
from fabjax.runtime.batches import Runner
from fabjax.simulation.figures import LARGEST, Findings, Ratio
from fabjax.simulation.functions import UNSEEN, UserFunction, identify, one_number, shapes_of
from fabjax.tree_utils import take

BATCH_GROUPS = 2**14
"""A metric that JAX can trace takes up to 16 replicates at once, with about so many groups."""
_in_python = threading.Lock()
"""Neither a user's code nor Python's filter of warnings need be safe for threads."""
Shapes = list[tuple[int, int]]


def _example(groups: int, size: int, intervals: bool) -> tuple[Findings, np.ndarray]:
    """Make up a replicate, in which every other group is null."""
    p, theta = np.geomspace(1e-6, 1, groups), np.outer(np.arange(groups) % 2, np.ones(size))
    return Findings(p, p, *[theta[:, 0] - 1, theta[:, 0] + 1] * intervals), theta


def _on_host(title: str, function: Callable[..., Any], found: Findings, theta: np.ndarray) -> float:
    """Call the function on one replicate. A mean of no groups is NaN, which is counted later."""
    quietly = warnings.catch_warnings(action="ignore")
    try:
        with _in_python, quietly, np.errstate(all="ignore"), host_settings():
            value = function(*jax.tree.map(np.copy, (found, theta)))
    except Exception as error:
        cause = f"{type(error).__name__}: " + str(error).partition("\n")[0]
        raise InputError(f"The {title} failed. {cause}") from error
    if np.shape(value) or np.asarray(value).dtype.kind not in "biuf":
        given = f"an array of shape {np.shape(value)}" if np.shape(value) else repr(value)
        raise InputError(f"The {title} must return one number, not {given}.")
    return float(value)


def _of_replicates(stacked: tuple[Findings, jax.Array], *, metric: UserFunction) -> jax.Array:
    return jax.vmap(metric)(*stacked)


def _identified(
    title: str, function: Callable[..., Any], shapes: Shapes, intervals: set[bool]
) -> UserFunction:
    """Try the function under JAX, and if that fails, on NumPy arrays."""
    examples = [_example(groups, p, kind) for groups, p in shapes for kind in sorted(intervals)]
    try:
        return identify(title, function, shapes_of(examples), "float64", one_number)
    except InputError:
        for each in examples:
            _on_host(title, function, *each)
        return UserFunction(function, UNSEEN, uuid.uuid4().hex)


class Metric:
    def __init__(
        self, name: str, function: Callable[..., Any], shapes: Shapes, intervals: set[bool]
    ) -> None:
        """Try the function on each shape of theta, and on arms with and without `intervals`.

        If it fails only for the arms without them, it is left out there.
        """
        self.title, self.needs_intervals = f"metric {name!r}", False
        try:
            self.function = _identified(self.title, function, shapes, intervals)
        except InputError:
            if len(intervals) == 1:
                raise
            self.function = _identified(self.title, function, shapes, {True})
            self.needs_intervals = True

    def __call__(self, found: Findings, theta: np.ndarray) -> Ratio:
        """Give the metric of each of some stacked replicates, and whether it counts."""
        stacked, function = (found, theta), self.function
        if self.needs_intervals and found.low is None:
            values = np.full(len(theta), np.nan)
        elif function.calls:
            size = int(np.clip(BATCH_GROUPS // theta.shape[1], 1, 16))
            values = Runner().in_batches(_of_replicates, stacked, size=size, metric=function)
        else:
            replicates = (take(stacked, index) for index in range(len(theta)))
            values = np.array([_on_host(self.title, function.function, *r) for r in replicates])
        finite = np.abs(values := values.astype(float)) < LARGEST
        return np.where(finite, values, 0), finite
