"""The distribution of a plan's effects: fitted to the pilot, or given."""

from typing import Any

import jax
import numpy as np

from fabjax.analysis.fitted_model import FittedModel, priors_for
from fabjax.analysis.fitting import NOTHING_TO_FIT, fit_table, linking_data
from fabjax.analysis.outliers import find_dominance, response_notes
from fabjax.analysis.questions import SummarisedTable
from fabjax.core.priors.checks import check_prior
from fabjax.core.priors.normal import AnyPrior, mapped, shifted
from fabjax.errors import InputError
from fabjax.messages import counted, listed
from fabjax.multigroup.options import Estimation
from fabjax.tree_utils import choose


def _without_wild_groups(table: SummarisedTable) -> tuple[SummarisedTable, list[str]]:
    """Blank the groups that would dominate the fit, by their residuals or their coefficients."""
    notes = []
    for _ in range(2):  # A wild variance hides a wild coefficient.
        found = find_dominance(linking_data(table.design, table.reduced).groups, Estimation())
        if len(found.groups):
            (note,) = response_notes(table.design, table.rows, found, remedies=False)
            notes.append(f"{note} The plan leaves such groups out of its fit.")
            tame = ~np.isin(np.arange(table.rows.groups), found.groups)
            summaries = choose(tame, table.reduced.summaries, 0)
            table = table._replace(reduced=table.reduced._replace(summaries=summaries))
    return table, notes


def _prior_of(model: FittedModel, table: SummarisedTable) -> tuple[AnyPrior, list[str]]:
    """Give a model's prior, with its coefficients in the order of the pilot's hypothesis."""
    theirs, ours = model._question, table.question
    known, wanted = theirs.hypothesis.labels, ours.hypothesis.labels
    if sorted(known) != sorted(wanted):
        raise InputError(
            f"The model is of the coefficients {listed(known)}, and this plan tests "
            f"{listed(wanted)}. Give the hypothesis that the model was fitted for."
        )
    responses = {each.formula.partition("~")[0].replace(" ", "") for each in (theirs, ours)}
    for option in ("weights", "cluster"):
        if (getattr(theirs, option) is None) != (getattr(ours, option) is None):
            raise InputError(
                f"Only one of the model and this plan has {option}, so the model's error variance "
                f"is not that of the plan's rows. Give {option} to both, or to neither."
            )
    notes = [f"The model's own fit had this note. {note}" for note in model.notes]
    if len(responses) > 1 or sorted(theirs.names) != sorted(ours.names):
        notes.append(
            f"The model was fitted to {theirs.formula}, and this plan is for {ours.formula}. Its "
            "effects and its error variance are taken as they are."
        )
    return mapped(model.prior, np.eye(len(known))[[*map(known.index, wanted)]]), notes


def effects_for(
    table: SummarisedTable, how: Estimation, given: Any
) -> tuple[AnyPrior, float, list[str]]:
    """Give each pilot group's prior of theta = A beta - v, the share of null groups, and notes.

    The linking model is fitted to the pilot, unless a prior or a model is `given`.
    """
    if not (ranks := table.reduced.summaries.rank).any():
        raise InputError(NOTHING_TO_FIT)
    notes = [*table.dependence.row_warnings(), *table.notes]
    if untestable := int(((ranks == 0) & (table.reduced.rows > 0)).sum()):
        notes.append(
            f"There is nothing to test in {counted(untestable, 'group')} of the pilot, and the "
            "groups that are like them count against the power."
        )
    if given is None:
        # A mixture sets wild groups apart by itself.
        tame, left_out = (table, []) if how.mixed else _without_wild_groups(table)
        model = fit_table(tame, how)
        notes += left_out + [note for note in model.notes if not left_out or "--na" not in note]
        return priors_for(model, table), model.null_share or 0.0, notes
    tested, null_share = table.question.hypothesis, 0.0
    if isinstance(given, FittedModel):
        null_share, (given, more) = given.null_share or 0.0, _prior_of(given, table)
        notes += more
    size = len(tested.labels)
    one = check_prior(
        given, size, because=f"the hypothesis tests {size}: {', '.join(tested.labels)}"
    )
    priors = jax.tree.map(
        lambda leaf: np.asarray(leaf, float), check_prior(one, size, (len(ranks),))
    )
    return shifted(priors, -tested.value), null_share, notes
