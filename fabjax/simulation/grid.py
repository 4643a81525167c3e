"""A spec's `grid` and `cells`, which together give the scenarios to simulate."""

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
Values = dict[str, tuple[Any, ...]]
MOST_CELLS = 100_000
MOST_GROUPS = 100_000
LINKING_LAWS = ("normal", "t", "skewed", "bimodal")
ERROR_LAWS = ("normal", "t", "spherical-t", "laplace", "skewed")
SIZES = ("groups", "n", "p")


class Axis(NamedTuple):
    """A key of the grid, which takes numbers within limits, or else one of some choices."""

    default: Any = None
    """None if the grid must give a value."""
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


def as_list(values: Any) -> Sequence[Any]:
    """Give a list, a range or an array as a sequence, and anything else as a sequence of one."""
    values = values.tolist() if hasattr(values, "tolist") else values
    return values if isinstance(values, list | tuple | range) else [values]


def checked_values(name: str, axis: Axis, values: object) -> tuple[Any, ...]:
    checked = tuple(checked_value(name, axis, value) for value in as_list(values))
    if not checked:
        raise InputError(f"{name} needs at least one value.")
    if len(set(checked)) < len(checked):
        raise InputError(f"{name} has the same value twice.")
    return checked


class Grid:
    """A cell is one of the `listed` cells, together with one value of each `crossed` axis.

    The listed cells vary slowest, and the last crossed axis fastest.
    """

    def __init__(self, listed: Values, crossed: Values, defaults: Cell) -> None:
        self.listed, self.crossed, self.columns = listed, crossed, [*listed, *crossed]
        given = {name: (value,) for name, value in defaults.items()} | crossed | listed
        self.values = {name: tuple(dict.fromkeys(each)) for name, each in given.items()}
        self.size = max(map(len, listed.values()), default=1)
        self.size *= math.prod(map(len, crossed.values()))
        self.cells = {name: np.full(self.size, value) for name, value in defaults.items()}
        """The value of every axis in every cell."""
        position = np.arange(self.size)
        for name, values in reversed(crossed.items()):
            position, place = np.divmod(position, len(values))
            self.cells[name] = np.array(values)[place]
        self.cells |= {name: np.array(values)[position] for name, values in listed.items()}

    def cell(self, index: int) -> Cell:
        return {name: each.item(index) for name, each in self.cells.items()}

    def distinct(self, *names: str) -> list[Cell]:
        """Give the first cell of each combination that occurs of those of these axes that exist."""
        firsts: dict[tuple[Any, ...], int] = {}
        columns = [self.cells[name].tolist() for name in names if name in self.cells]
        for index, *values in zip(range(self.size), *columns, strict=True):
            firsts.setdefault(tuple(values), index)
        return [self.cell(index) for index in firsts.values()]


def _axes(kind: str, own: Custom, named: list[str], above: Sequence[str]) -> dict[str, Axis]:
    """Give the axes that the cells have, and refuse any of those `named` that does not apply."""
    axes = dict(AXES[kind])
    replaced: dict[str, str] = {}
    if own.population:
        replaced |= dict.fromkeys(axes.keys() - {*SIZES, "hedge", "alpha"}, "population")
        axes |= {name: AXES["multigroup"][name]._replace(optional=True) for name in SIZES}
    if own.designs:
        replaced |= dict.fromkeys(axes.keys() & {"n", "p", "size_spread"}, "design")
    if kind == "single":
        if own.prior is not None:
            replaced |= dict.fromkeys(("prior_effect", "gamma"), "prior")
        if own.generator:
            axes["effect"] = axes["effect"]._replace(default=0.0)
    else:
        if own.designs:
            axes["groups"] = axes["groups"]._replace(default=len(own.designs))
        if own.prior is not None:
            axes["spread"] = axes["spread"]._replace(default=1.0)
        if own.generator:
            of_errors = ("variance_spread", "errors", "error_df", "wild_share", "shared_noise")
            replaced |= dict.fromkeys(of_errors, "generator")
    axes = {name: axis for name, axis in axes.items() if name not in replaced}

    for name in named:
        if name in replaced:
            raise InputError(f"The grid cannot have {name}, which {replaced[name]}= decides.")
        if name not in axes:
            hint = "It goes above [grid]." if name in above else suggest(name, axes)
            if name in AXES["multigroup"]:
                hint = f'It does not apply to kind = "{kind}".'
            raise InputError(f"Unknown grid key {name!r}. {hint}")
        if NEEDS.get(name, name) not in named:
            raise InputError(f"{name} has no effect without {NEEDS[name]}.")
    axes = {name: axis for name, axis in axes.items() if name in named or not axis.optional}
    usual = [name for name, axis in AXES[kind].items() if not axis.optional]
    for name in own.parameters:
        if name in (*axes, *(SIZES if own.population else usual), "design"):
            raise InputError(f"The parameter {name!r} needs a name that the grid does not use.")
    return axes


def _listed_values(name: str, axis: Axis, cells: Sequence[Cell]) -> tuple[Any, ...]:
    for place, cell in enumerate(cells):
        if name not in cell and axis.default is None:
            raise InputError(f"Entry {place + 1} of cells needs {name}, which has no default.")
    return tuple(checked_value(name, axis, cell.get(name, axis.default)) for cell in cells)


def read_grid(kind: str, given: object, cells: Any, own: Custom, above: Sequence[str]) -> Grid:
    """Check the spec's `grid` and `cells`. `above` names the keys that belong outside them."""
    if not isinstance(given, Mapping):
        raise InputError("grid must be a table that gives each key a list of values.")
    tables = isinstance(cells, list | tuple) and all(isinstance(each, Mapping) for each in cells)
    if cells is not None and not (tables and any(cells)):
        raise InputError("cells must be a list of tables, each of which gives some keys a value.")
    cells = cells or [{}]
    keys = [*dict.fromkeys(key for cell in cells for key in cell)]
    if twice := [name for name in keys if name in given]:
        raise InputError(f"{twice[0]} is in both cells and grid. Give it in one of them.")
    axes = _axes(kind, own, [*keys, *given], above)

    crossed: Values = {"design": tuple(own.designs)} if kind == "single" and own.designs else {}
    lists = cells, *crossed.values(), *given.values(), *own.parameters.values()
    if (size := math.prod(len(as_list(each)[: MOST_CELLS + 1]) for each in lists)) > MOST_CELLS:
        raise InputError(
            f"The grid has at least {size:,} cells, and the limit is {MOST_CELLS:,}. "
            "Split it into several sweeps."
        )
    crossed |= {key: checked_values(key, axes[key], given[key]) for key in axes if key in given}
    crossed |= {key: checked_values(key, Axis(), each) for key, each in own.parameters.items()}
    listed = {key: _listed_values(key, axes[key], cells) for key in axes if key in keys}
    if listed and len(set(zip(*listed.values(), strict=True))) < len(cells):
        raise InputError("cells has the same cell twice.")
    others = {name: axis for name, axis in axes.items() if name not in (*keys, *given)}
    if missing := [name for name, axis in others.items() if axis.default is None]:
        raise InputError(f"The grid needs {', '.join(missing)}.")
    defaults = {name: checked_value(name, axis, axis.default) for name, axis in others.items()}
    return Grid(listed, crossed, defaults)
