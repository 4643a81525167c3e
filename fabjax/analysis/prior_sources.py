"""Where a table's priors come from: its other groups, a saved model, or the user."""

from typing import Any, NamedTuple

import jax
import numpy as np

from fabjax.analysis import fitting
from fabjax.analysis.fitted_model import FittedModel, describe, fewer_notes, priors_for
from fabjax.analysis.noise_warnings import is_model_warning
from fabjax.analysis.outliers import wild_response_notes
from fabjax.analysis.questions import SummarisedTable
from fabjax.analysis.statuses import UNUSABLE_PRIOR, fallback_reasons
from fabjax.config import refuse_forked_child
from fabjax.core.checks import is_concrete
from fabjax.core.priors.checks import check_prior
from fabjax.core.priors.normal import AnyPrior, shifted
from fabjax.core.summaries import Summaries
from fabjax.design.formulas import INTERCEPT
from fabjax.design.reduction import in_data_units
from fabjax.errors import InputError
from fabjax.multigroup.estimators import Estimation
from fabjax.multigroup.holdout import choose_holdout, fit_whole, fold_count, folds_for, hold_out
from fabjax.multigroup.learning import Learner, learned_priors, name_of
from fabjax.multigroup.whitening import LARGEST_RESPONSE, in_whitened, too_large
from fabjax.runtime.batches import Runner
from fabjax.tree_utils import all_finite, choose

GIVEN, SAVED = "given prior", "saved model"


class GroupsWithPriors(NamedTuple):
    """Stacked, and in the same coordinates."""

    summaries: Summaries
    """Of y / scale."""
    scale: np.ndarray
    priors: AnyPrior
    """NaN where there is none."""

    @property
    def usable(self) -> np.ndarray:
        return all_finite(self.priors, 1)


class TablePriors(NamedTuple):
    groups: GroupsWithPriors
    axes: np.ndarray
    """theta = axes @ the theta of `groups`."""
    reasons: np.ndarray
    """Why each group would have no prior."""
    holdout: str | int
    notes: list[str]
    model: FittedModel | None = None
    estimation: Estimation | None = None
    """If they were fitted to this table."""
    given: AnyPrior | None = None
    spoilt: bool = False
    """Whether a few responses dominate the fit, so that no group that FAB misses is to blame."""
    null_shares: np.ndarray | None = None
    """Of a fitted mixture, whose priors leave out the null groups."""
    learner: str | None = None
    """The name of the user's function, if that made the priors."""

    @property
    def is_earlier(self) -> bool:
        """Whether the priors were made before this table was seen."""
        return self.holdout in (GIVEN, SAVED)


def fitted_priors(
    table: SummarisedTable, how: Estimation, holdout: str | int, runner: Runner
) -> TablePriors:
    reduced = table.reduced
    data = fitting.linking_data(table.design, reduced)
    holdout = choose_holdout(holdout, len(data.linked), len(data.axes), warm=not how.mixed)
    fitting.check_enough_groups(data.groups, how.estimator, held_out=int(holdout != "none"))
    fitter = fitting.table_fitter(data.groups, how, runner)
    held = hold_out(data, folds_for(holdout, len(data.linked), warm=not how.mixed), fitter)
    whole = fit_whole(data.groups, fitter)
    spoilers = fitting.spoiler_notes(table, data, how)
    model = describe(table, data, whole, how, spoilers) if whole.usable else None
    notes = [n for n in (model.notes if model else spoilers) if not is_model_warning(n)]
    fitted = held.fits.maximum.parameters
    if how.mixed:
        notes += fewer_notes(how.components, fitted.weights[held.usable], "The prior of {} has")
        notes += wild_response_notes(table.design)
    if stopped := int((held.usable & ~held.fits.maximum.converged).sum()):
        notes.append(
            f"The priors of {stopped:,} groups come from fits that did not converge."
            + ("" if table.shared_noise else " Their p-values are valid, but may lose power.")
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


def _beside(table: SummarisedTable, priors: AnyPrior) -> tuple[GroupsWithPriors, np.ndarray]:
    summaries, scale, *_ = table.reduced
    priors = choose(all_finite(priors, 1), priors, np.nan)
    return GroupsWithPriors(summaries, scale, priors), np.eye(summaries.effects.shape[1])


def saved_priors(table: SummarisedTable, model: FittedModel) -> TablePriors:
    design = table.design
    said = [
        n for n in model.notes if n in table.notes or (table.shared_noise and is_model_warning(n))
    ]
    notes = [f"When the model was fitted: {n}" for n in model.notes if n not in said]
    notes += wild_response_notes(design)
    if design.group and (again := len(set(model.groups) & set(map(str, design.labels.tolist())))):
        notes.append(
            f"{again:,} of these labels were in the table that the model was fitted to. "
            "If their responses were too, their level is not exact."
        )
    reasons = fallback_reasons(all_finite(design.covariates, 1), True)
    shares = None if model.null_share is None else np.full(len(reasons), model.null_share)
    found = _beside(table, priors_for(model, table))
    return TablePriors(*found, reasons, SAVED, notes, model, null_shares=shares)


def priors_by(table: SummarisedTable, learn: Learner, holdout: str | int) -> TablePriors:
    design, summaries = table.design, in_data_units(*table.reduced[:2])
    covariates = design.covariates[:, [name != INTERCEPT for name in design.covariate_names]]
    holdout = choose_holdout(holdout, len(covariates), summaries.effects.shape[1], warm=False)
    refuse_forked_child()
    with jax.enable_x64(True):
        priors = learned_priors(learn, summaries, covariates, fold_count(holdout, len(covariates)))
    found = _beside(table, jax.tree.map(np.asarray, priors))
    linked, notes = all_finite(covariates, 1), wild_response_notes(design)
    reasons = np.where(found[0].usable, UNUSABLE_PRIOR, fallback_reasons(linked, False))
    return TablePriors(*found, reasons, holdout, notes, learner=name_of(learn))


def given_priors(table: SummarisedTable, prior: Any) -> TablePriors:
    """`prior` describes A beta, in all groups or in each."""
    if not is_concrete(prior):
        raise InputError("A table cannot be tested under jit, vmap or grad. Use group_pvalues.")
    tested, count = table.question.hypothesis, table.rows.groups
    because = f"the hypothesis tests {len(tested.labels)}: {', '.join(tested.labels)}"
    priors = check_prior(prior, len(tested.labels), (count,), because)
    priors = shifted(jax.tree.map(lambda leaf: np.asarray(leaf, float), priors), -tested.value)
    reasons, notes = np.full(count, UNUSABLE_PRIOR, object), wild_response_notes(table.design)
    return TablePriors(*_beside(table, priors), reasons, GIVEN, notes, given=prior)
