"""A question, and the summaries of a table to which it is put."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from fabjax.analysis.caveats import design_notes, interaction_notes
from fabjax.analysis.options import check_width
from fabjax.design.build import Coding, Design, build_design
from fabjax.design.grouping import Group
from fabjax.design.hypothesis import Hypothesis, parse_hypothesis
from fabjax.design.reduction import GroupedRows, ScaledSummaries, reduce_groups
from fabjax.design.splitting import grouped_rows
from fabjax.errors import InputError


class Question(NamedTuple):
    """What is asked of a table, in a form that can be asked of another."""

    formula: str
    group: tuple[str, ...]
    hypothesis: Hypothesis
    names: tuple[str, ...]
    linking: str | None
    weights: str | None
    coding: Coding


class SummarisedTable(NamedTuple):
    question: Question
    design: Design
    rows: GroupedRows
    reduced: ScaledSummaries
    notes: list[str]
    """On the table and the question, whatever is then fitted or tested."""


def _summarised(question: Question, design: Design, notes: Sequence[str] = ()) -> SummarisedTable:
    tested = question.hypothesis
    rows = grouped_rows(design, tested.matrix, tested.value)
    notes = [*design_notes(design), *notes, *interaction_notes(design, tested)]
    return SummarisedTable(question, design, rows, reduce_groups(rows), notes)


def pose(
    formula: str, data: Any, group: Group, hypothesis: Any, linking: str | None, weights: str | None
) -> SummarisedTable:
    design = build_design(formula, data, group, weights=weights, linking=linking)
    notes: list[str] = []
    parsed = parse_hypothesis(hypothesis, design.names, design.terms, notes)
    check_width(len(parsed.value), design.date_notes)
    question = Question(
        formula, design.group, parsed, design.names, linking, weights, design.coding
    )
    return _summarised(question, design, notes)


def pose_again(
    asked: Question, covariates: list[str], data: Any, group: Group | None
) -> SummarisedTable:
    """Of another table, which must give the same coefficients and covariates."""
    design = build_design(
        asked.formula, data, group or asked.group,
        weights=asked.weights, linking=asked.linking, like=asked.coding,
    )  # fmt: skip
    if design.names != asked.names or list(design.covariate_names) != covariates:
        raise InputError(
            f"The table gives the coefficients {', '.join(design.names)}, but the linking model "
            f"was fitted with {', '.join(asked.names)}."
        )
    return _summarised(asked._replace(group=design.group), design)
