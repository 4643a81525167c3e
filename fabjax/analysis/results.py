"""The result of a multigroup test."""

import dataclasses
import functools
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from fabjax.analysis.grouping import find_group
from fabjax.analysis.linking import LinkingModel, Problem
from fabjax.analysis.options import Testing
from fabjax.analysis.reporting import Report, Summarised
from fabjax.core.checks import check_numbers
from fabjax.core.priors import Prior
from fabjax.core.reduction import Reduced
from fabjax.errors import InputError
from fabjax.files.writing import write_table
from fabjax.multigroup.holdout import Estimation
from fabjax.multigroup.inversion import log_pvalues_at
from fabjax.multigroup.procedure import Aimed, with_stand_ins
from fabjax.multigroup.shrinkage import least_squares, shrunken

if TYPE_CHECKING:
    from matplotlib.figure import Figure


PathLike = str | os.PathLike[str]


class Workings(NamedTuple):
    problem: Problem
    reduced: Reduced
    aimed: Aimed
    axes: np.ndarray
    """theta = axes @ the whitened theta of `aimed`."""
    testing: Testing
    estimation: Estimation | None
    """None under a saved model."""


def perfect_fits(statuses: Iterable[str]) -> np.ndarray:
    """These have p = 0 by chance if the responses have few values, so they count for nothing."""
    return np.array([status.startswith("perfect fit") for status in statuses], bool)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultigroupResult(Summarised):
    table: pd.DataFrame
    """One row for every group, sorted by label."""
    model: LinkingModel | None
    """Fitted to all groups. None if they are too few."""
    holdout: str | int
    """"loo", the number of folds, "none" or "saved model"."""
    notes: tuple[str, ...]
    _workings: Workings
    _spoilt: bool = False
    """Whether a few responses dominate the fit, so that no group that FAB misses is to blame."""

    @property
    def prior(self) -> Prior | None:
        """The prior of A beta that was fitted to all groups."""
        return self.model.prior if self.model else None

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows dropped, by reason."""
        return dict(self._workings.problem.design.dropped)

    @functools.cached_property
    def priors(self) -> Prior:
        """Each row's held-out prior, before any hedge. NaN where there is none."""
        problem, _, aimed, axes, _, _ = self._workings
        held = with_stand_ins(aimed, np.nan)
        mean = held.mean @ axes.T + problem.question.hypothesis.value
        return Prior(mean, axes @ held.cov @ axes.T, held.variance)

    @functools.cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each group and tested coefficient: least squares, and the posterior."""
        problem, reduced, aimed, axes, _, _ = self._workings
        tested, labels = problem.question.hypothesis, problem.design.labels
        plain, plain_error = least_squares(reduced)
        pulled, pulled_error = shrunken(aimed, axes)
        return pd.DataFrame(
            {
                "group": np.repeat(labels, len(tested.labels)),
                "coefficient": np.tile(tested.labels, len(labels)),
                "estimate": (plain + tested.value).ravel(),
                "standard_error": plain_error.ravel(),
                "shrunken": (pulled + tested.value).ravel(),
                "shrunken_error": pulled_error.ravel(),
            }
        )

    def pvalue_at(self, group: Any, values: Any) -> Any:
        """One group's FAB p-value for A beta = value, at each value. The method is "auto".

        With several tested coefficients, they lie on the last axis of `values`.
        """
        problem, _, aimed, axes, testing, _ = self._workings
        position, tested = find_group(problem.design.labels, group), problem.question.hypothesis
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
        constant = self.table["status"][position] == "constant response"
        testable = aimed.summary.rank[position] > 0 and not constant
        log_p = log_pvalues_at(aimed, np.full(len(shifts), position), shifts, testing.method)
        log_p = np.where(testable, log_p, np.nan)
        return np.exp(log_p).reshape(values.shape[:-1])[()]

    def influence(self, group: Any) -> pd.DataFrame:
        """The other groups that one group's p-value leans on, strongest first."""
        from fabjax.analysis.influence import influence_table

        return influence_table(self, find_group(self._workings.problem.design.labels, group))

    def summary(self, top: int = 10) -> Report:
        """The findings as text, which a notebook shows as HTML."""
        from fabjax.analysis.summaries import summarise_result

        return summarise_result(self, top)

    def plot(self, kind: str = "overview", path: PathLike | None = None) -> "Figure":
        """Draw "overview", "pvalues", "sorted", "estimates", "variances", "qq" or "intervals"."""
        from fabjax.analysis.figures import draw_result

        return draw_result(self, kind, path)

    def plot_region(self, group: Any, path: PathLike | None = None) -> "Figure":
        """Draw one group's confidence region for two tested coefficients."""
        from fabjax.analysis.figures import draw_region

        return draw_region(self, group, path)

    def save(self, path: PathLike) -> None:
        """Write the table as CSV, TSV, JSON, Parquet or Excel, by the file's ending."""
        write_table(self.table, path)
