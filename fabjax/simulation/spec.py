"""This module reads and checks the spec of a sweep. A spec is data, and is never executed."""

import dataclasses
import math
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fabjax.core.score.statistics import STATISTICS
from fabjax.errors import InputError, check_choice, check_whole, suggest
from fabjax.multigroup.estimators import check_estimation, check_learner
from fabjax.multigroup.holdout import check_holdout
from fabjax.multigroup.multiplicity import ADJUSTMENTS
from fabjax.simulation.axes import AXES, ODD_GROUPS, Axis, check_size, checked_values, listed
from fabjax.simulation.custom import Custom

MOST_BYTES = 2**22
MOST_REPLICATES = {"single": 10**9, "multigroup": 10**7}
MOST_DRAWS = 10**7
_KEYS = ("kind", "seed", "replicates", "tests", "dtype", "grid")
_MULTIGROUP_KEYS = ("estimator", "variances", "components", "holdout", "adjust", "draws")


@dataclasses.dataclass(frozen=True)
class Spec:
    """This is a checked spec. A cell is one combination of the values in its grid."""

    kind: str
    replicates: int
    tests: tuple[str, ...]
    grid: dict[str, tuple[Any, ...]]
    """These axes were given, and become the table's columns. The last varies fastest."""
    defaults: dict[str, Any]
    """This holds the value of every other axis."""
    seed: int = 0
    dtype: str = "float64"
    estimator: str = "ml"
    variances: str = "constant"
    holdout: str | int = "auto"
    adjust: str = "bh"
    draws: int | None = None
    components: int | str = 1

    @property
    def size(self) -> int:
        """Give the number of cells."""
        return math.prod(map(len, self.grid.values()))

    def values(self, name: str) -> tuple[Any, ...]:
        return self.grid[name] if name in self.grid else (self.defaults[name],)

    def cells(self, index: range) -> dict[str, np.ndarray]:
        """Give the value of every axis in each of these cells."""
        cells = {name: np.full(len(index), value) for name, value in self.defaults.items()}
        position = np.array(index)
        for name, values in reversed(self.grid.items()):
            position, place = np.divmod(position, len(values))
            cells[name] = np.array(values)[place]
        return cells

    def cell(self, index: int) -> dict[str, Any]:
        return {name: each.item() for name, each in self.cells(range(index, index + 1)).items()}


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(MOST_BYTES + 1)
        if len(content) <= MOST_BYTES:
            return tomllib.loads(content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the spec {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"The spec {path} is not valid TOML: {error}.") from None
    raise InputError(f"The spec {path} is larger than {MOST_BYTES >> 20} MB.")


def _axes(kind: str, custom: Custom) -> tuple[dict[str, Axis], dict[str, str]]:
    """Give the axes that apply, and for each that does not, the argument that takes its place."""
    axes = dict(AXES[kind])
    replaced: dict[str, str] = {}
    if custom.designs:
        replaced |= dict.fromkeys(("n", "p", "size_spread"), "design")
    if custom.designs and kind == "multigroup":
        axes["groups"] = axes["groups"]._replace(default=len(custom.designs))
    if custom.prior is not None and kind == "single":
        replaced |= dict.fromkeys(("prior_effect", "gamma"), "prior")
    if custom.prior is not None and kind == "multigroup":
        axes["spread"] = axes["spread"]._replace(default=1.0)
    if custom.generator and kind == "multigroup":
        replaced |= dict.fromkeys(
            ("variance_spread", "errors", "error_df", "wild_share"), "generator"
        )
    if custom.generator and kind == "single":
        axes["effect"] = axes["effect"]._replace(default=0.0)
    return {name: axis for name, axis in axes.items() if name not in replaced}, replaced


def _grid(kind: str, given: Any, custom: Custom) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give the checked values of the axes that were given, and the defaults of the others."""
    if not isinstance(given, Mapping):
        raise InputError("grid must be a table that gives each key a list of values.")
    axes, replaced = _axes(kind, custom)
    optional = ODD_GROUPS if kind == "multigroup" else {}
    for size, share in (("outlier_spread", "outlier_share"), ("wild_scale", "wild_share")):
        if size in given and size in optional and share not in given:
            raise InputError(f"{size} has no effect without {share}.")
    axes |= {name: each for name, each in optional.items() if name in given}
    for name in given:
        if name in replaced and name in AXES[kind] | optional:
            raise InputError(f"The grid cannot have {name}, which {replaced[name]}= decides.")
        if name not in axes:
            hint = "It goes above [grid]." if name in _KEYS + _MULTIGROUP_KEYS else ""
            raise InputError(f"Unknown grid key {name!r}. {hint or suggest(name, axes | optional)}")
    for name in custom.parameters:
        if name in AXES[kind] | axes or name in ("design", "test"):
            raise InputError(f"The parameter {name!r} needs a name that the grid does not use.")
    grid = {"design": tuple(custom.designs)} if kind == "single" and custom.designs else {}
    check_size({**grid, **given, **custom.parameters})
    grid |= {name: checked_values(name, axes[name], given[name]) for name in axes if name in given}
    grid |= {name: checked_values(name, Axis(), each) for name, each in custom.parameters.items()}
    defaults = {name: axis.default for name, axis in axes.items() if name not in grid}
    if missing := [name for name, value in defaults.items() if value is None]:
        raise InputError(f"The grid needs {', '.join(missing)}.")
    for name, value in defaults.items():
        checked_values(name, axes[name], value)
    return grid, defaults


def _tests(given: Any, custom: Custom) -> tuple[str, ...]:
    """Give the checked names of the tests, followed by any of the user's that were not listed."""
    known = Axis(choices=(*STATISTICS, *custom.statistics))
    tests = checked_values("tests", known, given) if listed(given) or not custom.statistics else ()
    return (*tests, *(name for name in custom.statistics if name not in tests))


def _options(given: Mapping[str, Any], custom: Custom) -> dict[str, Any]:
    options = {name: given[name] for name in ("seed", "dtype", *_MULTIGROUP_KEYS) if name in given}
    check_whole("seed", options.get("seed", 0), 0)
    check_choice("dtype", options.get("dtype", "float64"), ("float64", "float32"))
    model = options.get("variances", "constant"), options.get("components", 1)
    if custom.estimator:
        check_learner(*model)
        if "estimator" in options:
            raise InputError("The spec names an estimator, and estimator= gives another.")
    how = check_estimation(options.get("estimator", "ml"), *model)
    if how.mixed and custom.statistics:
        raise InputError("Your statistics take one Prior, so they cannot go with components.")
    if how.given:
        raise InputError("In a sweep, variances is the name of a model, such as 'inverse-gamma'.")
    check_holdout(options.get("holdout", "auto"))
    check_choice("adjust", options.get("adjust", "bh"), ADJUSTMENTS)
    check_whole("draws", options.get("draws", 1), 1, MOST_DRAWS)
    return {
        name: value if isinstance(value, str) else int(value) for name, value in options.items()
    }


def read_spec(source: Any, custom: Custom) -> Spec:
    """Read and check a spec from the path of a TOML file, or from a mapping with the same keys."""
    given = _read(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(given, Mapping):
        raise InputError(f"The spec must be a path or a dict, not {type(given).__name__}.")
    for name in given:
        if name not in _KEYS + _MULTIGROUP_KEYS:
            hint = (
                "It goes under [grid]."
                if any(name in axes for axes in (*AXES.values(), ODD_GROUPS))
                else ""
            )
            known = _KEYS + _MULTIGROUP_KEYS
            raise InputError(f"Unknown key {name!r} in the spec. {hint or suggest(name, known)}")
    if missing := [name for name in ("kind", "replicates") if name not in given]:
        raise InputError(f"The spec needs {' and '.join(missing)}.")
    kind = given["kind"]
    check_choice("kind", kind, AXES)
    extra = [name for name in _MULTIGROUP_KEYS if name in given] + ["estimator"] * bool(
        custom.estimator
    )
    if kind == "single" and extra:
        raise InputError(f'{extra[0]} applies only to kind = "multigroup".')
    check_whole("replicates", given["replicates"], 1, MOST_REPLICATES[kind])
    tests = _tests(given.get("tests", ["f", "fab"]), custom)
    grid, defaults = _grid(kind, given.get("grid", {}), custom)
    return Spec(kind, int(given["replicates"]), tests, grid, defaults, **_options(given, custom))
