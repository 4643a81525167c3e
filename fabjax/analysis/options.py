"""What the table functions ask of their options, beyond the checks of `multigroup/options.py`."""

import functools
from typing import TypedDict, Unpack, get_args

from fabjax.analysis.questions import SummarisedTable
from fabjax.core.null.counting.own_statistic import OwnStatistic
from fabjax.errors import InputError, check_choice
from fabjax.messages import listed
from fabjax.multigroup.options import FitOptions, TestOptions, check_moderable, check_test
from fabjax.type_hints import AdjustName, MethodName, TableStatisticName


class TestKeywords(TypedDict, total=False):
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


def check_options(**options: Unpack[TestKeywords]) -> TestOptions:
    statistic = options.get("statistic", "fab")
    if callable(statistic):
        # A new object equals no other, so the function is traced again, with its present globals.
        options["statistic"] = functools.partial(statistic)
    else:  # A table always has the F-test beside FAB, so "f" is no choice.
        check_choice("statistic", statistic, get_args(TableStatisticName))
    return check_test(**options)


def check_nothing_to_fit(fit: FitOptions, linking: str | None, moderate: bool) -> None:
    """Refuse the options that a given prior would leave unused."""
    how = fit.how
    given = {
        "estimator": how.estimator != "ml" or fit.learner is not None,
        "variances": how.variances != "constant" or how.given is not None,
        "holdout": fit.holdout != "auto" and not moderate,
        "linking": linking is not None,
        "components": how.mixed,
        "covariance": how.covariance != "full",
    }
    if unused := [name for name, is_given in given.items() if is_given]:
        raise InputError(f"With prior= nothing is fitted, so leave out {listed(unused)}.")


def check_applicable(source: SummarisedTable, options: TestOptions) -> None:
    """Refuse options that do not suit this table or hypothesis."""
    if options.method == "permutation" and source.question.precision:
        raise InputError("method='permutation' needs rows, and a table of estimates has none.")
    if options.moderate:
        check_moderable(source.reduced.summaries.known is not None)
    labels = source.question.hypothesis.labels
    if options.intervals and len(labels) > 1:
        raise InputError(
            f"intervals need a hypothesis on one coefficient or contrast, and this one has "
            f"{len(labels)}: {', '.join(labels)}. For several, use the result's pvalue_at or "
            "plot_region."
        )
