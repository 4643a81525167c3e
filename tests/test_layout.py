import ast
import subprocess
import sys
from pathlib import Path

import pytest

import fabjax

PACKAGE = Path(fabjax.__file__).parent
ARRAYS = {"jax", "numpy", "scipy"}
ALLOWED = {
    "core": ARRAYS,
    "multigroup": ARRAYS | {"core", "optax"},
    "simulation": ARRAYS
    | {"multigroup", "core", "plots", "files", "pandas", "dask", "distributed", "cloudpickle"},
    "analysis": ARRAYS
    | {"multigroup", "core", "plots", "files", "pandas", "formulaic", "narwhals", "matplotlib"},
    "plots": {"matplotlib", "numpy", "scipy"},
    "files": {"pandas", "numpy", "openpyxl", "pyarrow", "pyreadstat"},
}


def imported(source):
    for node in ast.walk(ast.parse(source.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [alias.name for alias in node.names]
            for name in (
                [f"{node.module}.{n}" for n in names] if isinstance(node, ast.ImportFrom) else names
            ):
                yield name.removeprefix("fabjax.").split(".")[0]


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_follow_the_arrows(folder):
    used = {name for source in (PACKAGE / folder).rglob("*.py") for name in imported(source)}
    assert (
        used - set(sys.stdlib_module_names) - {folder, "fabjax", "errors", "__version__"}
        <= ALLOWED[folder]
    )


def test_the_array_functions_load_alone_and_change_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import fabjax
fabjax.power, fabjax.fit_prior, fabjax.fab_pvalue
test = fabjax.fab_test([1e8 + 1, 1e8 + 2, 1e8 + 4], [0, 1, 2], fabjax.Prior([1], [[1]], 1), [1] * 3)
assert abs(test.f_statistic - 27) < 1e-5
assert not {"pandas", "matplotlib", "formulaic", "typer", "dask"} & set(sys.modules)
assert before.items() <= jax.config.values.items()
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_every_public_name_is_in_the_api_page():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert [
        name
        for name in fabjax.__all__
        if f"`{name}" not in page or not getattr(fabjax, name).__doc__
    ] == []
