"""This module holds a table's results, and computes further numbers from them on demand."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fabjax.analysis.fitted_model import FittedModel
from fabjax.analysis.intervals import log_pvalues_at
from fabjax.analysis.options import TableOptions
from fabjax.analysis.prior_sources import TablePriors
from fabjax.analysis.questions import SummarisedTable
from fabjax.analysis.shared_noise import SharedNoise
from fabjax.analysis.shrinkage import least_squares, membership, shrunken
from fabjax.core.checks import check_numbers
from fabjax.core.priors.normal import Prior, mapped, shifted
from fabjax.core.summaries import Summaries
from fabjax.design.grouping import find_group
from fabjax.design.reduction import ScaledSummaries, in_data_units
from fabjax.errors import InputError
from fabjax.runtime.batches import Runner
from fabjax.type_hints import Numbers, OrAsDocumented


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TestedTable:
    """This holds the numbers of a `MultigroupResult`, which adds the summary and the plots."""

    table: pd.DataFrame
    """This has one row for every group, sorted by label."""
    model: FittedModel | None
    """This is fitted to all groups, or None if they are too few or the priors are the user's."""
    holdout: str | int
    """This is "loo", the number of folds, "none", "saved model" or "given prior"."""
    notes: tuple[str, ...]
    _source: SummarisedTable
    _origin: TablePriors
    _options: TableOptions
    _runner: Runner

    @property
    def prior(self) -> Prior | OrAsDocumented:
        """Give the prior of A beta that was fitted to all groups, or the one that was given."""
        return self.model.prior if self.model else self._origin.given

    @property
    def dropped(self) -> dict[str, int]:
        """Give the number of rows dropped, by reason."""
        return dict(self._source.design.dropped)

    @property
    def shared_noise(self) -> SharedNoise | None:
        """Give the finding that the groups' errors are correlated, or None."""
        return self._source.dependence.noise

    @property
    def _warnings(self) -> list[str]:
        """Give the first of the notes, which open the summary."""
        dependence = self._source.dependence
        return dependence.result_warnings(self._origin.is_earlier, self._options.moderate)

    @functools.cached_property
    def priors(self) -> Prior | OrAsDocumented:
        """Give each group's held-out prior, before any hedge. It is NaN where there is none."""
        priors = mapped(self._origin.groups.priors, self._origin.axes)
        return shifted(priors, self._source.question.hypothesis.value)

    @property
    def _reduced(self) -> ScaledSummaries:
        """Give the summaries that were tested, with any borrowed variance, in the data's axes."""
        reduced, borrowing = self._source.reduced, self._origin.borrowing
        return reduced._replace(summaries=borrowing.summaries) if borrowing else reduced

    def _refuse_own_statistic(self, method: str) -> None:
        if callable(self._options.method.statistic):
            raise InputError(f"{method} needs one of fabjax's tests, and not your own statistic.")

    @functools.cached_property
    def summaries(self) -> Summaries[NDArray[Any]]:
        """Give the summaries of theta = A beta - v, for use with `group_pvalues`.

        They are in the data's units and in the table's order.
        """
        reduced = self._reduced
        return jax.tree.map(np.array, in_data_units(reduced.summaries, reduced.scale))

    @functools.cached_property
    def estimates(self) -> pd.DataFrame:
        """Give the least-squares and shrunken estimates, a row for each group and coefficient."""
        tested, labels = self._source.question.hypothesis, self._source.design.labels
        estimate, standard_error = least_squares(self._reduced)
        centres, errors = shrunken(self._source, self._origin, self._runner)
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
        """Give each group's likeliest `component`, and a column for the probability of each.

        This is None unless `model` is a mixture. It describes the groups, and is not held out.
        """
        if self.model is None or self.model.null_share is None:
            return None
        return membership(self._source, self.model, self._runner)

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
        index = np.full(len(shifts), position)
        log_p = log_pvalues_at(
            self._origin.groups, self._options.method, self._runner, index, shifts
        )
        log_p = np.where(self.table["status"][position] == "constant response", np.nan, log_p)
        return np.exp(log_p).reshape(values.shape[:-1])[()]
