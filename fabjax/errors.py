"""The error that bad input raises, and the checks that every layer shares."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """A `ValueError` that says why the data, the model or an option cannot be used.

    >>> try:
    ...     fabjax.f_pvalue([1.0, 2.0], [[1.0]] * 3)
    ... except fabjax.InputError as error:
    ...     print(error)
    y has shape (2,), but X has 3 rows.
    """


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether memory ran out. XLA says so in words, and raises no `MemoryError`."""
    words = ("resource_exhausted", "out of memory", "out_of_memory", "bad_alloc")
    said = str(error).lower() if isinstance(error, RuntimeError | ValueError) else ""
    return isinstance(error, MemoryError) or any(word in said for word in words)


def suggest(name: object, known: Iterable[object]) -> str:
    """Give a sentence that suggests the nearest known name, or else lists the known names."""
    names = [str(each) for each in known]
    alike = [repr(each) for each in names if each.casefold() == str(name).casefold()]
    if len(alike) > 1:
        return f"Did you mean {' or '.join(alike)}?"
    folded = {each.casefold(): each for each in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    shown = ", ".join(repr(each) for each in names[:12])
    return f"The choices are {shown}{', ...' if len(names) > 12 else '.'}"


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"Unknown {option} {value!r}. {suggest(value, known)}")


def check_whole(option: str, value: object, lowest: int, highest: int = 2**31 - 1) -> None:
    is_flag = isinstance(value, bool)
    if is_flag or not (isinstance(value, numbers.Integral) and lowest <= int(value) <= highest):
        raise InputError(
            f"{option} must be a whole number from {lowest} to {highest:,}, not {value!r}."
        )


def check_flag(option: str, value: object) -> bool:
    if type(value).__name__ != "bool":  # NumPy's has this name too.
        raise InputError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def check_probability(option: str, value: object) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise InputError(f"{option} must lie strictly between 0 and 1, not {value!r}.")
