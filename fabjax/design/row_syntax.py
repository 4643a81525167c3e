"""Rewrite Python's syntax to work on each row of a column, as it does in R."""

import ast
import copy
import functools
import re
from collections.abc import Sequence


def parse_rows(code: str) -> ast.expr:
    return _RowByRow().visit(_parse(code))


def reprinted(code: str) -> str | None:
    """Give the code as Python prints it, or None if it is not an expression."""
    try:
        return ast.unparse(ast.parse(code, mode="eval"))
    except (SyntaxError, ValueError):
        return None


def normalised(code: str) -> str:
    """Give the code reprinted, unless that would lose brackets that matter here."""
    printed = reprinted(code)
    try:
        return printed if printed and _meaning(printed) == _meaning(code) else code
    except SyntaxError:
        return code


def _meaning(code: str) -> str:
    """Give a key for the code's meaning, which is the same for (a | b) | c as for a | b | c."""
    tree = _parse(code)
    for node in ast.walk(tree):
        while isinstance(node, ast.BoolOp) and isinstance(first := node.values[0], ast.BoolOp):
            if type(first.op) is not type(node.op):
                break
            node.values[:1] = first.values
    return ast.dump(tree)


def _parse(code: str) -> ast.expr:
    """Parse with the precedence that & and | have in R, so that a == 1 | a == 2 works."""
    words = {"&": " and ", "|": " or "}
    pattern = r""""[^"]*"|'[^']*'|[&|]"""
    code = re.sub(pattern, lambda found: words.get(found[0], found[0]), code)
    return ast.parse(code, mode="eval").body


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
    """Compare with 0.

    A bare column is made a number first, since this 0 is not one of its codes.
    """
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
