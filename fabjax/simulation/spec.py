"""This module reads and checks the spec of a sweep. A spec is data, and is never executed."""

import dataclasses
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fabjax.core.score.statistics import STATISTICS
from fabjax.errors import InputError, check_choice, check_whole, suggest
from fabjax.multigroup.multiplicity import ADJUSTMENTS
from fabjax.simulation.arms import Arm, ArmReader, OfRows, Test, describe, with_whole_numbers
from fabjax.simulation.custom import Custom, named
from fabjax.simulation.grid import AXES, Axis, Grid, checked_values, listed, read_grid

MOST_BYTES = 2**22
MOST_REPLICATES = {"single": 10**9, "multigroup": 10**7, "estimates": 10**7}
_KEYS = ("kind", "seed", "replicates", "tests", "dtype", "grid", "cells")
_ARM_DEFAULTS = (
    "estimator", "variances", "components", "covariance", "moderate", "holdout", "adjust", "draws",
    "method",
)  # fmt: skip
_STUDY_KEYS = (*_ARM_DEFAULTS, "arms", "baseline")


@dataclasses.dataclass(frozen=True)
class Spec:
    """A checked spec, with the user's `own` parts of the sweep."""

    kind: str
    replicates: int
    seed: int
    dtype: str
    grid: Grid
    arms: dict[str, Arm]
    """These include an arm for each of the spec's `tests`."""
    baseline: str | None
    own: Custom

    def _tests(self) -> list[Test]:
        return [arm.test for arm in self.arms.values() if isinstance(arm.test, Test)]

    @property
    def permutes(self) -> bool:
        return any(test.method == "permutation" for test in self._tests())

    @property
    def needs_rows(self) -> bool:
        return self.permutes or any(isinstance(test.statistic, OfRows) for test in self._tests())

    def check_names(self, figures: Sequence[str], endings: Sequence[str] = ()) -> None:
        """Refuse a parameter or a metric that would share a column with anything else.

        `figures` names our own columns. A metric has a column with each of the `endings`.
        """
        taken = {*figures, "test", "standard_error"}
        for name in self.own.parameters:
            if name in taken:
                raise InputError(f"The parameter {name!r} needs a name that no other column has.")
        taken |= {*self.grid.columns, "cell", "replicate"}
        for name in self.own.metrics:
            if taken & (columns := {name + ending for ending in endings}):
                raise InputError(f"The metric {name!r} needs a name that no other column has.")
            taken |= columns

    def description(self, arrays: str) -> dict[str, Any]:
        """Give the spec in plain values, with the digest of the user's `arrays`, for the folder."""
        return {
            "kind": self.kind, "replicates": self.replicates, "seed": self.seed,
            "dtype": self.dtype, "columns": self.grid.columns, "grid": self.grid.crossed,
            "cells": self.grid.listed, "tests": [*self.arms],
            "arms": {name: describe(arm) for name, arm in self.arms.items()},
            "baseline": self.baseline, "metrics": [*self.own.metrics], "arrays": arrays,
        }  # fmt: skip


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
            is_axis = any(name in axes for axes in AXES.values())
            hint = "It goes under [grid]." if is_axis else suggest(name, known)
            raise InputError(f"Unknown key {name!r} in the spec. {hint}")
    if missing := [name for name in ("kind", "replicates") if name not in given]:
        raise InputError(f"The spec needs {' and '.join(missing)}.")
    return with_whole_numbers(given)


def _check_kind(given: Mapping[str, Any], custom: Custom) -> str:
    """Give the kind of sweep, and refuse whatever does not apply to it."""
    check_choice("kind", kind := given["kind"], AXES)
    if kind == "single":
        unused = [name for name in _STUDY_KEYS if name in given]
        unused += [
            name for name in ("estimator", "arms", "metrics", "population") if getattr(custom, name)
        ]
        if unused:
            raise InputError(f'{unused[0]} applies only to kind = "multigroup" or "estimates".')
    if kind == "estimates" and custom.of_rows:
        raise InputError(f'{custom.of_rows[0]}= needs rows, and kind = "estimates" has none.')
    return kind


def _reader(given: Mapping[str, Any], custom: Custom) -> ArmReader:
    """Check the options that the spec gives to all its arms, even if no arm takes them."""
    options = {name: given[name] for name in _ARM_DEFAULTS if name in given}
    if custom.estimator and "estimator" in options:
        raise InputError("The spec names an estimator, and estimator= gives another.")
    if not isinstance(options.get("variances", ""), str):
        raise InputError(
            "Above [grid], variances is the name of a model, such as 'inverse-gamma'. An arm may "
            "give its parameters."
        )
    if options.get("method") == "auto" and "draws" in options:
        raise InputError("Above [grid], draws is for Monte Carlo and permutations, not for 'auto'.")
    check_choice("adjust", options.get("adjust", "bh"), ADJUSTMENTS)
    learner = {"estimator": custom.estimator} if custom.estimator else {}
    reader = ArmReader(options | learner, custom.statistics)
    reader.test("", {})
    return reader


def _arms(given: Mapping[str, Any], custom: Custom) -> dict[str, Arm]:
    """Give the arms of `tests` and of the user's statistics, and then the others."""
    reader, stated = _reader(given, custom), named("arms", given.get("arms"), "tables of options")
    others = stated | custom.arms
    tests = given.get("tests", [] if others else ["f", "fab"])
    if listed(tests) or not (others or custom.statistics):
        tests = checked_values("tests", Axis(choices=(*STATISTICS, *custom.statistics)), tests)
    tests = [*tests, *(name for name in custom.statistics if name not in [*tests, *others])]
    if twice := [name for name in [*tests, *stated] if name in custom.arms] + [
        name for name in tests if name in stated
    ]:
        raise InputError(f"Two arms or tests are called {twice[0]!r}.")
    options = {name: {"statistic": name} for name in tests} | others
    return {name: reader.read(name, arm) for name, arm in options.items()}


def read_spec(source: Any, custom: Custom) -> Spec:
    """Read and check a spec from the path of a TOML file, or from a mapping with the same keys."""
    given = read_source(source)
    kind = _check_kind(given, custom)
    check_whole("replicates", given["replicates"], 1, MOST_REPLICATES[kind])
    check_whole("seed", seed := given.get("seed", 0), 0)
    check_choice("dtype", dtype := given.get("dtype", "float64"), ("float64", "float32"))
    arms = _arms(given, custom)
    if (baseline := given.get("baseline")) is not None:
        check_choice("baseline", baseline, arms)
    grid = read_grid(kind, given.get("grid", {}), given.get("cells"), custom, _KEYS + _STUDY_KEYS)
    return Spec(kind, int(given["replicates"]), int(seed), dtype, grid, arms, baseline, custom)
