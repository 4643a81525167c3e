"""Parsing a formula, whatever its columns are called.

Columns are replaced by placeholders before formulaic sees the text, so that a name may hold any
character, or be that of a function, such as `center`.
"""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass

from fabjax.analysis.columns import composed
from fabjax.analysis.expressions import METHODS, Expression, check_expression
from fabjax.errors import InputError, suggest

INTERCEPT = "Intercept"
MAX_TERMS_IN_PRODUCT = 12

_QUOTED_COLUMN = re.compile(r"""`([^`]*)`|Q\(\s*"([^"]*)"\s*\)|Q\(\s*'([^']*)'\s*\)""")
_OTHER_TOKEN = re.compile(r""""[^"]*"|'[^']*'|[\w.]+|.""", re.S)
# What follows a word that is not a whole column: more of it, a call, or a keyword's value.
_NOT_A_COLUMN = re.compile(rf"\w|\.(?!(?:{'|'.join(METHODS)})\()|\s*\(|\s*=(?!=)")


@dataclass(frozen=True)
class Formula:
    """A response (None if one-sided), and terms that are products of expressions."""

    response: Expression | None
    terms: tuple[tuple[Expression, ...], ...]  # The intercept is the empty product.

    @property
    def factors(self) -> list[Expression]:
        return list({each.name: each for term in self.terms for each in term}.values())


def parse_formula(text: str, names: Sequence[str], *, response: bool) -> Formula:
    example = "'math ~ ses + sex'" if response else "'flp + urban'"
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"The formula must be text such as {example}, not {text!r}.")
    code, columns = _with_placeholders(composed(text), names)
    bare = re.sub(r""""[^"]*"|'[^']*'""", "''", code)
    _refuse_other_dialects(text, bare)
    left, tilde, right = code.partition("~") if "~" in bare else ("", "", code)
    if response and not (left.strip() and tilde and right.strip()):
        raise InputError(
            f"The formula {text!r} needs a response, a ~ and terms, as in {example} or 'math ~ 1'."
        )
    if not response and left.strip():
        raise InputError(f"The linking formula {text!r} takes no response. Write it as {example}.")

    def parse_side(side: str) -> tuple[tuple[Expression, ...], ...]:
        try:
            products = _plain_sum(side) or _expanded(side)
        except Exception as error:  # formulaic lets Python's own errors through.
            _refuse_unknown_phrases(text, side, names)
            reason = str(error).split("\n")[0].split(" (<")[0]
            reason = re.sub(r"_column\d+_", lambda found: columns[found[0]], reason)
            raise InputError(f"Cannot read the formula {text!r}: {reason}") from None
        return tuple(
            tuple(check_expression(each, columns, names) for each in product)
            for product in products
        )

    terms = parse_side(right)
    if not terms:
        raise InputError(f"The formula {text!r} has no terms.")
    if not response:
        if () not in terms:
            raise InputError(f"The linking formula {text!r} must keep its intercept.")
        return Formula(None, terms)
    responses = [term for term in parse_side(left) if term]
    if len(responses) != 1 or len(responses[0]) != 1 or re.match(r"\s*[\w.]+\s*-", left):
        raise InputError(
            f"The formula {text!r} must have one response. For arithmetic, write I(a - b)."
        )
    if responses[0] in terms:
        raise InputError(f"The response {responses[0][0].name!r} is on both sides of the formula.")
    return Formula(responses[0][0], terms)


def _plain_sum(side: str) -> list[tuple[str, ...]] | None:
    """The terms of a mere sum of columns and calls, or None for anything else.

    Most formulas are such sums, and importing formulaic takes longer than a small analysis.
    """
    pieces, depth = [""], 0
    for token in _OTHER_TOKEN.findall(side):
        depth += (token == "(") - (token == ")")
        if token == "+" and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    products: list[tuple[str, ...]] = [()]
    for piece in map(str.strip, pieces):
        if piece == "1":
            continue
        if not re.fullmatch(r"_column\d+_|[A-Za-z][\w.]*\(.*\)", piece):
            return None
        try:
            tree = ast.parse(piece, mode="eval").body
        except SyntaxError:
            return None
        if not isinstance(tree, ast.Name | ast.Call):
            return None
        products.append((ast.unparse(tree),))
    return list(dict.fromkeys(products))


def _expanded(side: str) -> list[tuple[str, ...]]:
    import formulaic

    parsed = formulaic.Formula(side)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("It has too many parts.")
    return [tuple(each.expr for each in term.factors if each.expr != "1") for term in parsed]


def _with_placeholders(text: str, names: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Replace columns, longest first, by names that are numbered in order of appearance."""
    spelled = {composed(name).strip(): name for name in names}
    spelled.update({composed(name): name for name in names})
    # A bare number is a number, and a bare operator an operator, whatever the columns are.
    bare = [name for name in spelled if name in text and re.search(r"[^\W\d]", name)]
    bare = [name for name in bare if name not in ("in", "and", "or", "not")]
    bare.sort(key=len, reverse=True)
    placeholders: dict[str, str] = {}
    pieces, position = [], 0
    while position < len(text):
        if quoted := _QUOTED_COLUMN.match(text, position):
            name, end = quoted[quoted.lastindex or 0], quoted.end()
            if name not in spelled:
                raise InputError(f"Unknown column {name!r}. {suggest(name, names)}")
        else:
            starting = (name for name in bare if text.startswith(name, position))
            whole = (n for n in starting if not _NOT_A_COLUMN.match(text, position + len(n)))
            name = next(whole, "")
            end = position + len(name)
        if end > position:
            pieces.append(placeholders.setdefault(spelled[name], f"_column{len(placeholders)}_"))
        elif token := _OTHER_TOKEN.match(text, position):
            pieces.append(" " if token[0].isspace() else token[0])
            end = token.end()
        position = end
    return "".join(pieces), {placeholder: name for name, placeholder in placeholders.items()}


def _refuse_other_dialects(text: str, code: str) -> None:
    """Explain what works in R but not here."""
    if "%in%" in code:
        raise InputError(f"The formula {text!r} has R's %in%. Write it as in I(race in (4, 5)).")
    if "as.factor(" in code:
        raise InputError(f"The formula {text!r} has R's as.factor. Write C(x) or factor(x).")
    in_call: list[bool] = []
    top_level = ""
    for token in re.findall(r"\w+\(|.", code):
        if token[-1] in "({":
            in_call.append(token != "(")
        elif token in ")}" and in_call:
            top_level += "" if in_call.pop() else token
        elif not any(in_call):
            top_level += token
    if "|" in top_level:
        raise InputError(
            f"The formula {text!r} has a random-effects term such as (1 | g). Leave it out, and "
            "name the group column with `group` (--group): every coefficient varies by group."
        )
    if re.search(r"[=<>]", top_level):
        raise InputError(f"In the formula {text!r}, put a comparison inside I(), as in I(x == 2).")
    if re.search(r"(?<![\w.])\.(?![\w.])", top_level):
        raise InputError(f"The formula {text!r} has a '.' for all other columns. Name each term.")
    if re.search(r"_column\d+_\s*(\^|\*\*)", top_level):
        raise InputError(
            f"In the formula {text!r}, a column's power would be the column itself. "
            "For a square, write I(x**2)."
        )
    # Each * doubles the terms, and the parser would list them all before any width is known.
    if any(part.count("*") >= MAX_TERMS_IN_PRODUCT for part in top_level.split("+")):
        raise InputError(f"The formula {text!r} crosses too many columns with *.")


def _refuse_unknown_phrases(text: str, code: str, names: Sequence[str]) -> None:
    """A misspelt name with a space in it looks like a missing operator to the parser."""
    for phrase in re.findall(r"(?<![\w.])[^\W\d_][\w.]*(?: +[^\W_][\w.]*)+(?![\w(])", code):
        raise InputError(f"Unknown column {phrase!r} in {text!r}. {suggest(phrase, names)}")
