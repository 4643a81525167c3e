import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

import fabjax
from fabjax import type_hints
from fabjax.analysis import options
from fabjax.analysis.figures import PLOT_KINDS
from fabjax.core.checks import DEFAULT_DRAWS
from fabjax.core.score.statistics import STATISTICS
from fabjax.core.variances import VARIANCE_MODELS
from fabjax.multigroup.estimators import ESTIMATORS
from fabjax.multigroup.multiplicity import ADJUSTMENTS
from fabjax.multigroup.options import check_holdout, check_test

# Reading the libraries is nearly all of mypy's time, so it skips those that no signature needs.
SETTINGS = """
[mypy]
strict = True
cache_dir = {nowhere}
[mypy-jax.*,jaxlib.*,optax.*,matplotlib.*,formulaic.*,narwhals.*,pyarrow.*,dask.*,distributed.*,rich.*,IPython.*]
follow_imports = skip
follow_imports_for_stubs = True
[mypy-jax,jax.typing,jax.tree_util,jax._src.basearray,jax._src.tree_util,jax._src.typing]
follow_imports = normal
"""
PANDAS = "class DataFrame:\n    columns: list[str]\n"
"""In place of pandas-stubs. Without either, mypy takes a data frame for Any."""


@pytest.mark.large
def test_a_users_type_checker_sees_real_types_and_rejects_mistakes(tmp_path):
    shutil.copy(Path(__file__).with_name("user_program.py"), tmp_path)
    (tmp_path / "mypy.ini").write_text(SETTINGS.format(nowhere=os.devnull))
    (tmp_path / "pandas.pyi").write_text(PANDAS)
    # Were a name Any, its line would pass, and mypy would report the comment as unused.
    lines = [f"fabjax.{name}.no_such_attribute  # type: ignore\n" for name in fabjax.__all__]
    seen = [f"fabjax.{name}, {name}\n" for name in fabjax.__all__]
    (tmp_path / "names.py").write_text(
        "".join(["import fabjax\nfrom fabjax import *\n", *seen, *lines])
    )
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "user_program.py", "names.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(fabjax.__file__).parents[1])},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("literal", "choices"),
    [
        (type_hints.StatisticName, STATISTICS),
        (type_hints.MethodName, DEFAULT_DRAWS),
        (type_hints.EstimatorName, ESTIMATORS),
        (type_hints.VariancesName, ["constant", *VARIANCE_MODELS]),
        (type_hints.AdjustName, ADJUSTMENTS),
        (type_hints.PlotKind, PLOT_KINDS),
    ],
)
def test_each_literal_has_the_registered_choices(literal, choices):
    assert set(get_args(literal)) == set(choices)


def test_the_holdouts_are_those_that_the_check_allows():
    for name in get_args(type_hints.HoldoutName):
        check_holdout(name)
    with pytest.raises(fabjax.InputError) as refusal:
        check_holdout(None)
    assert tuple(re.findall(r"'(\w+)'", str(refusal.value))) == get_args(type_hints.HoldoutName)


def test_a_models_test_declares_and_describes_the_options_that_it_takes():
    taken = set(inspect.signature(check_test).parameters)
    assert set(options.TestKeywords.__annotations__) == taken
    assert taken <= set(re.findall(r"`(\w+)`", fabjax.LinkingModel.test.__doc__))
