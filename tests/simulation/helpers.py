import contextlib
from unittest import mock

import jax
import numpy as np

from fabjax.simulation.custom import Custom
from fabjax.simulation.spec import Spec
from fabjax.simulation.sweeping import work_of


def work_for(spec, **arguments):
    return work_of(Spec(spec, Custom(**arguments)))


def with_grid(spec, **grid):
    return spec | {"grid": spec.get("grid", {}) | grid}


def assert_near(table, figure, expected):
    assert len(table) and (np.abs(table[figure] - expected) <= 4 * table[f"{figure}_error"]).all()


@contextlib.contextmanager
def compiling_nothing():
    with mock.patch.object(jax.stages.Lowered, "compile", side_effect=AssertionError("Compiled.")):
        yield
