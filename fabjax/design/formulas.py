"""Parse a formula, which has arithmetic to the left of ~ and terms to the right.

Columns are replaced by placeholders before a parser sees the text, so that a name may hold any
character, or be that of a function, such as `center`.
"""

import ast
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fabjax.design.coding import FormulaCoding
from fabjax.design.columns import Table, composed
from fabjax.design.expressions import (
    CONTRASTS,
    METHODS,
    Expression,
    check_expression,
    parse_as_in_r,
    unmask,
)
from fabjax.design.terms import MOST_TERMS, Loss, TooManyTermsError, expand
from fabjax.errors import InputError, suggest
from fabjax.files.spellings import but_for_case, case_note

INTERCEPT = "Intercept"

_TOKEN = re.compile(r""""[^"]*"|'[^']*'|[\w.]+|.""", re.S)
_QUOTED_COLUMN = re.compile(r"""`([^`]*)`|Q\(\s*"([^"]*)"\s*\)|Q\(\s*'([^']*)'\s*\)""")
# A word is not a whole column if more of it, a call's brackets or a keyword's value follows.
_NOT_A_COLUMN = re.compile(rf"\w|\.(?!(?:{'|'.join(METHODS)})\()|\s*\(|\s*=(?!=)")
_KEYWORDS = ("in", "and", "or", "not")
_ANOTHER_WORD = re.compile(rf"\s+(?!(?:{'|'.join(_KEYWORDS)})\b)\w")


class Formula(NamedTuple):
    response: Expression | None
    terms: tuple[tuple[Expression, ...], ...]
    """Each term is a product of expressions. The intercept is the empty product."""
    losses: list[Loss]

    @property
    def factors(self) -> list[Expression]:
        return list({each.name: each for term in self.terms for each in term}.values())


def parse_formula(
    text: str, table: Table, like: FormulaCoding | None, *, response: bool
) -> Formula:
    """Parse a formula against the table's columns, and add to its notes.

    Under a saved model, terms keep their saved names whatever the case of the new columns.
    """
    names, saved = table.names, [*like.levels, *like.states] if like else []
    example = "'math ~ ses + sex'" if response else "'flp + urban'"
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"The formula must be text such as {example}, not {text!r}.")
    code, columns = _mask_columns(text, names, table.notes)
    tokens = _TOKEN.findall(code)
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
        name = unmask(_normalised(code), columns)
        return check_expression(code, but_for_case(name, saved) or name, columns, names)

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
    opening = f"In the formula {text!r}, "
    losses = [
        Loss(opening + unmask(message, columns), refused, unmask(squared, columns))
        for message, refused, squared in losses
    ]
    if not terms:
        raise InputError(f"The formula {text!r} has no terms.")
    if not response and () not in terms:
        raise InputError(f"The linking formula {text!r} must keep its intercept.")
    if not response:
        return Formula(None, terms, losses)
    if _reprinted(_without_braces(left)) is None:
        _refuse_unknown_phrases(text, left, names)
        raise InputError(
            f"Cannot read the response of {text!r}. It must be a column, or arithmetic such as "
            "post - pre."
        )
    outcome = expression(_without_braces(left))
    if any([each.name for each in term] == [outcome.name] for term in terms):
        raise InputError(f"The response {outcome.name!r} is on both sides of the formula.")
    return Formula(outcome, terms, losses)


def parse_expression(text: str, names: Sequence[str], notes: list[str]) -> Expression:
    """Read arithmetic on columns that stands alone, such as "sqrt(vi)", and add to `notes`."""
    code, columns = _mask_columns(text, names, notes)
    if "#" in code or _reprinted(code := _without_braces(code.strip())) is None:
        _refuse_unknown_phrases(text, code, names)
        raise InputError(
            f"Cannot read {text!r}. It must be a column, or arithmetic such as sqrt(vi). Put a "
            "name in backticks if it could be taken for something else, as in log(`or`)."
        )
    return check_expression(code, unmask(_normalised(code), columns), columns, names)


def _mask_columns(text: str, names: Sequence[str], notes: list[str]) -> tuple[str, dict[str, str]]:
    """Replace ^ by **, and columns by numbered placeholders. Also give their columns."""
    text = composed(text)
    spelled = {composed(name).strip(): name for name in names}
    spelled.update({composed(name): name for name in names})
    # A bare number is a number, and a bare operator an operator, whatever the columns are.
    folded = text.casefold()
    bare = [name for name in spelled if name.casefold() in folded and re.search(r"[^\W\d]", name)]
    lengths = sorted(set(map(len, bare)), reverse=True)
    placeholders: dict[str, str] = {}
    pieces, position = [], 0
    while position < len(text):
        if quoted := _QUOTED_COLUMN.match(text, position):
            typed, end = quoted[quoted.lastindex or 0], quoted.end()
            if but_for_case(typed, spelled) is None:
                raise InputError(f"Unknown column {typed!r}. {suggest(typed, names)}")
        else:
            typed = _column_at(text, position, bare, lengths)
            end = position + len(typed)
        if end > position:
            name = but_for_case(typed, spelled) or typed
            notes += [case_note(typed, name)] if name != typed else []
            pieces.append(placeholders.setdefault(spelled[name], f"_column{len(placeholders)}_"))
        elif token := _TOKEN.match(text, position):
            pieces.append(" " if token[0].isspace() else "**" if token[0] == "^" else token[0])
            end = token.end()
        position = end
    return "".join(pieces), {placeholder: name for name, placeholder in placeholders.items()}


def _is_operand(text: str, start: int, word: str) -> bool:
    """Decide whether a keyword stands where only a value can, as a column does in log(or)."""
    before, after = text[:start].rstrip()[-1:], text[start + len(word) :].lstrip()[:1]
    return before in "(,+-*/^~:=<>{&|" and (word != "not" or after in "),+*/^~:=<>}&|")


def _column_at(text: str, start: int, names: Sequence[str], lengths: Sequence[int]) -> str:
    """Give the longest name that starts here, as typed. One in the right case is preferred."""
    ends = [start + length for length in lengths if start + length <= len(text)]
    words = [text[start:end] for end in ends if not _NOT_A_COLUMN.match(text, end)]
    words = [word for word in words if word not in _KEYWORDS or _is_operand(text, start, word)]
    exact = next((word for word in words if word in names), "")
    if exact and not _ANOTHER_WORD.match(text, start + len(exact)):
        return exact
    reserved = ["True", "False", "None"]
    if text[:start].rstrip().endswith((",", "=")):
        reserved += CONTRASTS
    return next((w for w in words if w not in reserved and but_for_case(w, names)), exact)


def _reprinted(code: str) -> str | None:
    """Give the code as Python prints it, or None if it is not an expression."""
    try:
        return ast.unparse(ast.parse(code, mode="eval"))
    except (SyntaxError, ValueError):
        return None


def _normalised(code: str) -> str:
    """Give the code reprinted, unless that would lose brackets that matter here."""
    printed = _reprinted(code)
    try:
        return printed if printed and _meaning(printed) == _meaning(code) else code
    except SyntaxError:
        return code


def _meaning(code: str) -> str:
    """Give a key for the code's meaning, which is the same for (a | b) | c as for a | b | c."""
    tree = parse_as_in_r(code)
    for node in ast.walk(tree):
        while isinstance(node, ast.BoolOp) and isinstance(first := node.values[0], ast.BoolOp):
            if type(first.op) is not type(node.op):
                break
            node.values[:1] = first.values
    return ast.dump(tree)


def _pieces(code: str) -> Iterator[str]:
    """Split the code into whole calls, whole {...} and the tokens between them."""
    piece, depth = "", 0
    tokens = _TOKEN.findall(code)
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


def _as_typed(text: str, right: str) -> dict[str, str]:
    """Map formulaic's spelling of each call, which may lack needed brackets, to the user's."""
    typed: dict[str, str] = {}
    for piece in _pieces(right):
        code = piece[1:-1].strip() if piece[:1] == "{" else piece
        printed = _reprinted(code) if piece[-1:] in (")", "}") else None
        if printed and _normalised(typed.setdefault(printed, code)) != _normalised(code):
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
    """Report a misspelt name with a space in it, which to the parser lacks an operator."""
    if phrase := re.search(r"(?<![\w.])[^\W\d_][\w.]*(?: +[^\W_][\w.]*)+(?![\w(])", code):
        raise InputError(f"Unknown column {phrase[0]!r} in {text!r}. {suggest(phrase[0], names)}")
