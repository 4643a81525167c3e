import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fabjax

PACKAGE = Path(fabjax.__file__).parent
MODULES = {
    ".".join(source.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): source
    for source in PACKAGE.rglob("*.py")
}
EVERYWHERE = "fabjax backend config errors messages spinner tree_utils type_hints numpy"
ALLOWED = {
    "backend": "jax",
    "core": "jax scipy",
    "multigroup": "jax scipy core optax",
    "runtime": "jax jaxlib files",
    "design": "core files pandas formulaic narwhals scipy",
    "reports": "pandas matplotlib scipy",
    "analysis": "jax scipy core multigroup runtime design reports files pandas matplotlib",
    "simulation": "jax scipy core multigroup runtime reports files pandas"
    " dask distributed cloudpickle",
    "planning": "jax core multigroup runtime design analysis simulation reports files pandas",
    "files": "pandas chardet openpyxl pyarrow pyreadstat",
}


def imported(source):
    """The modules, wherever in the file they are imported."""
    for node in ast.walk(ast.parse(source.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_follow_the_arrows(folder):
    names = {name for source in (PACKAGE / folder).rglob("*.py") for name in imported(source)}
    used = {name.removeprefix("fabjax.").split(".")[0] for name in names}
    assert used - set(sys.stdlib_module_names) <= {
        folder,
        *EVERYWHERE.split(),
        *ALLOWED[folder].split(),
    }
    if folder in ("core", "multigroup"):
        assert not used & {"concurrent", "threading", "os", "pathlib"}


def test_one_module_knows_the_device_and_none_touches_the_collector():
    asking = re.compile(r"jax\.(default_backend|devices|local_devices|local_device_count)\(")
    assert [name for name, source in MODULES.items() if asking.search(source.read_text())] == [
        "fabjax.backend.device"
    ]
    assert not any("gc" in imported(source) for source in MODULES.values())


def test_no_files_import_one_another_in_a_circle():
    graph = {name: set(imported(source)) & set(MODULES) for name, source in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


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


def test_the_names_that_load_are_the_public_ones():
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text())
    assert sorted(ast.literal_eval(stub.body[-1].value)) == sorted(fabjax.__all__)


def test_importing_the_package_loads_no_library():
    program = "import sys, fabjax; sys.exit(bool({'jax', 'numpy', 'pandas'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
