"""The paper's data: the Education Longitudinal Study of 2002, which fabjax does not distribute."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from fabjax import InputError

FORMULA = "score ~ asian + black + hispanic + english + female + parents + ses"
HYPOTHESIS = "asian + black + hispanic"
GROUP = "school"

NCES_COLUMNS = ("SCH_ID", "BYTXCSTD", "BYRACE", "BYSTLANG", "BYSEX", "BYPARED", "BYSES2")
MISSING_CODES = (-4, -8, -9)


def load(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The complete cases of a CSV with NCES's names and codes. Other columns are not parsed."""
    try:
        raw = pd.read_csv(path, usecols=lambda name: name.strip().upper() in NCES_COLUMNS)
        raw = raw.rename(columns=lambda name: name.strip().upper()).astype(float)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as a CSV of numeric codes: {error}") from None
    if absent := [name for name in NCES_COLUMNS if name not in raw]:
        raise InputError(f"{path} lacks the ELS columns {', '.join(absent)}.")
    raw = raw.mask(raw.isin(MISSING_CODES)).dropna().reset_index(drop=True)
    if raw.empty or (raw["SCH_ID"] < 0).any():
        raise InputError(f"{path} has no complete cases with a school identifier in SCH_ID.")
    return pd.DataFrame(
        {
            GROUP: raw["SCH_ID"].astype(int),
            "score": raw["BYTXCSTD"],
            "asian": (raw["BYRACE"] == 2).astype(int),
            "black": (raw["BYRACE"] == 3).astype(int),
            "hispanic": raw["BYRACE"].isin([4, 5]).astype(int),
            "english": raw["BYSTLANG"].astype(int),
            "female": (raw["BYSEX"] == 2).astype(int),
            "parents": raw["BYPARED"],
            "ses": raw["BYSES2"],
        }
    )


def question(folder: Path) -> tuple:
    """The first four arguments of `multigroup_test`."""
    return FORMULA, load(folder / "els2002.csv"), GROUP, HYPOTHESIS


def padded_rows(
    table: pd.DataFrame, formula: str = FORMULA, group: str = GROUP, hypothesis: str = HYPOTHESIS
) -> tuple[np.ndarray, ...]:
    """The arguments of `summarise`, padded with NaN, for a formula that adds numeric columns."""
    response, terms = formula.split(" ~ ")
    tested = hypothesis.split(" + ")
    others = ["one", *(term for term in terms.split(" + ") if term not in tested)]
    groups = table.groupby(group)
    rows = np.full((groups.ngroups, groups.size().max(), 1 + len(tested + others)), np.nan)
    rows[groups.ngroup(), groups.cumcount()] = table.assign(one=1.0)[[response, *tested, *others]]
    y, X, nuisance = np.split(rows, [1, 1 + len(tested)], axis=2)
    return y[..., 0], X, ~np.isnan(rows).any(2), nuisance
