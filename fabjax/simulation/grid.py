"""This module reads a spec's `grid` and `cells`, which together say what is simulated."""

import dataclasses
import math
import numbers
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fabjax.errors import InputError, check_choice, suggest
from fabjax.multigroup.options import MOST_TESTED
from fabjax.simulation.custom import Custom, as_whole

Cell = dict[str, Any]
MOST_CELLS = 100_000
MOST_GROUPS = 100_000
LINKING_LAWS = ("normal", "t", "skewed", "bimodal")
ERROR_LAWS = ("normal", "t", "spherical-t", "laplace", "skewed")
SIZES = ("groups", "n", "p")


class Axis(NamedTuple):
    """An axis is a key of the grid. It takes numbers within limits, or else one of some choices."""

    default: Any = None
    """The default is None if the grid must give a value."""
    lowest: float = -math.inf
    highest: float = math.inf
    whole: bool = False
    choices: tuple[str, ...] = ()
    optional: bool = False
    """Such an axis is in a cell only if it is given. Otherwise a parameter may take its name."""


_ALPHA = Axis(0.05, 1e-6, 0.5)
_SHARE = Axis(0.0, 0, 1)

AXES = {
    "single": {
        "n": Axis(None, 2, 10**6, whole=True),
        "p": Axis(None, 1, 10**4, whole=True),
        "effect": Axis(None, 0, 1000),
        "angle": Axis(0.0, 0, 180),
        "prior_effect": Axis(None, 0, 1000),
        "gamma": Axis(None, 0, 10**6),
        "hedge": _SHARE,
        "alpha": _ALPHA,
    },
    "multigroup": {
        "groups": Axis(None, 3, MOST_GROUPS, whole=True),
        "n": Axis(None, 1, 10**5, whole=True),
        "size_spread": _SHARE,
        "p": Axis(None, 1, MOST_TESTED, whole=True),
        "null_share": Axis(0.5, 0, 1),
        "effect": Axis(1.0, 0, 1000),
        "spread": Axis(0.25, 0, 1000),
        "linking": Axis("normal", choices=LINKING_LAWS),
        "contrary_share": _SHARE,
        "variance_spread": Axis(0.0, 0, 5),
        "errors": Axis("normal", choices=ERROR_LAWS),
        "error_df": Axis(5.0, 1, 1000),
        "hedge": _SHARE,
        "alpha": _ALPHA,
        "clusters": Axis(1, 1, 64, whole=True, optional=True),
        "outlier_share": Axis(0.0, 0, 1, optional=True),
        "outlier_spread": Axis(20.0, 0, 10**6, optional=True),
        "wild_share": Axis(0.0, 0, 1, optional=True),
        "wild_scale": Axis(300.0, 1e-6, 10**6, optional=True),
        "nuisance": Axis(0, 0, 100, whole=True, optional=True),
        "covariates": Axis(0, 0, 20, whole=True, optional=True),
        "covariate_effect": Axis(0.5, 0, 1000, optional=True),
        "shared_noise": Axis(0.0, 0, 1, optional=True),
    },
}
AXES["estimates"] = {name: axis for name, axis in AXES["multigroup"].items() if name != "nuisance"}
AXES["estimates"] |= {
    "n": AXES["multigroup"]["n"]._replace(default=1),
    "p": AXES["multigroup"]["p"]._replace(default=1),
    "errors": Axis("normal", choices=tuple(law for law in ERROR_LAWS if law != "spherical-t")),
}
NEEDS = {
    "outlier_spread": "outlier_share",
    "wild_scale": "wild_share",
    "covariate_effect": "covariates",
}
"""Each of these axes has no effect without another."""


def checked_value(name: str, axis: Axis, value: Any) -> Any:
    if axis.choices:
        check_choice(name, value, axis.choices)
        return str(value)
    kind = numbers.Integral if axis.whole else numbers.Real
    number = as_whole(value) if axis.whole else value
    right_type = isinstance(number, kind) and not isinstance(value, bool)
    if right_type and axis.lowest <= number <= axis.highest and abs(number) < 1e300:
        return int(number) if axis.whole else float(number)
    wanted = "whole numbers" if axis.whole else "finite numbers"
    if math.isfinite(axis.lowest):
        wanted = f"{wanted.removeprefix('finite ')} from {axis.lowest:,} to {axis.highest:,}"
    raise InputError(f"{name} takes {wanted}, not {reprlib.repr(value)}.")


def listed(values: Any) -> list[Any] | tuple[Any, ...] | range:
    """Give a list, a range or an array as a sequence, and anything else as a sequence of one."""
    values = values.tolist() if hasattr(values, "tolist") else values
    return values if isinstance(values, list | tuple | range) else [values]


def _check_size(grid: dict[str, Any]) -> None:
    lengths = (len(listed(values)[: MOST_CELLS + 1]) for values in grid.values())
    if (cells := math.prod(lengths)) > MOST_CELLS:
        raise InputError(
            f"The grid has at least {cells:,} cells, and the limit is {MOST_CELLS:,}. "
            "Split it into several sweeps."
        )


def checked_values(name: str, axis: Axis, values: Any) -> tuple[Any, ...]:
    checked = tuple(checked_value(name, axis, value) for value in listed(values))
    if not checked:
        raise InputError(f"{name} needs at least one value.")
    if len(set(checked)) < len(checked):
        raise InputError(f"{name} has the same value twice.")
    return checked


@dataclasses.dataclass(frozen=True)
class Grid:
    """A cell is one of the listed cells, together with one value of each crossed axis."""

    crossed: dict[str, tuple[Any, ...]]
    """The last of these axes varies fastest."""
    defaults: dict[str, Any]
    """This holds the value of every axis that was not given."""
    listed: dict[str, tuple[Any, ...]]
    """Each of these axes has a value for each listed cell. They vary slowest."""

    @property
    def columns(self) -> list[str]:
        """Name the axes that were given, which become the table's first columns."""
        return [*self.listed, *self.crossed]

    @property
    def size(self) -> int:
        listed = max(map(len, self.listed.values()), default=1)
        return listed * math.prod(map(len, self.crossed.values()))

    def values(self, name: str) -> tuple[Any, ...]:
        """Give the distinct values of an axis."""
        given = self.listed.get(name) or self.crossed.get(name) or [self.defaults[name]]
        return tuple(dict.fromkeys(given))

    def cells(self, index: range | None = None) -> dict[str, np.ndarray]:
        """Give the value of every axis in each of these cells, or in all of them."""
        position = np.arange(self.size) if index is None else np.array(index)
        cells = {name: np.full(len(position), value) for name, value in self.defaults.items()}
        for name, values in reversed(self.crossed.items()):
            position, place = np.divmod(position, len(values))
            cells[name] = np.array(values)[place]
        return cells | {name: np.array(values)[position] for name, values in self.listed.items()}

    def cell(self, index: int) -> Cell:
        return {name: each.item() for name, each in self.cells(range(index, index + 1)).items()}

    def distinct(self, *names: str) -> list[Cell]:
        """Give the first cell of each combination that occurs of those of these axes that exist."""
        cells = self.cells()
        firsts: dict[tuple[Any, ...], int] = {}
        columns = [cells[name].tolist() for name in names if name in cells]
        for index, *values in zip(range(self.size), *columns, strict=True):
            firsts.setdefault(tuple(values), index)
        return [self.cell(index) for index in firsts.values()]


def _axes(kind: str, custom: Custom) -> tuple[dict[str, Axis], dict[str, str]]:
    """Give the axes that apply, and for each that does not, the argument that takes its place."""
    axes = dict(AXES[kind])
    replaced: dict[str, str] = {}
    if custom.population:
        replaced |= dict.fromkeys(
            AXES["multigroup"].keys() - {*SIZES, "hedge", "alpha"}, "population"
        )
        axes |= {name: AXES["multigroup"][name]._replace(optional=True) for name in SIZES}
    if custom.designs:
        replaced |= dict.fromkeys(("n", "p", "size_spread"), "design")
    if custom.designs and kind == "multigroup":
        axes["groups"] = axes["groups"]._replace(default=len(custom.designs))
    if custom.prior is not None and kind == "single":
        replaced |= dict.fromkeys(("prior_effect", "gamma"), "prior")
    if custom.prior is not None and kind != "single":
        axes["spread"] = axes["spread"]._replace(default=1.0)
    if custom.generator and kind == "multigroup":
        of_errors = ("variance_spread", "errors", "error_df", "wild_share", "shared_noise")
        replaced |= dict.fromkeys(of_errors, "generator")
    if custom.generator and kind == "single":
        axes["effect"] = axes["effect"]._replace(default=0.0)
    return {name: axis for name, axis in axes.items() if name not in replaced}, replaced


def _listed_keys(cells: Any) -> list[str]:
    if cells is None:
        return []
    tables = isinstance(cells, list | tuple) and all(isinstance(each, Mapping) for each in cells)
    if not (tables and any(cells)):
        raise InputError("cells must be a list of tables, each of which gives some keys a value.")
    return list(dict.fromkeys(key for cell in cells for key in cell))


def _listed_values(name: str, axis: Axis, cells: Sequence[Mapping[str, Any]]) -> tuple[Any, ...]:
    for place, cell in enumerate(cells):
        if name not in cell and axis.default is None:
            raise InputError(f"Entry {place + 1} of cells needs {name}, which has no default.")
    return tuple(checked_value(name, axis, cell.get(name, axis.default)) for cell in cells)


def read_grid(kind: str, given: Any, cells: Any, custom: Custom, above: Sequence[str]) -> Grid:
    """Check the spec's `grid` and `cells`. `above` names the keys that belong outside them."""
    if not isinstance(given, Mapping):
        raise InputError("grid must be a table that gives each key a list of values.")
    (known, replaced), keys = _axes(kind, custom), _listed_keys(cells)
    if twice := [name for name in keys if name in given]:
        raise InputError(f"{twice[0]} is in both cells and grid. Give it in one of them.")
    named = [*keys, *given]
    for name in named:
        if name in replaced and name in AXES[kind]:
            raise InputError(f"The grid cannot have {name}, which {replaced[name]}= decides.")
        if name not in known:
            hint = "It goes above [grid]." if name in above else suggest(name, known)
            if name in AXES["multigroup"]:
                hint = f'It does not apply to kind = "{kind}".'
            raise InputError(f"Unknown grid key {name!r}. {hint}")
        if NEEDS.get(name, name) not in named:
            raise InputError(f"{name} has no effect without {NEEDS[name]}.")
    axes = {name: axis for name, axis in known.items() if name in named or not axis.optional}
    usual = (
        SIZES
        if custom.population
        else [key for key, axis in AXES[kind].items() if not axis.optional]
    )
    if taken := [name for name in custom.parameters if name in (*axes, *usual, "design")]:
        raise InputError(f"The parameter {taken[0]!r} needs a name that the grid does not use.")
    crossed = {"design": tuple(custom.designs)} if kind == "single" and custom.designs else {}
    _check_size({"cells": range(len(cells or [0])), **crossed, **given, **custom.parameters})
    crossed |= {key: checked_values(key, axes[key], given[key]) for key in axes if key in given}
    crossed |= {key: checked_values(key, Axis(), each) for key, each in custom.parameters.items()}
    listed = {key: _listed_values(key, axes[key], cells) for key in axes if key in keys}
    if listed and len(set(zip(*listed.values(), strict=True))) < len(cells):
        raise InputError("cells has the same cell twice.")
    defaults = {name: axis.default for name, axis in axes.items() if name not in named}
    if missing := [name for name, value in defaults.items() if value is None]:
        raise InputError(f"The grid needs {', '.join(missing)}.")
    for name, value in defaults.items():
        checked_value(name, axes[name], value)
    return Grid(crossed, defaults, listed)
