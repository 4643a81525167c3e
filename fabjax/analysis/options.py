"""This module checks the options of the table functions, once for all of them."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict, get_args

from fabjax.analysis.pvalues import Method, UserStatistic
from fabjax.core.checks import (
    CONE_LIMIT,
    OWN_INTERVAL_LIMIT,
    check_hedge,
    check_method,
    method_for_own_statistic,
)
from fabjax.core.null.counting.own_statistic import OwnStatistic
from fabjax.errors import InputError, check_choice, check_flag, check_probability, check_whole
from fabjax.multigroup.moderation import check_moderable
from fabjax.multigroup.multiplicity import ADJUSTMENTS
from fabjax.multigroup.options import MOST_TESTED
from fabjax.type_hints import AdjustName, MethodName, TableStatisticName


class TableOptions(NamedTuple):
    method: Method
    adjust: str
    alpha: float
    intervals: bool
    variance_inflation: float
    moderate: bool = False


class TestKeywords(TypedDict, total=False):
    """These are the keywords of `check_options`, for a function that passes them on."""

    statistic: TableStatisticName | OwnStatistic
    method: MethodName
    adjust: AdjustName
    alpha: float
    draws: int | None
    seed: int
    hedge: float
    intervals: bool
    variance_inflation: float
    moderate: bool


def check_options(
    *,
    statistic: Any = "fab",
    method: str = "auto",
    adjust: str = "bh",
    alpha: float = 0.05,
    draws: int | None = None,
    seed: int = 0,
    hedge: float = 0.0,
    intervals: bool = False,
    variance_inflation: float = 1.0,
    moderate: bool = False,
) -> TableOptions:
    name = "fab" if callable(statistic) else statistic
    check_choice("statistic", name, get_args(TableStatisticName))
    if callable(statistic):
        statistic, method = UserStatistic(statistic), method_for_own_statistic(method, hedge)
    draws = check_method(name, method, draws)
    check_choice("adjust", adjust, ADJUSTMENTS)
    check_probability("alpha", alpha)
    check_whole("seed", seed, 0, 2**63 - 1)
    check_hedge(hedge, name)
    if not (isinstance(variance_inflation, numbers.Real) and 1 <= variance_inflation < math.inf):
        raise InputError(f"variance_inflation must be at least 1, not {variance_inflation!r}.")
    if intervals not in (True, False):
        raise InputError(f"intervals must be True or False, not {intervals!r}.")
    if statistic == "cone" and variance_inflation != 1:
        raise InputError(CONE_LIMIT)
    if intervals and method == "permutation":
        raise InputError("intervals invert the normal-theory test, not method='permutation'.")
    if intervals and callable(statistic):
        raise InputError(OWN_INTERVAL_LIMIT)
    if moderate := check_flag("moderate", moderate):
        check_moderable(False, method)
    chosen = Method(statistic, method, int(draws), int(seed), float(hedge) or None)
    return TableOptions(
        chosen, adjust, float(alpha), bool(intervals), float(variance_inflation), moderate
    )


def check_width(tested: int, hints: Sequence[str]) -> None:
    """Refuse a hypothesis on too many coefficients, and add `hints` to the message."""
    if tested > MOST_TESTED:
        raise InputError(
            f"The hypothesis tests {tested} coefficients, and the limit is {MOST_TESTED}. "
            + " ".join(["Test fewer terms, or give a factor fewer levels.", *hints])
        )
