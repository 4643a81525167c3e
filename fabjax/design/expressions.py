"""Check the expressions inside a formula, such as `np.log(x)`.

A formula may arrive in a saved model, so it is limited to arithmetic, comparisons and a list of
functions: it cannot run other code.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fabjax.design.row_syntax import parse_rows
from fabjax.errors import InputError, suggest

MAX_BASIS = 100
TRANSFORMS = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
FACTOR_MAKERS = ("C", "factor")
SHORT_FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_UFUNCS = [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]
_ROW_WISE = [*_UFUNCS, "where", "clip", "round", "isin", "digitize", "pi", "e"]
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "quantile")
METHODS = ("isin", "between", "clip", "round", "abs", *_SUMMARIES)
_FUNCTIONS = frozenset(
    ["I", "days", *TRANSFORMS, *CONTRASTS, *FACTOR_MAKERS, *SHORT_FUNCTIONS]
    + [f"np.{name}" for name in (*_ROW_WISE, *_SUMMARIES)]
    + [f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")]
)
_SYNTAX = (
    *(ast.Call, ast.keyword, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List),
    *(ast.Tuple, ast.Set, ast.operator, ast.unaryop, ast.expr_context),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_BASES = ("poly", "bs", "cr", "cs", "cc")
# These functions jump, so it matters whether a stored 0.2 lies above 0.2.
_STEPS = (
    *("floor", "ceil", "rint", "trunc", "round", "digitize", "isin", "between", "sign"),
    *("heaviside", "mod", "fmod", "remainder", "floor_divide", "equal", "not_equal"),
    *("greater", "greater_equal", "less", "less_equal"),
)
_OPERATORS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
_SHIFT = re.compile(r"lag|lead|shift|diff|pct_change|[ldf][0-9]*", re.I)
_ACROSS_ROWS = (
    "A formula sees one row at a time, so make a lag, a lead or a difference as a column first. "
    "For x in the year before, with or without gaps in the years, write "
    "data.merge(data[['g', 'year', 'x']].assign(year=data['year'] + 1), on=['g', 'year'], "
    "suffixes=('', '_lag')), where g is the group's column."
)

Use = Literal["term", "labels", "numbers", "steps", "compared", "matched", "days"]


@dataclass(frozen=True)
class Variable:
    """A variable is one use of a column."""

    column: str
    use: Use
    """This says in which form the column is needed.

    A "term" is the column as it comes, and "labels" is the column as a factor. Smooth arithmetic
    takes "numbers", and a function that jumps takes "steps". A column is "compared" with constants,
    "matched" with another column, or converted to "days".
    """
    details: tuple[Any, ...] = ()
    """These are the further arguments of the use.

    They are the operator and the constants for "compared", the other column for "matched", and the
    origin and the format for "days".
    """


@dataclass(frozen=True)
class Expression:
    name: str
    """This is the expression as people read it."""
    code: str
    """This is the expression in Python, in terms of the keys of `variables`."""
    variables: Mapping[str, Variable]
    summarises: bool
    """It is true if the code uses, say, a column's mean, which would differ in a new table."""
    needs_formulaic: bool
    """It is true if the code uses one of formulaic's transforms or contrasts."""


def unmask(code: str, columns: Mapping[str, str]) -> str:
    """Put the columns' names back in the place of their placeholders."""
    return re.sub(r"_column\d+_", lambda found: columns.get(found[0], found[0]), code)


def check_expression(
    code: str, name: str, columns: Mapping[str, str], names: Sequence[str]
) -> Expression:
    """Check an expression whose columns are the placeholders in `columns`."""
    try:
        tree = parse_rows(code)
    except SyntaxError:
        raise InputError(f"Unknown column {name!r}. {suggest(name, names)}") from None
    checker = _Checker(name, columns, names)
    tree = checker.visit(tree, "term")
    if not checker.variables:
        raise InputError(
            f"The term {name!r} uses no column. Put a column whose name is a number in backticks."
        )
    needs_formulaic = not checker.functions.isdisjoint([*TRANSFORMS, *CONTRASTS, "contr"])
    return Expression(
        name, ast.unparse(tree), checker.variables, checker.summarises, needs_formulaic
    )


class _Checker:
    """This refuses what is not allowed, and replaces each use of a column by a variable."""

    def __init__(self, name: str, columns: Mapping[str, str], names: Sequence[str]) -> None:
        self.name, self.columns, self.names = name, columns, names
        self.variables: dict[str, Variable] = {}
        self.functions: set[str] = set()
        self.summarises = False

    def visit(self, node: Any, use: Use) -> Any:
        if self._is_column(node):
            return self._variable(node, use)
        if isinstance(node, ast.Name | ast.Attribute):
            word = ast.unparse(node)
            if use == "term" or word not in _FUNCTIONS:
                shown = unmask(word, self.columns)
                is_shift = "." in word and _SHIFT.fullmatch(word.partition(".")[0])  # As in Stata.
                advice = _ACROSS_ROWS if is_shift else suggest(word, self.names)
                raise InputError(f"Unknown column {shown!r}. {advice}")
            self._record(word)
            return node
        if isinstance(node, ast.Call):
            return self._call(node, use)
        if not isinstance(node, _SYNTAX):
            raise InputError(
                f"The term {self.name!r} is not allowed. A formula takes arithmetic, comparisons, "
                "'in', 'and', 'or', 'not', and functions such as np.log."
            )
        if isinstance(node, ast.Compare):
            if (direct := self._direct_comparison(node)) is not None:
                return direct
            use = "labels" if _has_text(node) else "steps"
        elif isinstance(getattr(node, "op", None), ast.Mod | ast.FloorDiv):
            use = "steps"
        elif use != "steps":
            use = "numbers"
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                setattr(node, field, [self.visit(each, use) for each in child])
            elif isinstance(child, ast.AST):
                setattr(node, field, self.visit(child, use))
        return node

    def _is_column(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id in self.columns

    def _record(self, function: str) -> None:
        family, _, last = function.rpartition(".")
        self.summarises |= last in _SUMMARIES and family != "contr"
        self.functions.add(function.partition(".")[0])

    def _variable(self, node: Any, use: Use, *details: Any) -> ast.Name:
        key = node.id + ("" if use in ("term", "numbers") else use)
        key += str(len(self.variables)) if details else ""
        self.variables[key] = Variable(self.columns[node.id], use, details)
        return ast.Name(key, ast.Load())

    def _direct_comparison(self, node: ast.Compare) -> ast.expr | None:
        """Rewrite a comparison of a bare column with a constant, or its equality with another.

        Any other comparison gives None.
        """
        operator, left, right = _OPERATORS.get(type(node.ops[0])), node.left, node.comparators[0]
        if operator is None:
            return None
        if not self._is_column(left):
            operator, left, right = _MIRRORED.get(operator, operator), right, left
        if not self._is_column(left):
            return None
        if self._is_column(right) and operator in ("eq", "ne"):
            first, second = (self.columns[ast.unparse(each)] for each in (left, right))
            node.left = self._variable(left, "matched", second)
            node.comparators = [self._variable(right, "matched", first)]
            return node
        constants = _constants([right])
        return self._variable(left, "compared", operator, *constants) if constants else None

    def _call(self, node: ast.Call, use: Use) -> ast.expr:
        function = ast.unparse(node.func)
        last = function.rpartition(".")[2]
        is_method = function not in _FUNCTIONS
        if is_method and not (isinstance(node.func, ast.Attribute) and last in METHODS):
            shown, known = unmask(function, self.columns), sorted(_FUNCTIONS)
            advice = _ACROSS_ROWS if _SHIFT.fullmatch(last) else suggest(function, known)
            raise InputError(f"Unknown function {shown!r}. {advice}")
        _check_arguments(self.name, function, node)
        self._record(function)
        if function == "days":
            return self._days(node)
        owner: Any = getattr(node.func, "value", None)
        is_list = last == "isin" and len(node.args) == 1 and not node.keywords
        constants = _constants(getattr(node.args[0], "elts", node.args)) if is_list else None
        if constants and self._is_column(owner):
            return self._variable(owner, "compared", "in", *constants)
        inner: Use = "steps" if last in _STEPS or use == "steps" else "numbers"
        uses = [inner] * len(node.args)
        if last == "isin" and _has_text(node):
            inner, uses = "labels", ["labels"] * len(uses)
        elif function in FACTOR_MAKERS:
            uses[:1] = ["labels"]
        elif function == "I":
            uses = [use]
        elif function == "np.where" and (use == "labels" or any(map(_is_text, node.args[1:]))):
            uses[1:] = ["labels"] * len(uses[1:])
        if is_method:
            node.func.value = self.visit(owner, inner)  # type: ignore[attr-defined]
        node.args = [self.visit(*each) for each in zip(node.args, uses, strict=False)]
        node.keywords = [self.visit(each, inner) for each in node.keywords]
        return node

    def _days(self, node: ast.Call) -> ast.expr:
        given = dict(zip(("since", "format"), node.args[1:], strict=False))
        given |= {each.arg or "": each.value for each in node.keywords}
        sound = len(given) == len(node.args[1:]) + len(node.keywords)
        sound &= given.keys() <= {"since", "format"} and all(map(_is_text, given.values()))
        if not (sound and node.args and self._is_column(node.args[0])):
            for each in node.args[:1]:
                self.visit(each, "term")  # A misspelt column has a better message.
            raise InputError(
                f"In {self.name!r}, days takes a column of dates, and may take since='2023-01-31' "
                "and format='%d/%m/%Y'."
            )
        texts = (getattr(given.get(key), "value", None) for key in ("since", "format"))
        return self._variable(node.args[0], "days", *texts)


def _constants(nodes: Sequence[ast.expr]) -> list[Any] | None:
    """Give the nodes' values if each is a number or a text, and None otherwise."""
    try:
        values = list(map(ast.literal_eval, nodes))
    except (ValueError, TypeError):
        return None
    return values if all(isinstance(each, int | float | str) for each in values) else None


def _check_arguments(name: str, function: str, call: ast.Call) -> None:
    keywords = {each.arg: each.value for each in call.keywords}
    # NumPy would take a further argument, such as the base in R's log(x, 2), as its output.
    ufunc = getattr(np, function.removeprefix("np."), None)
    count = 1 if function == "I" else ufunc.nin if isinstance(ufunc, np.ufunc) else None
    if count is not None and (keywords or len(call.args) != count):
        raise InputError(f"In {name!r}, {function} takes {count} argument{'s' * (count > 1)}.")
    if function in _BASES:
        for size in (*call.args[1:2], keywords.get("degree"), keywords.get("df")):
            if isinstance(value := getattr(size, "value", None), int) and value > MAX_BASIS:
                raise InputError(f"In {name!r}, the degree or df is past the limit of {MAX_BASIS}.")


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _has_text(node: Any) -> bool:
    """Tell whether a comparison or a call has text in an operand, or in a list that is one."""
    operands = [node.left, *node.comparators] if isinstance(node, ast.Compare) else node.args
    return any(_is_text(each) for part in operands for each in getattr(part, "elts", [part]))
