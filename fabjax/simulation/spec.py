"""This module reads and checks the spec of a sweep. A spec is data, and is never executed."""

import dataclasses
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fabjax.core.checks import DEFAULT_DRAWS
from fabjax.core.score.statistics import STATISTICS
from fabjax.errors import InputError, check_choice, check_flag, check_whole, suggest
from fabjax.multigroup.holdout import check_holdout
from fabjax.multigroup.multiplicity import ADJUSTMENTS
from fabjax.multigroup.options import check_estimation, check_learner
from fabjax.simulation.arms import MOST_DRAWS, Arm, ArmReader, describe
from fabjax.simulation.axes import AXES, OPTIONAL, STUDY_AXES, Axis, checked_values, listed
from fabjax.simulation.custom import Custom, named
from fabjax.simulation.grid import Grid, read_grid

MOST_BYTES = 2**22
MOST_REPLICATES = {"single": 10**9, "multigroup": 10**7, "estimates": 10**7}
_KEYS = ("kind", "seed", "replicates", "tests", "dtype", "grid", "cells")
_ARM_DEFAULTS = (
    "estimator", "variances", "components", "covariance", "moderate", "holdout", "adjust", "draws",
    "method",
)  # fmt: skip
_STUDY_KEYS = (*_ARM_DEFAULTS, "arms", "baseline")
_STORED_DEFAULTS = {
    "estimator": "ml", "variances": "constant", "holdout": "auto", "adjust": "bh", "draws": None,
}  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Spec:
    """This is a checked spec."""

    kind: str
    replicates: int
    seed: int
    dtype: str
    grid: Grid
    arms: dict[str, Arm]
    """These include an arm for each of the spec's `tests`."""
    options: dict[str, Any]
    """These options were given for all the arms."""
    baseline: str | None
    metrics: tuple[str, ...]
    is_study: bool
    """This tells whether it uses anything that version 1 of the stored format cannot hold."""

    @property
    def tests(self) -> tuple[str, ...]:
        return tuple(self.arms)

    @property
    def size(self) -> int:
        """Give the number of cells."""
        return self.grid.size

    def description(self) -> dict[str, Any]:
        """Give the spec in plain values, for the sweep's folder."""
        plain = {
            "kind": self.kind, "replicates": self.replicates, "tests": self.tests,
            "grid": self.grid.crossed, "defaults": self.grid.defaults, "seed": self.seed,
            "dtype": self.dtype, **_STORED_DEFAULTS, **self.options,
        }  # fmt: skip
        if plain.get("components") == 1:
            del plain["components"]
        if not self.is_study:
            return plain
        return plain | {
            "cells": self.grid.listed,
            "columns": self.grid.columns,
            "arms": {name: describe(arm) for name, arm in self.arms.items()},
            "baseline": self.baseline,
            "metrics": self.metrics,
        }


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


def read_source(source: Any) -> Mapping[str, Any]:
    """Give a spec's keys, from the path of a TOML file or from a mapping."""
    given = _read(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(given, Mapping):
        raise InputError(f"The spec must be a path or a dict, not {type(given).__name__}.")
    for name in given:
        if name not in (known := _KEYS + _STUDY_KEYS):
            is_axis = any(name in axes for axes in (*AXES.values(), *OPTIONAL.values()))
            hint = "It goes under [grid]." if is_axis else suggest(name, known)
            raise InputError(f"Unknown key {name!r} in the spec. {hint}")
    if missing := [name for name in ("kind", "replicates") if name not in given]:
        raise InputError(f"The spec needs {' and '.join(missing)}.")
    return given


def _check_kind(given: Mapping[str, Any], custom: Custom) -> str:
    """Give the kind of sweep, and refuse whatever does not apply to it."""
    check_choice("kind", kind := given["kind"], AXES)
    if kind == "single":
        unused = [name for name in _STUDY_KEYS if name in given]
        unused += [name for name in ("estimator", "arms", "metrics") if getattr(custom, name)]
        if unused:
            raise InputError(f'{unused[0]} applies only to kind = "multigroup" or "estimates".')
    rows = {
        "design": custom.designs,
        "generator": custom.generator,
        "statistics": custom.statistics,
    }
    if kind == "estimates" and (unused := [name for name, value in rows.items() if value]):
        raise InputError(f'{unused[0]}= needs rows, and kind = "estimates" has none.')
    return kind


def _options(given: Mapping[str, Any], custom: Custom) -> dict[str, Any]:
    """Check the options that the spec gives to all its arms."""
    options = {name: given[name] for name in _ARM_DEFAULTS if name in given}
    model = options.get("variances", "constant"), options.get("components", 1)
    covariance = options.get("covariance", "full")
    if custom.estimator:
        check_learner(*model, covariance)
        if "estimator" in options:
            raise InputError("The spec names an estimator, and estimator= gives another.")
    check_estimation(options.get("estimator", "ml"), *model, covariance)
    if not isinstance(options.get("variances", ""), str):
        raise InputError(
            "Above [grid], variances is the name of a model, such as 'inverse-gamma'. An arm may "
            "give its parameters."
        )
    check_holdout(options.get("holdout", "auto"))
    check_choice("adjust", options.get("adjust", "bh"), ADJUSTMENTS)
    check_choice("method", options.get("method", "auto"), DEFAULT_DRAWS)
    check_whole("draws", options.get("draws", 1), 1, MOST_DRAWS)
    if options.get("method") == "auto" and "draws" in options:
        raise InputError("Above [grid], draws is for Monte Carlo and permutations, not for 'auto'.")
    if "moderate" in options:
        options["moderate"] = check_flag("moderate", options["moderate"])
    return {
        name: value if isinstance(value, str | bool) else int(value)
        for name, value in options.items()
    }


def _arms(given: Mapping[str, Any], custom: Custom, options: dict[str, Any]) -> dict[str, Arm]:
    """Give the arms of `tests` and of the user's statistics, and then the others."""
    own = named("arms", given.get("arms"), "tables of options")
    tests = given.get("tests", [] if own or custom.arms else ["f", "fab"])
    if listed(tests) or not (own or custom.arms or custom.statistics):
        tests = checked_values("tests", Axis(choices=(*STATISTICS, *custom.statistics)), tests)
    tests = [*tests, *(name for name in custom.statistics if name not in [*tests, *own])]
    if twice := [name for name in custom.arms if name in own] + [
        name for name in own | custom.arms if name in tests
    ]:
        raise InputError(f"Two arms or tests are called {twice[0]!r}.")
    learner = {"estimator": custom.estimator} if custom.estimator else {}
    reader = ArmReader(options | learner, custom.statistics)
    method = "monte-carlo" if given["kind"] == "multigroup" else None
    arms = {name: reader.read(name, {"statistic": name}, method) for name in tests}
    return arms | {name: reader.read(name, arm) for name, arm in (own | custom.arms).items()}


def read_spec(source: Any, custom: Custom) -> Spec:
    """Read and check a spec from the path of a TOML file, or from a mapping with the same keys."""
    given = read_source(source)
    kind = _check_kind(given, custom)
    check_whole("replicates", given["replicates"], 1, MOST_REPLICATES[kind])
    check_whole("seed", seed := given.get("seed", 0), 0)
    check_choice("dtype", dtype := given.get("dtype", "float64"), ("float64", "float32"))
    options = _options(given, custom)
    arms = _arms(given, custom, options)
    if (baseline := given.get("baseline")) is not None:
        check_choice("baseline", baseline, arms)
    grid = read_grid(kind, given.get("grid", {}), given.get("cells"), custom, _KEYS + _STUDY_KEYS)
    new_keys = given.keys() & {"cells", "arms", "baseline", "method", "covariance", "moderate"}
    new_axes = STUDY_AXES.keys() & grid.crossed.keys() - custom.parameters.keys()
    is_study = bool(new_keys or new_axes or custom.arms or custom.metrics or kind == "estimates")
    return Spec(
        kind, int(given["replicates"]), int(seed), dtype, grid, arms, options, baseline,
        tuple(custom.metrics), is_study,
    )  # fmt: skip
