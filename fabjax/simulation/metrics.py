"""This module evaluates the user's metrics, each of which gives one number for a replicate."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from fabjax.config import host_settings
from fabjax.errors import InputError
from fabjax.runtime.batches import Runner
from fabjax.simulation.functions import Call, UserFunction, identify, shapes_of
from fabjax.tree_utils import take

BATCH = 128


class Findings(NamedTuple):
    """This is what an arm found in a replicate. Each array has an entry for each group."""

    p: Any
    p_adj: Any
    low: Any = None
    """The ends of the intervals are None unless the arm has them."""
    high: Any = None


class Metric(NamedTuple):
    title: str
    function: Callable[..., Any]
    traced: UserFunction | None
    """It is None if JAX cannot trace the function, which is then given NumPy arrays."""
    needs_intervals: bool


def _example(groups: int, size: int, intervals: bool) -> tuple[Findings, np.ndarray]:
    """Make up a replicate, in which every other group is null."""
    p, theta = np.geomspace(1e-6, 1, groups), np.outer(np.arange(groups) % 2, np.ones(size))
    return Findings(p, p, *[theta[:, 0] - 1, theta[:, 0] + 1] * intervals), theta


def _on_host(title: str, function: Callable[..., Any], found: Findings, theta: Any) -> float:
    """Call the function on one replicate. A mean of no groups is NaN, which is counted later."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            value = function(*jax.tree.map(np.copy, (found, theta)))
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(f"The {title} failed. {cause}") from error
    if np.shape(value) or np.asarray(value).dtype.kind not in "biuf":
        given = f"an array of shape {np.shape(value)}" if np.shape(value) else repr(value)
        raise InputError(f"The {title} must return one number, not {given}.")
    return float(value)


def _examine(
    title: str, function: Callable[..., Any], examples: list[tuple[Findings, np.ndarray]]
) -> UserFunction | None:
    """Identify the function, or give None if it works only on NumPy arrays."""
    try:
        calls = [Call(shapes_of(each), ((),)) for each in examples]
        return identify(title, function, calls, "float64")
    except InputError:
        with host_settings():
            for each in examples:
                _on_host(title, function, *each)
        return None


def check_metric(
    name: str, function: Callable[..., Any], shapes: list[tuple[int, int]], intervals: set[bool]
) -> Metric:
    """Try the metric on each shape of theta, and on arms with and without `intervals`.

    If it fails only for the arms without them, it is left out there.
    """
    title = f"metric {name!r}"

    def examples(kinds: set[bool]) -> list[tuple[Findings, np.ndarray]]:
        return [_example(*shape, kind) for shape in shapes for kind in sorted(kinds)]

    try:
        return Metric(title, function, _examine(title, function, examples(intervals)), False)
    except InputError:
        if len(intervals) == 1:
            raise
    return Metric(title, function, _examine(title, function, examples({True})), True)


def _of_replicates(stacked: tuple[Findings, Any], *, metric: UserFunction) -> Any:
    return jax.vmap(metric)(*stacked)


def evaluate(metric: Metric, found: Findings, theta: np.ndarray) -> np.ndarray:
    """Give the metric of each of some stacked replicates."""
    if metric.needs_intervals and found.low is None:
        return np.full(len(theta), np.nan)
    stacked = found, theta
    if metric.traced:
        values = Runner().in_batches(_of_replicates, stacked, size=BATCH, metric=metric.traced)
        return values.astype(float)
    with host_settings():
        replicates = (take(stacked, index) for index in range(len(theta)))
        return np.array([_on_host(metric.title, metric.function, *each) for each in replicates])
