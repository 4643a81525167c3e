"""This module reads a spec's `grid` and `cells`, which together say what is simulated."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fabjax.errors import InputError, suggest
from fabjax.simulation.axes import (
    AXES,
    NEEDS,
    OPTIONAL,
    Axis,
    check_size,
    checked_value,
    checked_values,
)
from fabjax.simulation.custom import Custom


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

    def cell(self, index: int) -> dict[str, Any]:
        return {name: each.item() for name, each in self.cells(range(index, index + 1)).items()}

    def distinct(self, *names: str) -> list[dict[str, Any]]:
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
    (axes, replaced), optional, keys = _axes(kind, custom), OPTIONAL[kind], _listed_keys(cells)
    if twice := [name for name in keys if name in given]:
        raise InputError(f"{twice[0]} is in both cells and grid. Give it in one of them.")
    named = [*keys, *given]
    for name, needed in NEEDS.items():
        if name in named and name in optional and needed not in named:
            raise InputError(f"{name} has no effect without {needed}.")
    axes |= {name: each for name, each in optional.items() if name in named}
    for name in named:
        if name in replaced and name in AXES[kind] | optional:
            raise InputError(f"The grid cannot have {name}, which {replaced[name]}= decides.")
        if name not in axes:
            hint = "It goes above [grid]." if name in above else suggest(name, axes | optional)
            if name in OPTIONAL["multigroup"]:
                hint = f'It does not apply to kind = "{kind}".'
            raise InputError(f"Unknown grid key {name!r}. {hint}")
    for name in custom.parameters:
        if name in AXES[kind] | axes or name in ("design", "test"):
            raise InputError(f"The parameter {name!r} needs a name that the grid does not use.")
    crossed = {"design": tuple(custom.designs)} if kind == "single" and custom.designs else {}
    check_size({"cells": range(len(cells or [0])), **crossed, **given, **custom.parameters})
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
