import numpy as np

from fabjax.simulation.custom import check_custom
from fabjax.simulation.spec import read_spec
from fabjax.simulation.sweeping import work_of


def work_for(spec, **arguments):
    return work_of(read_spec(spec, check_custom(**arguments)))


def with_grid(spec, **grid):
    return spec | {"grid": spec.get("grid", {}) | grid}


def assert_near(table, figure, expected):
    assert len(table) and (np.abs(table[figure] - expected) <= 4 * table[f"{figure}_error"]).all()
