"""This module lists the keys that a grid may have, and checks the values that each may take."""

import math
import numbers
import reprlib
from typing import Any, NamedTuple

from fabjax.errors import InputError, check_choice
from fabjax.multigroup.options import MOST_TESTED

MOST_CELLS = 100_000
MOST_GROUPS = 4096
LINKING_LAWS = ("normal", "t", "skewed", "bimodal")
ERROR_LAWS = ("normal", "t", "spherical-t", "laplace", "skewed")


class Axis(NamedTuple):
    """An axis is a key of the grid. It takes numbers within limits, or else one of some choices."""

    default: Any = None
    """The default is None if the grid must give a value."""
    lowest: float = -math.inf
    highest: float = math.inf
    whole: bool = False
    choices: tuple[str, ...] = ()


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
    },
}
AXES["estimates"] = AXES["multigroup"] | {
    "n": AXES["multigroup"]["n"]._replace(default=1),
    "p": AXES["multigroup"]["p"]._replace(default=1),
    "errors": Axis("normal", choices=tuple(law for law in ERROR_LAWS if law != "spherical-t")),
}
ODD_GROUPS = {
    "clusters": Axis(1, 1, 64, whole=True),
    "outlier_share": _SHARE,
    "outlier_spread": Axis(20.0, 0, 10**6),
    "wild_share": _SHARE,
    "wild_scale": Axis(300.0, 1e-6, 10**6),
}
"""These axes add clusters, outliers and wild variances."""
STUDY_AXES = {
    "nuisance": Axis(0, 0, 100, whole=True),
    "covariates": Axis(0, 0, 20, whole=True),
    "covariate_effect": Axis(0.5, 0, 1000),
    "shared_noise": _SHARE,
}
OPTIONAL: dict[str, dict[str, Axis]] = {
    "single": {},
    "multigroup": ODD_GROUPS | STUDY_AXES,
    "estimates": ODD_GROUPS | {key: STUDY_AXES[key] for key in STUDY_AXES if key != "nuisance"},
}
"""An optional axis that is not given is left out of the stored spec."""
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
    number: Any = value
    right_type = isinstance(value, kind) and not isinstance(value, bool)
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


def check_size(grid: dict[str, Any]) -> None:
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
