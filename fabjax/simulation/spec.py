"""The spec of a sweep, which is read as data and never executed."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fabjax.core.score.statistics import STATISTICS
from fabjax.errors import InputError, check_choice, check_whole, suggest
from fabjax.simulation.arms import DEFAULTS, ArmReader, OfRows, Test, describe, with_whole_numbers
from fabjax.simulation.custom import Custom, named
from fabjax.simulation.functions import digest_arrays
from fabjax.simulation.grid import AXES, Axis, as_list, checked_values, read_grid
from fabjax.type_hints import PathLike

MOST_BYTES = 2**22
MOST_REPLICATES = {"single": 10**9, "multigroup": 10**7, "estimates": 10**7}
STUDY_KEYS = (*DEFAULTS, "arms", "baseline")
KEYS = ("kind", "seed", "replicates", "tests", "dtype", "grid", "cells", *STUDY_KEYS)


def _read(path: PathLike) -> dict[str, Any]:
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


def read_source(source: object) -> dict[str, Any]:
    """Give a spec's keys, from the path of a TOML file or from a mapping."""
    given = _read(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(given, Mapping):
        raise InputError(f"The spec must be a path or a dict, not {type(given).__name__}.")
    for name in given:
        if name not in KEYS:
            is_axis = any(name in axes for axes in AXES.values())
            hint = "It goes under [grid]." if is_axis else suggest(name, KEYS)
            raise InputError(f"Unknown key {name!r} in the spec. {hint}")
    if missing := [name for name in ("kind", "replicates") if name not in given]:
        raise InputError(f"The spec needs {' and '.join(missing)}.")
    return with_whole_numbers(given)


def _check_kind(given: Mapping[str, Any], own: Custom) -> None:
    """Refuse whatever does not apply to the kind of sweep."""
    check_choice("kind", given["kind"], AXES)
    of_studies = [name for name in STUDY_KEYS if name in given]
    of_studies += [n for n in ("estimator", "arms", "metrics", "population") if getattr(own, n)]
    if given["kind"] == "single" and of_studies:
        raise InputError(f'{of_studies[0]} applies only to kind = "multigroup" or "estimates".')
    if given["kind"] == "estimates" and own.of_rows:
        raise InputError(f'{own.of_rows[0]}= needs rows, and kind = "estimates" has none.')


def _every_arm(given: Mapping[str, Any], own: Custom) -> dict[str, object]:
    """Give the arms of `tests` and of the user's statistics, and then the others, unchecked."""
    stated = named("arms", given.get("arms"), "tables of options")
    others = stated | own.arms
    tests = given.get("tests", [] if others else ["f", "fab"])
    if as_list(tests) or not (others or own.statistics):
        tests = checked_values("tests", Axis(choices=(*STATISTICS, *own.statistics)), tests)
    names = [*tests, *stated, *own.arms]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two arms or tests are called {twice[0]!r}.")
    tests = [*tests, *(name for name in own.statistics if name not in names)]
    return {name: {"statistic": name} for name in tests} | others


class Spec:
    """A checked spec, with the user's `own` parts of the sweep."""

    def __init__(self, source: object, own: Custom) -> None:
        _check_kind(given := read_source(source), own)
        self.kind: str = given["kind"]
        self.dtype: str = given.get("dtype", "float64")
        self.baseline: str | None = given.get("baseline")
        check_whole("replicates", given["replicates"], 1, MOST_REPLICATES[self.kind])
        check_whole("seed", seed := given.get("seed", 0), 0)
        check_choice("dtype", self.dtype, ("float64", "float32"))
        self.replicates, self.seed, self.own = int(given["replicates"]), int(seed), own

        reader = ArmReader(given, own)
        self.arms = {name: reader.read(name, arm) for name, arm in _every_arm(given, own).items()}
        if self.baseline is not None:
            check_choice("baseline", self.baseline, self.arms)
        self.tests = [arm.test for arm in self.arms.values() if isinstance(arm.test, Test)]
        self.permutes = any(test.method == "permutation" for test in self.tests)
        self.needs_rows = self.permutes or any(isinstance(t.statistic, OfRows) for t in self.tests)
        self.grid = read_grid(self.kind, given.get("grid", {}), given.get("cells"), own, KEYS)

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

    def description(self, prior: object) -> dict[str, Any]:
        """Give the spec in plain values, for the folder. `prior` is the user's, as it is used."""
        return {
            "kind": self.kind, "replicates": self.replicates, "seed": self.seed,
            "dtype": self.dtype, "columns": self.grid.columns, "grid": self.grid.crossed,
            "cells": self.grid.listed, "tests": [*self.arms],
            "arms": {name: describe(arm) for name, arm in self.arms.items()},
            "baseline": self.baseline, "metrics": [*self.own.metrics],
            "arrays": digest_arrays(([*self.own.designs.values()], prior)),
        }  # fmt: skip
