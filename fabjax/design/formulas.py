"""Parse a formula, which has arithmetic to the left of ~ and terms to the right."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fabjax.design.expressions import Expression, check_expression, unmask
from fabjax.design.placeholders import TOKEN, mask_columns
from fabjax.design.row_syntax import normalised, reprinted
from fabjax.design.terms import MOST_TERMS, Loss, TooManyTermsError, expand
from fabjax.errors import InputError, suggest

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Formula:
    """A formula has a response (None if one-sided) and terms, which are products of expressions."""

    response: Expression | None
    terms: tuple[tuple[Expression, ...], ...]  # The intercept is the empty product.
    losses: tuple[Loss, ...]
    notes: tuple[str, ...]

    @property
    def factors(self) -> list[Expression]:
        return list({each.name: each for term in self.terms for each in term}.values())


def parse_formula(text: str, names: Sequence[str], *, response: bool) -> Formula:
    example = "'math ~ ses + sex'" if response else "'flp + urban'"
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"The formula must be text such as {example}, not {text!r}.")
    code, columns, notes = mask_columns(text, names)
    tokens = TOKEN.findall(code)
    tilde = tokens.index("~") if "~" in tokens else -1
    left, right = "".join(tokens[: max(tilde, 0)]).strip(), "".join(tokens[tilde + 1 :])
    _refuse_other_dialects(text, code, right)
    if response and not (left and right.strip()):
        raise InputError(
            f"The formula {text!r} needs a response, a ~ and terms, as in {example} or 'math ~ 1'."
        )
    if not response and left:
        raise InputError(f"The linking formula {text!r} takes no response. Write it as {example}.")

    def expression(code: str) -> Expression:
        return check_expression(code, unmask(normalised(code), columns), columns, names)

    try:
        products, losses = expand(right)
    except TooManyTermsError:
        raise InputError(
            f"The formula {text!r} crosses too many columns. It has over {MOST_TERMS:,} terms, "
            "which is far past the limit on coefficients. Cross fewer, or lower the power."
        ) from None
    except Exception as error:  # formulaic lets Python's own errors through.
        _refuse_unknown_phrases(text, right, names)
        reason = unmask(str(error).split("\n")[0].split(" (<")[0].split(" (tip")[0], columns)
        raise InputError(
            f"Cannot read the formula {text!r}: {reason.rstrip('.')}. "
            "To the right of ~, arithmetic goes inside I(), as in I(2 * x)."
        ) from None
    as_typed = _as_typed(text, right)
    terms = tuple(tuple(expression(as_typed.get(e, e)) for e in product) for product in products)
    losses = [
        Loss(
            f"In the formula {text!r}, {unmask(message, columns)}",
            refused,
            unmask(name or "", columns),
        )
        for message, refused, name in losses
    ]
    if not terms:
        raise InputError(f"The formula {text!r} has no terms.")
    if not response and () not in terms:
        raise InputError(f"The linking formula {text!r} must keep its intercept.")
    outcome = None
    if response:
        outcome = expression(_arithmetic(text, left, names))
        if any([each.name for each in term] == [outcome.name] for term in terms):
            raise InputError(f"The response {outcome.name!r} is on both sides of the formula.")
    return Formula(outcome, terms, tuple(losses), tuple(notes))


def parse_expression(text: str, names: Sequence[str]) -> tuple[Expression, list[str]]:
    """Read arithmetic on columns that stands alone, such as "sqrt(vi)". Also give any notes."""
    code, columns, notes = mask_columns(text, names)
    if "#" in code or reprinted(code := _without_braces(code.strip())) is None:
        _refuse_unknown_phrases(text, code, names)
        raise InputError(
            f"Cannot read {text!r}. It must be a column, or arithmetic such as sqrt(vi). Put a "
            "name in backticks if it could be taken for something else, as in log(`or`)."
        )
    return check_expression(code, unmask(normalised(code), columns), columns, names), notes


def _pieces(code: str) -> Iterator[str]:
    """Split the code into whole calls, whole {...} and the tokens between them."""
    piece, depth = "", 0
    tokens = TOKEN.findall(code)
    for token, following in zip(tokens, [*tokens[1:], ""], strict=False):
        opens_call = following == "(" and re.match(r"[\w.]", token)
        if piece or opens_call or token == "{":
            piece += token
            depth += (token in ("(", "{")) - (token in (")", "}"))
            if not depth and not opens_call:
                yield piece
                piece = ""
        else:
            yield token
    yield piece


def _without_braces(code: str) -> str:
    return "".join(f"({each[1:-1]})" if each[:1] == "{" else each for each in _pieces(code))


def _arithmetic(text: str, left: str, names: Sequence[str]) -> str:
    code = _without_braces(left)
    if reprinted(code) is None:
        _refuse_unknown_phrases(text, left, names)
        raise InputError(
            f"Cannot read the response of {text!r}. It must be a column, or arithmetic such as "
            "post - pre."
        )
    return code


def _as_typed(text: str, right: str) -> dict[str, str]:
    """Map formulaic's spelling of each call to the call as it was typed.

    The former may lack brackets that matter.
    """
    typed: dict[str, str] = {}
    for piece in _pieces(right):
        code = piece[1:-1].strip() if piece[:1] == "{" else piece
        printed = reprinted(code) if piece[-1:] in (")", "}") else None
        if printed and normalised(typed.setdefault(printed, code)) != normalised(code):
            raise InputError(
                f"Two terms of {text!r} differ only in brackets. Write 'and' and 'or' for & and |."
            )
    return typed


def _refuse_other_dialects(text: str, code: str, right: str) -> None:
    """Explain what works in R but not here."""
    code = re.sub(r""""[^"]*"|'[^']*'""", "''", code)
    if "%in%" in code:
        raise InputError(f"The formula {text!r} has R's %in%. Write it as in I(race in (4, 5)).")
    if "as.factor(" in code:
        raise InputError(f"The formula {text!r} has R's as.factor. Write C(x) or factor(x).")
    if "#" in code:
        raise InputError(f"The formula {text!r} has a #, and a formula takes no comment.")
    # Calls and texts are blanked: the operators inside them are not those of terms.
    top_level = "".join(re.sub(r"(?s).+[)}'\"]$", "_", piece) for piece in _pieces(right))
    if re.search(r"\([^()]*\||^\s*1\s*\||\+\s*1\s*\|", top_level):
        raise InputError(
            f"The formula {text!r} has a random-effects term such as (1 | g). If g names the "
            "groups, give it as `group` (--group): every coefficient varies by group. If it names "
            "clusters within a group, such as classes, give it as `cluster=` (--cluster). Without "
            "that, both tests would reject far too often."
        )
    if "|" in top_level:
        raise InputError(
            f"The formula {text!r} has fixed effects after a |. Write them as factors, as in "
            "x + C(year). Leave out the group's own, since each group has its own intercept."
        )
    if re.search(r"[=<>]", top_level):
        raise InputError(f"In the formula {text!r}, put a comparison inside I(), as in I(x == 2).")
    if re.search(r"(?<![\w.])\.(?![\w.])", top_level):
        raise InputError(f"The formula {text!r} has a '.' for all other columns. Name each term.")
    if re.search(r"_column\d+_\s*\*\*", top_level):
        raise InputError(
            f"In the formula {text!r}, a column's power would be the column itself. "
            "For a square, write I(x**2)."
        )
    if re.search(r"\*\*(?!\s*[1-9]\d*(?![\w.]))(?!\s*\(\s*[1-9]\d*\s*\))", top_level):
        raise InputError(
            f"In the formula {text!r}, a power crosses terms, and must be a whole number. "
            "For arithmetic, write it inside I(), as in I(x**0.5)."
        )


def _refuse_unknown_phrases(text: str, code: str, names: Sequence[str]) -> None:
    """Report words with spaces between them as an unknown column.

    To the parser, a misspelt name with a space in it looks like a missing operator.
    """
    for phrase in re.findall(r"(?<![\w.])[^\W\d_][\w.]*(?: +[^\W_][\w.]*)+(?![\w(])", code):
        raise InputError(f"Unknown column {phrase!r} in {text!r}. {suggest(phrase, names)}")
