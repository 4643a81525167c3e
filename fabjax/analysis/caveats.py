"""Notes that warn of ways in which a correct result could be misread."""

import math

import numpy as np

from fabjax.analysis.outliers import wild_term_notes
from fabjax.design.build import Design
from fabjax.design.expressions import Expression
from fabjax.design.formulas import INTERCEPT
from fabjax.design.grouping import constant_values
from fabjax.design.hypothesis import Hypothesis
from fabjax.design.reduction import ScaledSummaries
from fabjax.messages import counted, listed
from fabjax.multigroup.multiplicity import ADJUSTMENTS, adjust_pvalues
from fabjax.multigroup.options import TestOptions

FEW_VALUES = 10
"""A response is called discrete if it has at most this many values, with five rows for each."""


def design_notes(design: Design) -> list[str]:
    return [*design.notes, *_few_values(design), *wild_term_notes(design)]


def _few_values(design: Design) -> list[str]:
    if len(np.unique(design.y[:1000])) > FEW_VALUES:
        return []
    count = len(np.unique(design.y))
    if not 1 < count <= min(FEW_VALUES, len(design.y) // 5):
        return []
    return [
        f"The response {design.response!r} has only {count} different values, so its errors are "
        "not normal. In small groups the p-values are approximate, and perfect fits happen by "
        "chance. method='permutation' does not assume normal errors."
    ]


def interaction_notes(design: Design, tested: Hypothesis) -> list[str]:
    """Note each term that is tested while an interaction that contains it is not."""
    involved = np.asarray(tested.matrix.any(0))
    terms = [
        (name, product, involved[list(columns)].any())
        for (name, columns), product in zip(design.terms.items(), design.products, strict=True)
        if product and columns
    ]
    notes = []
    for name, product, is_tested in terms:
        own = {each.name for each in product}
        wider = [(n, p) for n, p, also in terms if is_tested and not also and _extends(p, own)]
        if wider:
            others = {each.name: each for _, term in wider for each in term if each.name not in own}
            where = dict.fromkeys(_baseline(design, each, own) for each in others.values())
            names = [other for other, _ in wider]
            notes.append(
                f"{name!r} is tested beside {listed(list(map(repr, names)))}, so the test is of "
                f"its effect at the baseline only: where {listed(list(where))}. For any effect "
                f"of it, test {' + '.join([name, *names])!r}."
            )
    return notes


def _extends(product: tuple[Expression, ...], own: set[str]) -> bool:
    """Tell whether `product` is the term `own` times something, as x:z and I(x ** 2) are of x."""
    if own < {each.name for each in product}:
        return True
    operators = {"*", "+", "-"}.intersection(product[0].code)
    return (
        len(own) == len(product) == 1
        and operators == {"*"}
        and own <= _columns(product[0])
        and (len(product[0].variables) > 1 or "**" in product[0].code)
    )


def _columns(expression: Expression) -> set[str]:
    return {each.column for each in expression.variables.values() if each.use == "numbers"}


def _baseline(design: Design, other: Expression, own: set[str]) -> str:
    """Say in words where the baseline of `other` lies, as in "z is 0"."""
    levels = design.coding.model.levels.get(other.name)
    if levels is None:
        inside = own <= _columns(other)
        return f"{listed(sorted(_columns(other) - own or own)) if inside else other.name} is 0"
    coded = [name for name in design.names if f"{other.name}[" in name]
    absent = [level for level in levels if not any(f"[T.{level}]" in name for name in coded)]
    if len(absent) == 1:
        return f"{other.name} is {absent[0]!r}"
    return f"the contrasts of {other.name} are 0"


def rank_notes(design: Design, tested: Hypothesis, reduced: ScaledSummaries) -> list[str]:
    """Note how many groups cannot test the whole hypothesis, and why."""
    rank, size = reduced.summaries.rank, len(tested.value)
    short = (rank < size) & (reduced.rows > 0)
    if not short.any():
        return []
    rows = np.flatnonzero(short[design.codes])
    codes = design.codes[rows]

    def constant(values: np.ndarray) -> np.ndarray:
        value = constant_values(codes, values, len(rank))
        return short & (~np.isnan(value) if INTERCEPT in design.names else value == 0)

    involved, causes = np.asarray(tested.matrix.any(0)), {}
    for term, columns in design.terms.items():
        own = [column for column in columns if involved[column] and term != INTERCEPT]
        for column in own:
            causes[f"{design.names[column]!r} is constant"] = constant(design.matrix[rows, column])
        whole_factor = term in design.coding.model.levels and len(own) == len(columns) > 1
        if whole_factor and "[T." in design.names[own[0]]:
            at_baseline = ~design.matrix[np.ix_(rows, np.array(own))].any(1)
            lacking = np.bincount(codes, at_baseline, len(rank)) == 0
            causes[f"{term!r} lacks its baseline level"] = short & lacking
    unexplained = short & ~np.any([np.zeros_like(short), *causes.values()], axis=0)
    rounded = "" if design.nudged is None else " to within their rounding"
    causes[f"the rows are too few or the columns collinear{rounded}"] = unexplained
    found = sorted(causes.items(), key=lambda cause: -cause[1].sum())
    reasons = [f"{cause} in {groups.sum():,}" for cause, groups in found if groups.any()]
    none, partly = int((short & (rank == 0)).sum()), int((short & (rank > 0)).sum())
    counts = {
        f"There is nothing to test in {counted(none, 'group')}.": none,
        f"Less than the whole hypothesis is tested in {counted(partly, 'group')}, where df_test "
        f"is below {size}.": partly,
    }
    sentences = [sentence for sentence, count in counts.items() if count]
    return [" ".join([*sentences, f"Of these, {listed(reasons)}."])]


def draws_notes(options: TestOptions, tests: int) -> list[str]:
    """Note if the draws are too few for a single group to survive the adjustment."""
    draws, adjust, alpha = options.draws, options.adjust, options.alpha
    if options.method == "auto" or adjust == "e-bh" or not tests:
        return []
    least = 1e-30
    others = np.linspace(1, 0, tests, endpoint=False)[:-1]  # They are as the null would give.
    factor = adjust_pvalues(np.append([least], others), adjust)[0] / least
    needed = math.ceil(factor / alpha - 1e-6) - 1
    if draws >= needed:
        return []
    together = ", unless other groups reach it too" if adjust in ("bh", "storey", "by") else ""
    return [
        f"With {draws:,} draws no FAB p-value is below {1 / (1 + draws):.2g}, which "
        f"cannot survive the {ADJUSTMENTS[adjust].title} adjustment of {counted(tests, 'test')} at "
        f"level {alpha:g}{together}. It would take at least {needed:,} draws (--draws {needed})."
    ]
