"""Check an expression inside a formula, such as `np.log(x)`, and rewrite it to work row by row.

A formula may arrive in a saved model, so it is limited to arithmetic, comparisons and a list of
functions: it cannot run other code.
"""

import ast
import copy
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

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
_OPERATORS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_SYNTAX: tuple[type[ast.AST], ...] = (
    *(ast.Call, ast.keyword, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List),
    *(ast.Tuple, ast.Set, ast.operator, ast.unaryop, ast.expr_context, *_OPERATORS),
)
_BASES = ("poly", "bs", "cr", "cs", "cc")
# These functions jump, so it matters whether a stored 0.2 lies above 0.2.
_STEPS = (
    *("floor", "ceil", "rint", "trunc", "round", "digitize", "isin", "between", "sign"),
    *("heaviside", "mod", "fmod", "remainder", "floor_divide", "equal", "not_equal"),
    *("greater", "greater_equal", "less", "less_equal"),
)
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
_SHIFT = re.compile(r"lag|lead|shift|diff|pct_change|[ldf][0-9]*", re.I)
_ACROSS_ROWS = (
    "A formula sees one row at a time, so make a lag, a lead or a difference as a column first. "
    "For x in the year before, with or without gaps in the years, write "
    "data.merge(data[['g', 'year', 'x']].assign(year=data['year'] + 1), on=['g', 'year'], "
    "suffixes=('', '_lag')), where g is the group's column."
)

Use = Literal["term", "labels", "numbers", "steps", "compared", "matched", "days"]


class Variable(NamedTuple):
    """One use of a column.

    A "term" is the column as it comes, and "labels" is the column as a factor. Smooth arithmetic
    takes "numbers", and a function that jumps takes "steps". Three uses have `details`. A column is
    "compared" by an operator with constants, "matched" with another column, or converted to "days"
    from an origin and in a format.
    """

    column: str
    use: Use
    details: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Expression:
    name: str
    """The expression as people read it."""
    code: str
    """The expression in Python, in terms of the keys of `variables`."""
    variables: Mapping[str, Variable]
    summarises: bool
    """Whether the code uses, say, a column's mean, which would differ in a new table."""


def variables_of(expressions: Iterable[Expression]) -> list[Variable]:
    return list(dict.fromkeys(used for each in expressions for used in each.variables.values()))


def unmask(code: str, columns: Mapping[str, str]) -> str:
    """Put the columns' names back in the place of their placeholders."""
    return re.sub(r"_column\d+_", lambda found: columns.get(found[0], found[0]), code)


def parse_as_in_r(code: str) -> ast.expr:
    """Parse with the precedence that & and | have in R, so that a == 1 | a == 2 works."""
    words = {"&": " and ", "|": " or "}
    pattern = r""""[^"]*"|'[^']*'|[&|]"""
    code = re.sub(pattern, lambda found: words.get(found[0], found[0]), code)
    return ast.parse(code, mode="eval").body


def check_expression(
    code: str, name: str, columns: Mapping[str, str], names: Sequence[str]
) -> Expression:
    """Check an expression whose columns are the placeholders in `columns`."""
    try:
        tree = _RowByRow().visit(parse_as_in_r(code))
    except SyntaxError:
        raise InputError(f"Unknown column {name!r}. {suggest(name, names)}") from None
    checker = _Checker(name, columns, names)
    tree = checker.visit(tree, "term")
    if not checker.variables:
        raise InputError(
            f"The term {name!r} uses no column. Put a column whose name is a number in backticks."
        )
    return Expression(name, ast.unparse(tree), checker.variables, checker.summarises)


class _RowByRow(ast.NodeTransformer):
    """Rewrite the syntax that Python would apply to a column as a whole, such as `x in (4, 5)`."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        # Each side is copied, since the middle of a < b < c is used twice.
        sides = [node.left, *node.comparators]
        pairs = zip(map(copy.deepcopy, sides), node.ops, node.comparators, strict=False)
        return _joined([_comparison(*pair) for pair in pairs], ast.BitAnd())

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([_against_zero(each, ast.NotEq()) for each in node.values], operator)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _against_zero(node.operand, ast.Eq())
        if not isinstance(node.operand, ast.Name | ast.Constant):  # To pandas, -True is False.
            node.operand = _as_float(node.operand)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        # As floats, two truths add up to 2, and 9**9**9 overflows at once.
        if isinstance(node.op, ast.Add | ast.Sub | ast.Pow):
            node.left = _as_float(node.left)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        operators = {"np.isin": ast.In(), "np.equal": ast.Eq(), "np.not_equal": ast.NotEq()}
        operator = operators.get(ast.unparse(node.func))
        plain = len(node.args) == 2 and not node.keywords and isinstance(node.args[0], ast.Name)
        if operator and plain:
            return _comparison(node.args[0], operator, node.args[1])
        return node


def _as_float(node: ast.expr) -> ast.expr:
    return ast.BinOp(ast.Constant(1.0), ast.Mult(), node)


def _against_zero(node: ast.expr, operator: ast.cmpop) -> ast.expr:
    # A bare column is made a number first, since this 0 is not one of its codes.
    value = _as_float(node) if isinstance(node, ast.Name) else node
    return ast.Compare(value, [operator], [ast.Constant(0)])


def _comparison(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    if not isinstance(operator, ast.In | ast.NotIn):
        return ast.Compare(left, [operator], [right])
    if isinstance(right, ast.Constant | ast.UnaryOp):  # (4) is no tuple.
        right = ast.List([right], ast.Load())
    found = ast.Call(ast.Attribute(left, "isin", ast.Load()), [right], [])
    return found if isinstance(operator, ast.In) else ast.UnaryOp(ast.Invert(), found)


def _joined(parts: Sequence[ast.expr], operator: ast.operator) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), parts)


class _Checker:
    """Refuse what is not allowed, and replace each use of a column by a variable."""

    def __init__(self, name: str, columns: Mapping[str, str], names: Sequence[str]) -> None:
        self.name, self.columns, self.names = name, columns, names
        self.variables: dict[str, Variable] = {}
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

    def _variable(self, node: ast.expr, use: Use, *details: object) -> ast.Name:
        placeholder = ast.unparse(node)
        key = placeholder + ("" if use in ("term", "numbers") else use)
        key += str(len(self.variables)) if details else ""
        self.variables[key] = Variable(self.columns[placeholder], use, details)
        return ast.Name(key, ast.Load())

    def _direct_comparison(self, node: ast.Compare) -> ast.expr | None:
        """Rewrite a bare column's comparison with a constant, or its equality with another."""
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
        self.summarises |= last in _SUMMARIES and function != "contr.sum"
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


def _constants(nodes: Sequence[ast.expr]) -> list[float | str] | None:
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


def _has_text(node: ast.Compare | ast.Call) -> bool:
    """Tell whether a comparison or a call has text in an operand, or in a list that is one."""
    operands = [node.left, *node.comparators] if isinstance(node, ast.Compare) else node.args
    return any(_is_text(each) for part in operands for each in getattr(part, "elts", [part]))
