"""Expand the terms to the right of ~, and find what the algebra of terms leaves out of them.

In that algebra x*x is x, and taking away a term that is not there does nothing.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import formulaic
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

MOST_TERMS = 4096
"""An operator that would make more is refused before it lists them. A design has fewer columns."""

Product = tuple[str, ...]


class Loss(NamedTuple):
    """Something that was typed, but that the algebra of terms drops."""

    message: str
    refused: bool
    """Whether arithmetic is the likely meaning. Otherwise a note is enough."""
    squared: str = ""
    """What is multiplied by itself. Nothing is lost if that is a factor."""


class TooManyTermsError(Exception):
    pass


def _crossed(left: OrderedSet, right: OrderedSet) -> OrderedSet:
    """Multiply each term by each other, and stop once there are too many."""
    products: dict[Term, None] = {}
    for term in left:
        products |= dict.fromkeys(term * other for other in right)
        if len(products) > MOST_TERMS:
            raise TooManyTermsError
    return OrderedSet(products)


def _power(terms: OrderedSet, power: OrderedSet) -> OrderedSet:
    """Cross a step at a time. formulaic would first list every tuple of so many terms."""
    (exponent,), found = power, terms
    for _ in range(min(int(str(exponent)), len(terms)) - 1):
        found = _crossed(found, terms)
    return found


def _with_interactions(left: OrderedSet, right: OrderedSet) -> OrderedSet:
    return left | right | _crossed(left, right)


class _BoundedOperators(DefaultOperatorResolver):
    """The operators of formulaic, but those that multiply terms count them as they go."""

    @property
    def operators(self) -> list[Operator]:
        own = {"**": _power, "*": _with_interactions, ":": _crossed}
        return [
            Operator(
                each.symbol, arity=2, precedence=each.precedence,
                associativity=each.associativity, to_terms=own[each.symbol],
            )
            if each.symbol in own else each
            for each in super().operators
        ]  # fmt: skip


def expand(side: str) -> tuple[list[Product], list[Loss]]:
    """Give each term as a product of expressions (empty for the intercept), and the losses."""
    parser = DefaultFormulaParser(operator_resolver=_BoundedOperators())
    parsed = formulaic.Formula(side, _parser=parser)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("It has too many parts.")
    return _products(parsed), list(_losses(parser.get_ast(side)))


def _products(terms: Iterable[Term]) -> list[Product]:
    return [tuple(each.expr for each in term.factors if each.expr != "1") for term in terms]


def _losses(tree: Any) -> Iterator[Loss]:
    """Walk formulaic's tree from its leaves, in a loop, since a long sum makes a deep tree."""
    nodes, outermost = [tree], set()
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    while hasattr(tree, "args") and tree.operator.symbol in "+-":
        outermost.add(id(tree))
        tree = tree.args[0]
    terms: dict[int, OrderedSet] = {}
    for node in reversed(nodes):
        if hasattr(node, "args"):
            operands = [terms[id(each)] for each in node.args]
            terms[id(node)] = node.operator.to_terms(*operands)
            sides = [_products(each) for each in operands]
            left = sides[0] if len(sides) > 1 else []
            yield from _losses_at(node.operator.symbol, left, sides[-1], id(node) in outermost)
        else:
            terms[id(node)] = node.to_terms()


def _losses_at(
    operator: str, left: list[Product], right: list[Product], outermost: bool
) -> Iterator[Loss]:
    def named(product: Product) -> str:
        return ":".join(product) or "1"

    if operator in ("+", "-"):
        present = set(map(frozenset, left))
        for product in right:
            there = frozenset(product) in present
            if operator == "+" and there and product and len(right) == 1:
                yield Loss(f"{named(product)} is added twice, and is used once.", False)
            elif operator == "-" and not there and (product or not outermost):
                yield Loss(
                    f"- takes away a term, and {named(product)} is not there to take. "
                    f"For a difference, write I(a - {named(product)}).",
                    True,
                )
    elif operator == "/" and left == [()]:
        yield Loss("/ nests terms, so 1/x would be x. For a reciprocal, write I(1/x).", True)
    else:
        left, right = ([each for each in side if each] for side in (left, right))
        if operator == "**":  # It crosses terms, as in R, unless all are crossed already.
            names = {name for product in left for name in product}
            left = right = [product for product in left if set(product) == names]
        others = {name for product in right for name in product}
        for name in dict.fromkeys(name for product in left for name in product if name in others):
            message = f"{name} times itself is just {name}. For a square, write I({name}**2)."
            yield Loss(message, min(len(left), len(right)) == 1, name)
