"""Test a table's groups under their priors, and compute further numbers on demand."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fabjax.analysis import caveats
from fabjax.analysis.fitted_model import FittedModel
from fabjax.analysis.moderating import BorrowedVariance, borrow
from fabjax.analysis.prior_sources import GIVEN, TablePriors
from fabjax.analysis.pvalues import (
    Method,
    f_statistics,
    find_intervals,
    pvalues_at,
    single_estimates,
    table_pvalues,
)
from fabjax.analysis.questions import SummarisedTable
from fabjax.analysis.shared_noise import SharedNoise
from fabjax.analysis.shrinkage import least_squares, membership, shrunken
from fabjax.analysis.statuses import add_status
from fabjax.core.checks import check_numbers
from fabjax.core.priors.normal import Prior, inflated, mapped, shifted
from fabjax.core.procedure import Status
from fabjax.core.summaries import Summaries
from fabjax.design.grouping import find_group
from fabjax.design.reduction import ScaledSummaries, in_data_units
from fabjax.errors import InputError
from fabjax.multigroup.multiplicity import adjust_pvalues
from fabjax.multigroup.options import TestOptions
from fabjax.runtime.batches import Runner
from fabjax.type_hints import Numbers, OrAsDocumented

FIT_ERROR = 1e-6
"""The relative error in a p-value that comes from the stopping rule of its prior's fit."""


def run_table(
    source: SummarisedTable,
    origin: TablePriors,
    lenders: BorrowedVariance | str | int,
    options: TestOptions,
    runner: Runner,
) -> TestedTable:
    """Test every group. Moderated groups borrow from `lenders`: a saved fit, or else a holdout."""
    if options.moderate:
        origin = origin.moderated(borrow(source.reduced, lenders))
    if options.variance_inflation != 1:
        origin = origin.with_priors(inflated(origin.groups.priors, options.variance_inflation))
    if reason := source.dependence.against_fab(origin.is_earlier, options.moderate):
        origin = origin.withhold(reason)
    table = _table(source, origin, options, runner)
    notes = _notes(source, origin, options, table)
    return TestedTable(table, origin.model, origin.holdout, notes, source, origin, options)


def _table(
    source: SummarisedTable, origin: TablePriors, options: TestOptions, runner: Runner
) -> pd.DataFrame:
    summaries, priors = origin.groups.summaries, origin.groups.priors
    if callable(options.statistic):  # The user's function works in the data's units.
        summaries = summaries._replace(factor=source.reduced.summaries.factor)
        priors = mapped(priors, origin.axes)
    tested = summaries._replace(rank=np.where(source.constant, 0, summaries.rank))
    found: Any = table_pvalues(source.rows, tested, priors, Method.of(options), runner)

    df = summaries.n - summaries.rank.astype(np.int64)
    by_our_fit = options.method == "auto" and origin.holdout != GIVEN and not origin.learner
    fit_error = FIT_ERROR * (by_our_fit & (found.status != Status.NO_PRIOR))
    p_f, p_fab = np.where(source.perfect, np.nan, [found.p_f, found.p_fab])
    status = _statuses(source, origin, found, callable(options.statistic))
    columns = {
        "group": source.design.labels,
        "n": source.reduced.rows,
        "df_test": summaries.rank.astype(np.int64),
        "df_resid": df if summaries.known is None else np.where(df > 0, np.inf, 0),
        "f_statistic": f_statistics(tested),
        "p_f": found.p_f,
        "log_lr": found.log_lr,
        "p_fab": found.p_fab,
        "p_fab_error": found.p_fab_error + fit_error * found.p_fab,
        "p_f_adj": adjust_pvalues(p_f, options.adjust),
        "p_fab_adj": adjust_pvalues(p_fab, options.adjust, found.log_lr),
        "status": status,
    }
    null, unit = source.question.hypothesis.value, origin.axes[0, 0]
    if len(null) == 1:
        columns["estimate"] = single_estimates(origin.groups)[0] * unit + null
    if options.intervals:
        fab, usual, has_gap = find_intervals(origin.groups, options)
        for name, ends in (("ci", fab), ("t", usual)):
            ends = np.where(source.constant, np.nan, ends * (unit or 1.0) + null)
            columns[f"{name}_low"], columns[f"{name}_high"] = np.sort(ends, axis=0)
        add_status(status, has_gap, "the accepted set has a gap: the interval is its hull")
    return pd.DataFrame(columns)


def _statuses(
    source: SummarisedTable, origin: TablePriors, found: Any, own_statistic: bool
) -> np.ndarray:
    status = source.statuses.copy()
    add_status(status, own_statistic & (found.status == Status.NOT_FINITE), "your statistic is NaN")
    if origin.borrowing:
        refusals = origin.borrowing.refusals
        add_status(status, (refusals != "") & ~np.isnan(found.p_fab), refusals)
    no_prior = found.status == Status.NO_PRIOR
    add_status(status, no_prior, origin.reasons)
    status[no_prior & ~np.isnan(found.p_f)] += f": {source.question.usual_test}-test used"
    add_status(status, np.array(source.dependence.doubled, int), "every row is repeated")
    return status


def _notes(
    source: SummarisedTable, origin: TablePriors, options: TestOptions, table: pd.DataFrame
) -> tuple[str, ...]:
    warnings = source.dependence.result_warnings(origin.is_earlier, options.moderate)
    notes = [*warnings, *source.notes, *origin.notes]
    if options.method == "permutation" and np.ptp(source.rows.nuisance, axis=0).any():
        notes.append(
            "With nuisance terms other than a constant, the null model's residuals "
            "are permuted, and the level is approximate."
        )
    notes += caveats.rank_notes(source.design, source.question.hypothesis, source.reduced)
    family = int(table["p_fab_adj"].count())
    notes += caveats.draws_notes(options, family)
    return tuple(dict.fromkeys(notes))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TestedTable:
    """The numbers of a `MultigroupResult`, which documents them and adds the summary and plots."""

    table: pd.DataFrame
    model: FittedModel | None
    holdout: str | int
    notes: tuple[str, ...]
    _source: SummarisedTable
    _origin: TablePriors
    _options: TestOptions

    @property
    def prior(self) -> Prior | OrAsDocumented:
        """The prior of A beta that was fitted to all groups, or the one that was given."""
        return self.model.prior if self.model else self._origin.given

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows dropped, by reason."""
        return dict(self._source.design.dropped)

    @property
    def shared_noise(self) -> SharedNoise | None:
        """The finding that the groups' errors are correlated, or None."""
        return self._source.dependence.noise

    @property
    def _warnings(self) -> list[str]:
        """The first of the notes, which open the summary."""
        dependence = self._source.dependence
        return dependence.result_warnings(self._origin.is_earlier, self._options.moderate)

    @property
    def _perfect(self) -> np.ndarray:
        """The rows of `table` that are perfect fits, in whatever order the user has put them."""
        return self.table["group"].isin(self._source.design.labels[self._source.perfect]).to_numpy()

    @functools.cached_property
    def priors(self) -> Prior | OrAsDocumented:
        """Each group's held-out prior, before any hedge. It is NaN where there is none."""
        priors = mapped(self._origin.groups.priors, self._origin.axes)
        return shifted(priors, self._source.question.hypothesis.value)

    @property
    def _reduced(self) -> ScaledSummaries:
        """The summaries that were tested, with any borrowed variance, in the data's axes."""
        reduced, borrowing = self._source.reduced, self._origin.borrowing
        return reduced._replace(summaries=borrowing.summaries) if borrowing else reduced

    def _refuse_own_statistic(self, method: str) -> None:
        if callable(self._options.statistic):
            raise InputError(f"{method} needs one of fabjax's tests, and not your own statistic.")

    @functools.cached_property
    def summaries(self) -> Summaries[NDArray[Any]]:
        """The summaries of A beta - v, in the data's units and in the table's order."""
        reduced = self._reduced
        return jax.tree.map(np.array, in_data_units(reduced.summaries, reduced.scale))

    @functools.cached_property
    def estimates(self) -> pd.DataFrame:
        """The least-squares and shrunken estimates, with a row for each group and coefficient."""
        tested, labels = self._source.question.hypothesis, self._source.design.labels
        estimate, standard_error = least_squares(self._reduced)
        centres, errors = shrunken(self._source, self._origin)
        return pd.DataFrame(
            {
                "group": np.repeat(labels, len(tested.labels)),
                "coefficient": np.tile(tested.labels, len(labels)),
                "estimate": (estimate + tested.value).ravel(),
                "standard_error": standard_error.ravel(),
                "shrunken": (centres + tested.value).ravel(),
                "shrunken_error": errors.ravel(),
            }
        )

    @functools.cached_property
    def membership(self) -> pd.DataFrame | OrAsDocumented:
        """Each group's likeliest `component`, and a column for the probability of each.

        It is None unless `model` is a mixture. It describes the groups, and is not held out.
        """
        if self.model is None or self.model.null_share is None:
            return None
        return membership(self._source, self.model)

    def pvalue_at(self, group: object, values: Numbers) -> NDArray[np.float64] | OrAsDocumented:
        """Give one group's FAB p-value for A beta = value, at each value. The method is "auto".

        Args:
            group: The label of that group.
            values: Of shape (...) for one tested coefficient, and (..., p) for several.

        Returns:
            A NumPy array of shape (...), or a number for a single value.

        >>> data, formula = fabjax.load_hsb(), "math ~ ses + minority + sex"
        >>> result = fabjax.multigroup_test(formula, data, "school", "minority + sex")
        >>> result.pvalue_at(1224, [[0, 0], [-3, 1]]).round(2).tolist()
        [0.01, 0.34]
        """
        self._refuse_own_statistic("pvalue_at")
        axes, tested = self._origin.axes, self._source.question.hypothesis
        position = find_group(self._source.design.labels, group)
        values = np.asarray(check_numbers("values", values), float)
        values = values[..., None] if len(axes) == 1 else values
        if values.shape[-1:] != (len(axes),) or not values.size:
            raise InputError(
                f"values has shape {values.shape}, but needs a last axis for the {len(axes)} "
                f"tested coefficients: {', '.join(tested.labels)}."
            )
        sizes = np.abs(axes).max(1) + ~axes.any(1)
        inverse = np.linalg.pinv(axes / sizes[:, None], rcond=1e-15) / sizes
        shifts = (values - tested.value).reshape(-1, len(axes)) @ inverse.T
        p = pvalues_at(self._origin.groups, self._options, position, shifts)
        return np.where(self._source.constant[position], np.nan, p).reshape(values.shape[:-1])[()]
