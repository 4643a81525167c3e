"""The expressions inside a formula, such as `np.log(x)`.

A formula may arrive in a saved model, so it is limited to arithmetic, comparisons and a list of
functions: it cannot run other code.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fabjax.errors import InputError, suggest

TRANSFORMS = ("I", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
FACTOR_MAKERS = ("C", "factor")
SHORT_FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_UFUNCS = [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]
_ROW_WISE = [*_UFUNCS, "where", "clip", "round", "isin", "digitize", "pi", "e"]
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "quantile")
METHODS = ("isin", "between", "clip", "round", "abs", *_SUMMARIES)
_FUNCTIONS = frozenset(
    [*TRANSFORMS, *CONTRASTS, *FACTOR_MAKERS, *SHORT_FUNCTIONS]
    + [f"np.{name}" for name in (*_ROW_WISE, *_SUMMARIES)]
    + [f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")]
)
_SYNTAX = (
    *(ast.Call, ast.keyword, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List),
    *(ast.Tuple, ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)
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


def check_expression(code: str, columns: Mapping[str, str], names: Sequence[str]) -> Expression:
    """Check an expression whose columns are the placeholders in `columns`."""

    def restore(text: str) -> str:
        return _PLACEHOLDER.sub(lambda found: columns.get(found[0], found[0]), text)

    name = restore(code)
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise InputError(f"Unknown column {name!r}. {suggest(name, names)}") from None
    variables: dict[str, Variable] = {}
    summaries = []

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
                "& and | for 'and' and 'or', and functions such as np.log."
            )

    visit(tree)
    if not variables:
        raise InputError(
            f"The term {name!r} uses no column. Put a column whose name is a number in backticks."
        )
    return Expression(name, ast.unparse(tree), variables, bool(summaries))


def _has_text(node: ast.AST) -> bool:
    constants = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return any(isinstance(value, str) for value in constants)
