"""What the table functions return: a model and a result, each of which leads to the other."""

import os
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from fabjax.analysis import describing
from fabjax.analysis.influence import influence_table
from fabjax.analysis.models import FittedModel
from fabjax.analysis.options import check_options
from fabjax.analysis.posing import pose_again
from fabjax.analysis.priors import saved_priors
from fabjax.analysis.saving import write_model
from fabjax.analysis.tested import TestedTable
from fabjax.analysis.testing import check_applicable, run_table
from fabjax.design.grouping import Group, find_group
from fabjax.errors import check_choice
from fabjax.files.writing import write_table
from fabjax.reports.text import Report, Reportable
from fabjax.runtime.batches import Progress, Runner

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


class LinkingModel(FittedModel, Reportable):
    """How the tested coefficients, A beta, vary over groups. In the data's units."""

    @classmethod
    def of(cls, model: FittedModel) -> Self:
        return model if isinstance(model, cls) else cls(**vars(model))

    def test(
        self,
        data: Any,
        group: Group | None = None,
        *,
        progress: Progress | None = None,
        _runner: Runner | None = None,
        **options: Any,
    ) -> "MultigroupResult":
        """Test new groups under this model, with the testing options of `multigroup_test`."""
        for option in options:
            check_choice("option for a fitted model", option, check_options.__kwdefaults__ or ())
        chosen, runner = check_options(**options), _runner or Runner(progress)
        source = pose_again(self._question, list(self.coefficients.index), data, group)
        check_applicable(source, chosen)
        return MultigroupResult.of(run_table(source, saved_priors(source, self), chosen, runner))

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, which `load_linking_model` reads."""
        write_model(self, path)

    def summary(self) -> Report:
        return describing.model_report(self)


class MultigroupResult(TestedTable, Reportable):
    """The tests of every group of a table."""

    model: LinkingModel | None

    @classmethod
    def of(cls, tested: TestedTable) -> Self:
        model: Any = tested.model and LinkingModel.of(tested.model)
        return cls(**vars(tested) | {"model": model})

    def influence(self, group: Any) -> pd.DataFrame:
        """The other groups that one group's p-value leans on, strongest first."""
        return influence_table(self, find_group(self._source.design.labels, group))

    def summary(self, top: int = 10) -> Report:
        """The findings as text, which a notebook shows as HTML."""
        return describing.result_report(self, top)

    def plot(self, kind: str = "overview", path: PathLike | None = None) -> "Figure":
        """Draw "overview", "pvalues", "sorted", "estimates", "variances", "qq", "intervals" or
        "forest"."""
        from fabjax.analysis.figures import draw_result

        return draw_result(self, kind, path)

    def plot_region(self, group: Any, path: PathLike | None = None) -> "Figure":
        """Draw one group's confidence region for two tested coefficients."""
        from fabjax.analysis.figures import draw_region

        return draw_region(self, group, path)

    def save(self, path: PathLike) -> None:
        """Write the table as CSV, TSV, JSON, Parquet or Excel, by the file's ending."""
        write_table(self.table, path)
