"""The expressions inside a formula, such as `np.log(x)`.

A formula may arrive in a saved model, so it is limited to arithmetic, comparisons and a list of
functions: it cannot run other code.
"""

import ast
import copy
import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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
    ["I", *TRANSFORMS, *CONTRASTS, *FACTOR_MAKERS, *SHORT_FUNCTIONS]
    + [f"np.{name}" for name in (*_ROW_WISE, *_SUMMARIES)]
    + [f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")]
)
_SYNTAX = (
    *(ast.Call, ast.keyword, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List),
    *(ast.Tuple, ast.Set, ast.operator, ast.unaryop, ast.expr_context),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_BASES = ("poly", "bs", "cr", "cs", "cc")
_PLACEHOLDER = re.compile(r"_column\d+_")


@dataclass(frozen=True)
class Variable:
    """One use of a column: as labels (inside C, or compared with text), or as it comes."""

    column: str
    as_labels: bool


@dataclass(frozen=True)
class Expression:
    name: str  # As people read it.
    code: str  # Python, in terms of the keys of `variables`.
    variables: Mapping[str, Variable]
    summarises: bool  # It uses, say, a column's mean, which would differ in a new table.
    needs_formulaic: bool  # It uses one of formulaic's transforms or contrasts.


def check_expression(code: str, columns: Mapping[str, str], names: Sequence[str]) -> Expression:
    """Check an expression whose columns are the placeholders in `columns`."""

    def restore(text: str) -> str:
        return _PLACEHOLDER.sub(lambda found: columns.get(found[0], found[0]), text)

    name = restore(code)
    try:
        tree = _RowByRow().visit(ast.parse(_with_logical_words(code), mode="eval").body)
    except SyntaxError:
        raise InputError(f"Unknown column {name!r}. {suggest(name, names)}") from None
    variables: dict[str, Variable] = {}
    summaries = []
    functions = set()

    def visit(node: ast.AST, as_labels: bool = False, called: bool = False) -> None:
        if isinstance(node, ast.Name) and node.id in columns:
            column = columns[node.id]
            node.id += "labels" if as_labels else ""
            variables[node.id] = Variable(column, as_labels)
        elif isinstance(node, ast.Name | ast.Attribute):
            word = ast.unparse(node)
            if isinstance(node, ast.Attribute) and node.attr in _SUMMARIES:
                summaries.extend([] if word.startswith("contr.") else [word])
            if word in _FUNCTIONS and (called or node is not tree):
                functions.add(word.partition(".")[0])
                return
            if called and isinstance(node, ast.Attribute) and node.attr in METHODS:
                visit(node.value, as_labels)
            elif called:
                raise InputError(
                    f"Unknown function {restore(word)!r}. {suggest(word, sorted(_FUNCTIONS))}"
                )
            else:
                raise InputError(f"Unknown column {restore(word)!r}. {suggest(word, names)}")
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise InputError(f"In {name!r}, write a power with ** in place of ^.")
        elif isinstance(node, ast.Call):
            function = ast.unparse(node.func)
            _check_arguments(name, function, node)
            with_text = function.endswith(".isin") and _has_text(node)
            visit(node.func, with_text, called=True)
            for index, argument in enumerate([*node.args, *node.keywords]):
                visit(argument, index == 0 and (with_text or function in FACTOR_MAKERS))
        elif isinstance(node, _SYNTAX):
            with_text = isinstance(node, ast.Compare) and _has_text(node)
            for child in ast.iter_child_nodes(node):
                visit(child, with_text)
        else:
            raise InputError(
                f"The term {name!r} is not allowed. A formula takes arithmetic, comparisons, "
                "'in', 'and', 'or', 'not', and functions such as np.log."
            )

    visit(tree)
    if not variables:
        raise InputError(
            f"The term {name!r} uses no column. Put a column whose name is a number in backticks."
        )
    needs_formulaic = not functions.isdisjoint([*TRANSFORMS, *CONTRASTS, "contr"])
    return Expression(name, ast.unparse(tree), variables, bool(summaries), needs_formulaic)


def _with_logical_words(code: str) -> str:
    """Give & and | the precedence that they have in R, so that a == 1 | a == 2 works."""
    words = {"&": " and ", "|": " or "}
    pattern = r""""[^"]*"|'[^']*'|[&|]"""
    return re.sub(pattern, lambda found: words.get(found[0], found[0]), code)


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
        truths = [ast.Compare(each, [ast.NotEq()], [ast.Constant(0)]) for each in node.values]
        return _joined(truths, operator)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)])
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        # As floats, two truths add up to 2, and 9**9**9 overflows at once.
        if isinstance(node.op, ast.Add | ast.Sub | ast.Pow):
            node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        return node


def _comparison(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    if not isinstance(operator, ast.In | ast.NotIn):
        return ast.Compare(left, [operator], [right])
    if isinstance(right, ast.Constant):  # (4) is no tuple.
        right = ast.List([right], ast.Load())
    found = ast.Call(ast.Attribute(left, "isin", ast.Load()), [right], [])
    return found if isinstance(operator, ast.In) else ast.UnaryOp(ast.Invert(), found)


def _joined(parts: Sequence[ast.expr], operator: ast.operator) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), parts)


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


def _has_text(node: ast.AST) -> bool:
    constants = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return any(isinstance(value, str) for value in constants)
