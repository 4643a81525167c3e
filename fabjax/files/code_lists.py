"""Read codes for a missing value that are typed as one list, as in `--na -9,-8`.

A comma may also be a decimal mark or part of a label, so the file is asked which is meant.
"""

import itertools
import re
from collections.abc import Iterable

from fabjax.errors import InputError
from fabjax.files.cells import numeric_codes
from fabjax.files.options import Findings
from fabjax.files.spellings import MISSING_AMONG_NUMBERS

_THOUSANDS = r"[0-9]{1,3}(?:,[0-9]{3})+(?:\.[0-9]+)?"
_PIECE = re.compile(
    rf" *(?:[<>=\u2264\u2265($€£¥]+ ?{_THOUSANDS}|{_THOUSANDS}(?=[-+*)]| [a-z]))[^,]*|[^,]+"
)
"""This matches one code of a list. The commas of a bound such as 250,000+ or <1,000 are its own."""


def _is_number(text: str) -> bool:
    return bool(numeric_codes([text]))


def _pieces(code: str) -> list[str]:
    """Split a list of codes. Commas separate any codes, but spaces and semicolons only numbers."""
    numbers = [piece.rstrip(",") for piece in re.split(r"[;\s]+", code) if piece.rstrip(",")]
    if len(numbers) > 1 and all(map(_is_number, numbers)):
        return numbers
    return [piece.strip() for piece in _PIECE.findall(code) if piece.strip()] or [code]


def every_reading(codes: Iterable[str]) -> frozenset[str]:
    """Give each code both whole and split into its pieces."""
    return frozenset(each for code in codes for each in (code, *_pieces(code)))


def settle(codes: Iterable[str], findings: Findings) -> tuple[frozenset[str], list[str]]:
    """Decide which codes were meant, and give them with any notes.

    `findings` comes from reading the file with the codes of `every_reading`.
    """
    held = {code for found in findings.codebook.declared_missing.values() for code in found}
    meant, notes = set(), []
    for code in sorted(codes):
        pieces = _pieces(code)
        rival = pieces != [code] and not held.isdisjoint(pieces)
        if pieces == [code] or (code in held and not _is_number(code)):
            meant.add(code)
        elif not _is_number(code):
            joined = (f"{left},{right}" for left, right in itertools.pairwise(pieces))
            if findings.decimal == "," and any(_is_number(j) and j in code for j in joined):
                raise _doubt(code, pieces)
            meant |= {code, *pieces}
        elif (code in held) + (findings.decimal == ",") + (not rival) >= 2:
            meant.add(code)
            if rival:
                notes.append(f"The code {code!r} of --na was read as one number.")
        else:
            raise _doubt(code, pieces)
    for code in sorted(set(codes) - held):
        words = [each for each in _pieces(code) if not (_is_number(each) or each in held)]
        if any(each.lower() not in MISSING_AMONG_NUMBERS for each in words):
            part = "The" if words == _pieces(code) else "Part of the"
            notes.append(
                f"{part} code {code!r} of --na matches nothing. "
                "Case matters, and commas separate codes, as in -9,-8."
            )
    return frozenset(meant), notes


def _doubt(code: str, pieces: list[str]) -> InputError:
    return InputError(
        f"In --na {code!r}, a comma or space could separate codes, or be a decimal or thousands "
        f"mark. Give each code its own flag, as in {' '.join(f'--na {each}' for each in pieces)}, "
        "and write a number plainly, with a decimal point."
    )
