"""Evaluate one expression of a formula, to numbers or to the levels of a factor."""

import ast
import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts

from fabjax.design import expressions
from fabjax.design.coding import FormulaCoding, State, in_saved_order, pack_state, unpack_state
from fabjax.design.expressions import Expression, Variable
from fabjax.design.precision import nudged
from fabjax.design.values import as_labels, label_text
from fabjax.design.variables import ALIASES, NARROW
from fabjax.errors import InputError, suggest

Columns = Mapping[Variable, pd.Series]
Locate = Callable[[int], str]
"""A function that turns a position into words such as "row 17"."""


class Numeric(NamedTuple):
    columns: dict[str, np.ndarray]
    state: State


class Factor(NamedTuple):
    name: str
    codes: np.ndarray
    levels: list[str]
    contrasts: Contrasts

    def coding(self, reduced: bool) -> dict[str, np.ndarray]:
        """Give, by coefficient name, the column's value at each level."""
        if reduced and len(self.levels) == 1:
            return {}
        matrix = self.contrasts.get_coding_matrix(self.levels, reduced_rank=reduced)
        template = self.contrasts.get_factor_format(self.levels, reduced_rank=reduced)
        values = matrix.to_numpy(np.float64).T
        names = [template.format(name=self.name, field=field) for field in matrix.columns]
        return dict(zip(names, values, strict=True))


@dataclass(frozen=True)
class _FactorRequest:
    """What C(...) gives. Nothing is encoded until the design's width is known to be sane."""

    data: Any
    contrasts: object = None
    levels: object = None


_SCOPE = {
    "np": np,
    "I": lambda column: column,
    **{name: getattr(np, name) for name in expressions.SHORT_FUNCTIONS},
    **dict.fromkeys(expressions.FACTOR_MAKERS, _FactorRequest),
    **{name: TRANSFORMS[name] for name in (*expressions.TRANSFORMS, *expressions.CONTRASTS)},
    "contr": TRANSFORMS["contr"],
}


def evaluate(
    expression: Expression, columns: Columns, locate: Locate, like: FormulaCoding | None
) -> Numeric | Factor:
    """Evaluate an expression. With `like`, it uses the saved levels and constants."""
    name = expression.name
    if like is not None and name not in like.levels and name not in like.states:
        raise InputError(f"The term {name!r} is not in the saved model.")
    if like is not None and expression.summarises:
        raise InputError(
            f"The term {name!r} would mean something else in a new table. Use center() or "
            "scale(), whose constants are saved, or write the constant as a number."
        )
    values, state = _run(expression, columns, [] if like is None else like.states.get(name, []))
    saved_levels = None if like is None else like.levels.get(name)
    if isinstance(values, dict):
        parts = {f"{name}[{key}]": values[key] for key in values if not str(key).startswith("__")}
    elif isinstance(values, _FactorRequest):
        return _factor(name, values, saved_levels, locate)
    elif np.ndim(values) == 0:
        raise InputError(f"The term {name!r} gives one number, not one for each row.")
    elif np.ndim(values) == 2:
        parts = {f"{name}[{index + 1}]": part for index, part in enumerate(np.asarray(values).T)}
    elif saved_levels is None and values.dtype.kind in "biuf":
        parts = {name: values}
    elif like is not None and saved_levels is None:
        raise InputError(f"{name!r} is numeric in the saved model, but a factor in this table.")
    else:
        return _factor(name, _FactorRequest(values), saved_levels, locate)
    numbers = {key: np.asarray(part, dtype=np.float64) for key, part in parts.items()}
    if expression.code not in expression.variables:  # A bare column was checked on loading.
        for part in numbers.values():
            check_finite(name, part, locate)
    return Numeric(numbers, state)


def row_by_row(expression: Expression, columns: Columns) -> np.ndarray:
    """Evaluate an expression in which each row stands alone. The numbers need not be finite."""
    values, state = _run(expression, columns, [])
    if expression.summarises or state:
        raise InputError(f"{expression.name!r} uses other rows, so the groups would be dependent.")
    if np.ndim(values) != 1 or values.dtype.kind not in "iuf":
        raise InputError(f"{expression.name!r} does not give one number for each row.")
    return np.asarray(values, np.float64)


def nudge(
    expression: Expression, found: Numeric, columns: Columns, like: FormulaCoding | None
) -> Numeric:
    """Evaluate the expression again, from data that are perturbed by their rounding error.

    The result is `found` itself if no column needs to be perturbed, or if the evaluation fails.
    """
    own = {variable: columns[variable] for variable in expression.variables.values()}
    # A difference of columns, such as post - pre, shows the rounding of double precision too.
    smooth = [variable for variable in own if variable.use == "numbers"]
    cancels = len(smooth) > 1 and not {"+", "-"}.isdisjoint(expression.code)
    moved = {
        variable: pd.Series(nudged(column.to_numpy(), column.attrs.get(NARROW, np.float64)))
        for variable, column in own.items()
        if NARROW in column.attrs or (cancels and variable in smooth and column.dtype.kind == "f")
    }
    with contextlib.suppress(InputError):  # A move may leave a function's domain.
        again = evaluate(expression, own | moved, str, like) if moved else found
        if isinstance(again, Numeric) and again.columns.keys() == found.columns.keys():
            return again
    return found


def select_rows(columns: Columns, keep: np.ndarray) -> dict[Variable, pd.Series]:
    kept = {}
    for key, column in columns.items():
        kept[key] = pd.Series(column.array[keep], name=column.name, copy=False)
        kept[key].attrs = column.attrs
    return kept


def row_name(rows: np.ndarray, position: int) -> str:
    """Name one of these rows of the table. Messages count rows from 1."""
    return f"row {rows[position] + 1}"


def check_finite(name: str, values: np.ndarray, locate: Locate) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        first, count = int(finite.argmin()), np.count_nonzero(~finite)
        what = "infinite" if np.isinf(values[first]) else "undefined"
        others = f", and not finite in {count - 1:,} more" if count > 1 else ""
        raise InputError(f"{name!r} is {what} in {locate(first)}{others}.")


def _run(expression: Expression, columns: Columns, saved: State) -> tuple[Any, State]:
    """Run the expression's code, and give its values and the state of its transforms."""
    variables = {
        key: columns[variable] > 0 if variable.use == "compared" else columns[variable]
        for key, variable in expression.variables.items()
    }
    if expression.code in variables:
        return variables[expression.code], []
    try:
        with np.errstate(all="ignore"):  # Values that are not finite are reported by row.
            values, state = _with_constants(expression.code, variables, saved)
        values = getattr(values, "__wrapped__", values)
        if not isinstance(values, dict | _FactorRequest | np.ndarray | pd.Series | float):
            raise TypeError("It does not give a column.")
    except Exception as error:  # The user's expression can fail in any way.
        used = expression.variables
        text = [used[key].column for key in used if variables[key].dtype == "category"]
        hint = f" Column {text[0]!r} is not numeric." if text else ""
        reason = str(error).rstrip(".")
        raise InputError(f"Cannot compute {expression.name!r}: {reason}.{hint}") from None
    return values, state


def _with_constants(code: str, variables: dict[str, pd.Series], saved: State) -> tuple[Any, State]:
    """Hand each of formulaic's transforms its constants. It fills in any that are empty."""
    tree = ast.parse(code, mode="eval")
    calls = {
        node: ast.unparse(node)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in expressions.TRANSFORMS
    }
    order = in_saved_order(calls.values())
    state = unpack_state(saved) or [{} for _ in order]
    for node, call in calls.items():
        own = ast.parse(f"_states[{order.index(call)}]", mode="eval").body
        node.keywords.append(ast.keyword("_state", own))
    # check_expression has let through only arithmetic and the listed functions.
    values = eval(ast.unparse(tree), {**_SCOPE, **variables, "_states": state})
    return values, pack_state(state)


def _factor(name: str, request: _FactorRequest, saved: list[str] | None, locate: Locate) -> Factor:
    if np.ndim(request.data) != 1 or not isinstance(request.levels, list | tuple | None):
        raise InputError(f"In {name!r}, a factor takes one column and, if any, a list of levels.")
    labels = as_labels(pd.Series(request.data))
    codes = labels.cat.codes.to_numpy()
    if codes.min() < 0:
        raise InputError(f"{name!r} is undefined in {locate(int(codes.argmin()))}.")
    names = [label_text(level) for level in labels.cat.categories.tolist()]
    present = dict.fromkeys(names[code] for code in np.flatnonzero(np.bincount(codes)))
    aliases = getattr(request.data, "attrs", {}).get(ALIASES, {})

    def level_of(value: object) -> str:
        """Give the level that a value names. A code may stand for its label, and the reverse."""
        own = label_text(value)
        return own if own in names or value not in list(aliases) else label_text(aliases[value])

    if saved is not None:
        levels = saved
        # One table may have a level's label where the other had only its code.
        other = {label_text(level): label_text(alias) for alias, level in aliases.items()}
        if not set(names) & set(saved):
            names = [other[each] if other.get(each) in saved else each for each in names]
    elif request.levels is not None:
        levels = [each for each in dict.fromkeys(map(level_of, request.levels)) if each in present]
    else:
        levels = list(present)
    position = {level: index for index, level in enumerate(levels)}
    recoded = np.array([position.get(level, -1) for level in names])[codes]
    if recoded.min() < 0:
        row = int(recoded.argmin())
        level, source = names[codes[row]], "the saved model" if saved else "its list of levels"
        raise InputError(
            f"{name!r} has the level {level!r} in {locate(row)}, which is not in {source}. "
            f"{suggest(level, levels or request.levels or ())}"
        )
    return Factor(name, recoded, levels, _contrasts(name, request.contrasts, levels, level_of))


def _contrasts(
    name: str, contrasts: Any, levels: list[str], level_of: Callable[[object], str]
) -> Contrasts:
    if contrasts is None:
        return TreatmentContrasts()
    if isinstance(contrasts, type) and issubclass(contrasts, Contrasts):
        return contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = contrasts() if getattr(contrasts, "__name__", "") == "Treatment" else None
    if contrasts is None:
        raise InputError(f"In {name!r}, give contrasts such as contr.treatment('a') or contr.sum.")
    if isinstance(contrasts, TreatmentContrasts) and contrasts.base != TreatmentContrasts().base:
        base = level_of(contrasts.base)
        if base not in levels:
            raise InputError(f"In {name!r}, {base!r} is not a level. {suggest(base, levels)}")
        return replace(contrasts, base=base)
    return contrasts
