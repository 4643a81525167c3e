"""This module describes how a sweep of many groups calls each kind of the user's functions.

A function is traced on these shapes before any work starts, to check it and to identify it. The
order of the calls is part of a stored digest. A cell here has a value for every axis.
"""

from typing import Any

import jax
import numpy as np

from fabjax.core.priors.normal import Prior
from fabjax.core.summaries import Summaries
from fabjax.runtime.sharding import in_dtype
from fabjax.simulation.arms import Fitting
from fabjax.simulation.functions import Call, shapes_of
from fabjax.simulation.population import Population
from fabjax.simulation.spec import Spec
from fabjax.simulation.stages import folds_of


def _floats(spec: Spec, *shapes: tuple[int, ...]) -> list[Any]:
    return [jax.ShapeDtypeStruct(shape, spec.dtype) for shape in shapes]


def _unpadded(spec: Spec, cell: dict[str, Any]) -> tuple[Summaries, Any]:
    """Give the shapes of a cell's summaries and covariates."""
    groups, p = cell["groups"], cell["p"]
    factor, effects, rss, covariates = _floats(
        spec, (groups, p, p), (groups, p), (groups,), (groups, cell["covariates"])
    )
    count = jax.ShapeDtypeStruct((groups,), np.int32)
    known = rss if spec.kind == "estimates" else None
    return Summaries(factor, effects, rss, count, count, None, known), covariates


def generator_call(spec: Spec, population: Population, rows: int) -> Call:
    groups, p = len(population.sizes), len(population.mean)
    cell = shapes_of(in_dtype(population.cell, spec.dtype))
    returns = (groups, rows), ((groups, rows), (groups, p))
    return Call((*_floats(spec, (groups, rows, p), (groups, p)), cell), returns)


def statistic_call(spec: Spec, population: Population, rows: int) -> Call:
    p = len(population.mean)
    prior = Prior(*_floats(spec, (p,), (p, p), ()))
    return Call((*_floats(spec, (rows,), (rows, p)), prior), ((),))


def summaries_call(spec: Spec, cell: dict[str, Any]) -> Call:
    """Describe a call of a statistic of one group's summaries and its prior."""
    p = cell["p"]
    count = jax.ShapeDtypeStruct((), np.int32)
    factor, effects, rss, n = _floats(spec, (p, p), (p,), (), ())
    one = Summaries(factor, effects, rss, n, count)
    return Call((one, Prior(*_floats(spec, (p,), (p, p), ()))), ((),))


def residuals_call(spec: Spec, cell: dict[str, Any]) -> Call:
    """Describe a call of a variance model's `from_residuals`."""
    shape = (cell["groups"],)
    return Call((*_floats(spec, shape, shape), jax.ShapeDtypeStruct(shape, bool)), ())


def procedure_call(spec: Spec, cell: dict[str, Any]) -> Call:
    return Call(_unpadded(spec, cell), ((cell["groups"],),))


def learner_call(spec: Spec, cell: dict[str, Any], fitting: Fitting) -> Call:
    """Describe a call of `learn_in_folds`."""
    summaries, covariates = _unpadded(spec, cell)
    folds = jax.ShapeDtypeStruct((folds_of(fitting, cell),), bool)
    linked = [covariates] if fitting.linking and cell["covariates"] else []
    return Call((summaries, folds, *linked), ())
