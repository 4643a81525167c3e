"""Handle columns whose codes have labels, as in Stata and SPSS files."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fabjax.design.columns import Table
from fabjax.design.values import as_numbers
from fabjax.errors import InputError
from fabjax.files.spellings import NUMBER
from fabjax.messages import listed

Labels = Mapping[Any, str]

LONGEST_SCALE = 15
_MEANS_MISSING = re.compile(
    r"refus|declined|missing|unknown|unsure|inapplicable|skip|\b(dk|n/?a)\b|n.?t (know|say)"
    r"|\bnon?.?(answer|respon)|\bnot (asked|answered|applicable|ascertained|stated|sure)",
    re.I,
)
_IS_MISSING = re.compile(
    r"[\W\d]*(refus(ed|al)|missing( data| values?)?|unknown|inapplicable|dk|do ?n.?t know"
    r"|no (answer|response)|non.?response|not (asked|answered|applicable|ascertained|stated))\W*",
    re.I,
)
"""Whole labels that leave no doubt, whereas "never skips" only looks like a missing value."""


def labels_of(table: Table, name: str) -> Labels:
    labels = table.codebook.labels.get(name, {})
    # If a factor's labels are all numbers, as from Stata's encode, those numbers are its values.
    if labels and isinstance((column := table.column(name)).dtype, pd.CategoricalDtype):
        return labels if as_numbers(column, lenient=True) is None else {}
    return labels


def misleading(labels: Labels) -> dict[float, float]:
    """Find the labels that are numbers other than their own codes, and map each to its code."""
    numeric = {float(label): code for code, label in labels.items() if NUMBER.fullmatch(label)}
    return {
        number: code
        for number, code in numeric.items()
        if isinstance(code, float) and code != number
    }


def as_codes(column: pd.Series, labels: Labels) -> pd.Series:
    """Give the codes behind a factor that was made of labelled codes, or else the column itself."""
    if not labels or not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    codes = {label: code for code, label in labels.items()}
    found = [codes.get(level) for level in column.cat.categories]
    # Where two codes share a label, the factor does not show which of them it held.
    shared = [label for code, label in labels.items() if codes[label] != code]
    if not all(isinstance(code, float) for code in found):
        return column
    if column.cat.categories.isin(shared).any():
        return column
    return pd.Series(np.array([*found, np.nan])[column.cat.codes], name=column.name)


def is_mostly_labelled(present: np.ndarray, labels: Labels) -> bool:
    return 2 * sum(code in labels for code in present.tolist()) >= len(present)


def code_notes(
    numbers: pd.Series, labels: Labels, is_term: bool, named: Sequence[object] = ()
) -> list[str]:
    """Give notes on what to check when a column with labels is used as numbers.

    `named` are the codes and labels that the formula itself deals with.
    """
    name, present = numbers.name, np.unique(numbers.dropna())
    labelled = [code for code in present.tolist() if code in labels]
    if not labelled:
        return []
    notes = [
        f"The codes of {name!r} are used as numbers, and not its labels: {number:g} is {code:g}."
        for number, code in list(misleading(labels).items())[:1]
    ]
    mostly = is_mostly_labelled(present, labels)
    if is_term and mostly:
        bare = [f"{code:.12g}" for code in present.tolist() if code not in labels]
        cause = f"it has no label for {listed(bare)}" if bare else "its codes share labels"
        notes.append(f"{name!r} is used as a slope, since {cause}. C({name}) makes it a factor.")
    # A scale's own codes are evenly spaced. Those for a missing value mostly lie apart.
    plain = np.setdiff1d(
        present, [code for code in labelled if _MEANS_MISSING.search(labels[code])]
    )
    steps = np.diff(plain)
    cuts = np.flatnonzero(steps > 1.5 * np.median(steps if len(steps) else 0)) + 1
    is_scale = mostly or (len(present) <= LONGEST_SCALE and not (present % 1).any())
    scale = max(np.split(plain, cuts), key=len) if is_scale else ()
    doubtful = [
        code for code in labelled if code not in (*scale, *named) and labels[code] not in named
    ]
    for code in doubtful:
        if _IS_MISSING.fullmatch(labels[code]) and not (len(plain) and plain[0] < code < plain[-1]):
            raise InputError(
                f"In {name!r}, the code {code:.12g} means {labels[code]!r}, and would be used as a "
                f"number. Declare it missing, as with --na '{name}={code:.12g}' or "
                f"read_table(na={{{name!r}: [{code:.12g}]}})."
            )
    if doubtful:
        shown = listed([f"{code:.12g} ({labels[code]!r})" for code in doubtful])
        example = f"{doubtful[-1]:.12g}"
        notes.append(
            f"In {name!r}, the labelled code{'s' * (len(doubtful) > 1)} {shown} "
            f"{'are used as numbers' if len(doubtful) > 1 else 'is used as a number'}. If that "
            f"means a missing value, declare the code or its label so, as with --na {example} or "
            f"read_table(na=[{example}])."
        )
    elif is_term and not mostly:
        notes.append(f"{name!r} has value labels, but is used as a slope. C({name}) is a factor.")
    return notes
