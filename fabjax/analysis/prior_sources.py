"""Get a table's priors from its other groups, a saved model or the user."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np

from fabjax.analysis import fitting
from fabjax.analysis.dependence import is_model_warning
from fabjax.analysis.fitted_model import FittedModel, describe, fewer_notes, priors_for
from fabjax.analysis.moderating import Borrowing
from fabjax.analysis.outliers import wild_response_notes
from fabjax.analysis.pvalues import GroupsWithPriors
from fabjax.analysis.questions import SummarisedTable
from fabjax.analysis.statuses import UNUSABLE_PRIOR, fallback_reasons
from fabjax.config import refuse_forked_child
from fabjax.core.priors.checks import check_prior
from fabjax.core.priors.normal import AnyPrior, shifted
from fabjax.design.formulas import INTERCEPT
from fabjax.design.reduction import in_data_units
from fabjax.errors import InputError
from fabjax.multigroup.holdout import (
    choose_holdout,
    fit_whole,
    fold_count,
    folds_for,
    hold_out,
    one_fold,
)
from fabjax.multigroup.learning import Learner, learned_priors, name_of
from fabjax.multigroup.options import Estimation
from fabjax.multigroup.whitening import LARGEST_RESPONSE, in_whitened, too_large
from fabjax.runtime.batches import Runner
from fabjax.tree_utils import all_finite, choose, is_concrete

GIVEN, SAVED = "given prior", "saved model"


class TablePriors(NamedTuple):
    """A table's priors, and where they came from."""

    groups: GroupsWithPriors
    axes: np.ndarray
    """In the data's units, theta is axes @ the theta of `groups`."""
    reasons: np.ndarray
    """For each group, the reason to report if it has no prior."""
    holdout: str | int
    notes: list[str]
    model: FittedModel | None = None
    estimation: Estimation | None = None
    """How the priors were fitted, if they were fitted to this table."""
    given: AnyPrior | None = None
    spoilt: bool = False
    """Whether a few responses dominate the fit, and are to blame for the groups that FAB misses."""
    null_shares: np.ndarray | None = None
    """Those of a fitted mixture, whose priors leave out the null groups."""
    learner: str | None = None
    """The name of the user's function, if that made the priors."""
    borrowing: Borrowing | None = None
    withheld: bool = False

    @property
    def is_earlier(self) -> bool:
        """Whether the priors were made before this table was seen."""
        return self.holdout in (GIVEN, SAVED)

    def with_priors(self, priors: AnyPrior) -> Self:
        return self._replace(groups=self.groups._replace(priors=priors))

    def withhold(self, reason: str) -> Self:
        """Take every group's prior away, so that it gets the F-test for this reason."""
        priors = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), self.groups.priors)
        reasons = np.full(len(self.reasons), reason, object)
        return self.with_priors(priors)._replace(reasons=reasons, withheld=True)

    def moderated(self, borrowing: Borrowing) -> Self:
        """Moderate the summaries. The priors were fitted before that, and do not change."""
        summaries = borrowing.summaries._replace(factor=self.groups.summaries.factor)
        groups, model = self.groups._replace(summaries=summaries), self.model
        if model and self.holdout != SAVED:
            model = dataclasses.replace(model, moderation=borrowing.whole)
        return self._replace(groups=groups, model=model, borrowing=borrowing)


def fitted_priors(
    table: SummarisedTable, how: Estimation, holdout: str | int, runner: Runner
) -> TablePriors:
    """Fit each group's prior with its fold held out, and the linking model to all groups."""
    reduced = table.reduced
    data = fitting.linking_data(table.design, reduced)
    count, size = len(data.linked), len(data.axes)
    holdout = choose_holdout(holdout, count, size, warm=not how.mixed)
    fitting.check_enough_groups(data.groups, how.estimator, held_out=int(holdout != "none"))
    fitter = fitting.table_fitter(data.groups, how, runner)
    if table.dependence.against_fab():  # No prior will be used, so the one fold is empty.
        folds = one_fold(np.zeros(count, bool))
    else:
        folds = folds_for(holdout, count, warm=how.uses_start(size))
    held, whole = hold_out(data, folds, fitter), fit_whole(data.groups, fitter)

    spoilers = fitting.spoiler_notes(table, data, how)
    model = describe(table, data, whole, how, spoilers) if whole.usable else None
    notes = [note for note in (model.notes if model else spoilers) if not is_model_warning(note)]
    fitted = held.fits.maximum.parameters
    if how.mixed:
        notes += fewer_notes(how.components, fitted.weights[held.usable], "The prior of {} has")
        notes += wild_response_notes(table.design)
    if stopped := int((held.usable & ~held.fits.maximum.converged).sum()):
        notes.append(
            f"The priors of {stopped:,} groups come from fits that did not converge. Their "
            "p-values are valid, but may lose power."
        )
    if too_large(in_data_units(reduced.summaries, reduced.scale)).any():
        largest = LARGEST_RESPONSE["float64"]
        notes.append(f"Groups with responses above {largest:.0e} lend nothing to the priors.")
    groups = GroupsWithPriors(in_whitened(reduced.summaries, data), reduced.scale, held.priors)
    reasons = fallback_reasons(data.linked, held.fits.enough, held.determined)
    return TablePriors(
        groups, data.axes, reasons, holdout, notes, model, how, spoilt=bool(spoilers),
        null_shares=fitted.null_share if how.mixed else None,
    )  # fmt: skip


def _unwhitened(table: SummarisedTable, priors: AnyPrior) -> tuple[GroupsWithPriors, np.ndarray]:
    """Pair the groups with priors in the data's units, and give the identity as their axes."""
    summaries, scale = table.reduced.summaries, table.reduced.scale
    priors = choose(all_finite(priors, 1), priors, np.nan)
    return GroupsWithPriors(summaries, scale, priors), np.eye(summaries.effects.shape[1])


def saved_priors(table: SummarisedTable, model: FittedModel) -> TablePriors:
    design = table.design
    said = {*table.notes, *table.dependence.row_warnings()}
    if table.dependence.noise:
        said.update(filter(is_model_warning, model.notes))
    notes = [f"When the model was fitted: {note}" for note in model.notes if note not in said]
    notes += wild_response_notes(design)
    if design.group and (again := len(set(model.groups) & set(map(str, design.labels.tolist())))):
        notes.append(
            f"{again:,} of these labels were in the table that the model was fitted to. "
            "If their responses were too, their level is not exact."
        )
    reasons = fallback_reasons(all_finite(design.covariates, 1), True)
    shares = None if model.null_share is None else np.full(len(reasons), model.null_share)
    groups, axes = _unwhitened(table, priors_for(model, table))
    return TablePriors(groups, axes, reasons, SAVED, notes, model, null_shares=shares)


def priors_by(table: SummarisedTable, learn: Learner, holdout: str | int) -> TablePriors:
    """Get each group's prior from the user's function, which sees the groups outside its fold."""
    design, summaries = table.design, in_data_units(table.reduced.summaries, table.reduced.scale)
    covariates = design.covariates[:, [name != INTERCEPT for name in design.covariate_names]]
    holdout = choose_holdout(holdout, len(covariates), summaries.effects.shape[1], warm=False)
    refuse_forked_child()
    with jax.enable_x64(True):
        priors = learned_priors(learn, summaries, covariates, fold_count(holdout, len(covariates)))
    groups, axes = _unwhitened(table, jax.tree.map(np.asarray, priors))
    linked, notes = all_finite(covariates, 1), wild_response_notes(design)
    reasons = np.where(groups.usable, UNUSABLE_PRIOR, fallback_reasons(linked, False))
    return TablePriors(groups, axes, reasons, holdout, notes, learner=name_of(learn))


def given_priors(table: SummarisedTable, prior: AnyPrior) -> TablePriors:
    """Check and use the user's prior of A beta, which is one for all groups or one for each."""
    if not is_concrete(prior):
        raise InputError("A table cannot be tested under jit, vmap or grad. Use group_pvalues.")
    tested, count = table.question.hypothesis, table.rows.groups
    because = f"the hypothesis tests {len(tested.labels)}: {', '.join(tested.labels)}"
    priors = check_prior(prior, len(tested.labels), (count,), because)
    priors = shifted(jax.tree.map(lambda leaf: np.asarray(leaf, float), priors), -tested.value)
    reasons, notes = np.full(count, UNUSABLE_PRIOR, object), wild_response_notes(table.design)
    groups, axes = _unwhitened(table, priors)
    return TablePriors(groups, axes, reasons, GIVEN, notes, given=prior)
