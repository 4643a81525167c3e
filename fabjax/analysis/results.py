"""The model and the result that the table functions return. Each leads to the other."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self, Unpack

import pandas as pd

from fabjax.analysis import describing
from fabjax.analysis.fitted_model import FittedModel
from fabjax.analysis.influence import influence_table
from fabjax.analysis.options import TestKeywords, check_applicable, check_options
from fabjax.analysis.prior_sources import saved_priors
from fabjax.analysis.questions import pose_again
from fabjax.analysis.result_numbers import TestedTable, run_table
from fabjax.analysis.saving import write_model
from fabjax.design.grouping import Group, find_group
from fabjax.errors import check_choice
from fabjax.files.writing import write_table
from fabjax.reports.text import Report, Reportable
from fabjax.runtime.batches import Progress, Runner
from fabjax.type_hints import OrAsDocumented, PathLike, PlotKind, TableLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LinkingModel(FittedModel, Reportable):
    """How the p tested coefficients, A beta, vary over groups. It prints as its summary.

    It comes from `fit_linking_model`, `load_linking_model` or a result's `model`.

    Attributes:
        prior: The `Prior` of A beta, in the data's units, for a group of average covariates. With
            `components=` it is a `Mixture`: the components, heaviest first, and then the wide part,
            without the null groups. For the array functions, subtract v from its mean.
        coefficients: The prior's mean, as a data frame with a row for each covariate and a column
            for each tested coefficient.
        errors: The standard errors of `coefficients`, in the same shape. They are NaN for a
            mixture, if the groups share noise, and in a model that version 0.1.0 saved.
        components: A data frame of `component`, `weight`, `coefficient`, `mean` and `sd`.
        null_share: The share of groups in which the null is true. None unless it is a mixture.
        loglik: The marginal log-likelihood.
        converged: Whether the fit converged.
        singular: Whether cov lacks full rank. That is a result, not a failure.
        estimator, covariance: The options with which it was fitted.
        moderation: None, or with `moderate=True` the variance that groups borrow: a record of its
            degrees of freedom `df`, which are d0, and its `variance`, which is s0^2.
        groups: The labels of the groups that it was fitted to, as text.
        notes: Sentences on what was assumed, or looks wrong.

    >>> model = fabjax.fit_linking_model("math ~ ses", fabjax.load_hsb(), "school")
    >>> model.coefficients.round(1).to_dict(), model.converged
    ({'ses': {'Intercept': 2.2}}, True)
    """

    @classmethod
    def _of(cls, model: FittedModel) -> Self:
        return model if isinstance(model, cls) else cls(**vars(model))

    def test(
        self,
        data: TableLike,
        group: Group | None = None,
        *,
        independent: bool = False,
        progress: Progress | None = None,
        **options: Unpack[TestKeywords],
    ) -> MultigroupResult:
        """Test new groups under this model. The level is exact if it was fitted without them.

        Args:
            data: A table with the columns that the model was fitted to.
            group: The column or columns that name the groups. By default the model's own.
            independent: Vouch that the groups share no noise, so that they are not checked.
            progress: Called with a stage's name, the steps done and the steps in all.
            **options: `statistic`, `method`, `adjust`, `alpha`, `draws`, `seed`, `hedge`,
                `intervals`, `variance_inflation` and `moderate`, as in `multigroup_test`. If the
                model has a `moderation`, the groups borrow that, unless `moderate` is False. If
                it has none, `moderate=True` lets the new groups borrow from one another.

        Returns:
            A `MultigroupResult`, with a row of its table for each new group.

        >>> data = fabjax.load_hsb()
        >>> past, new = data[data["school"] < 8000], data[data["school"] >= 8000]
        >>> len(fabjax.fit_linking_model("math ~ ses", past, "school").test(new).table)
        34
        """
        for option in options:
            check_choice("option for a fitted model", option, TestKeywords.__annotations__)
        options.setdefault("moderate", self.moderation is not None)
        chosen, covariates = check_options(**options), list(self.coefficients.index)
        source = pose_again(self._question, covariates, data, group, independent)
        check_applicable(source, chosen)
        origin, lenders = saved_priors(source, self), self.moderation or "auto"
        return MultigroupResult._of(run_table(source, origin, lenders, chosen, Runner(progress)))

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, which `load_linking_model` reads.

        Args:
            path: The file to write, or to replace.

        >>> model = fabjax.fit_linking_model("math ~ ses", fabjax.load_hsb(), "school")
        >>> model.save("model.json")
        """
        write_model(self, path)

    def summary(self) -> Report:
        """Describe the model.

        Returns:
            Text of at most 100 columns, which a notebook shows as HTML.

        >>> model = fabjax.fit_linking_model("math ~ ses", fabjax.load_hsb(), "school")
        >>> model.summary().splitlines()[0]
        'Linking model (maximum likelihood, 160 groups)'
        """
        return describing.model_report(self)


class MultigroupResult(TestedTable, Reportable):
    """The tests of every group of a table, of p coefficients A beta = v. It prints as its summary.

    It comes from `multigroup_test`, `estimates_test` or `LinkingModel.test`. Its priors describe
    A beta, in the data's units. Subtract v from a mean to use one with the array functions.

    Attributes:
        table: A data frame with a row for every group, sorted by label: `group`, `n`, `df_test`,
            `df_resid`, `f_statistic`, `p_f`, `log_lr`, `p_fab`, `p_fab_error`, `p_f_adj`,
            `p_fab_adj` and `status`. One tested coefficient adds its `estimate`, and intervals add
            `ci_low`, `ci_high`, `t_low` and `t_high`. A value that is undefined is NaN, and
            `status` says why. With `moderate=True`, `df_resid` includes the borrowed degrees of
            freedom.
        estimates: A data frame with a row for each `group` and `coefficient`: `estimate`,
            `standard_error`, `shrunken` and `shrunken_error`.
        model: The `LinkingModel` of all groups. None if they are too few, or the priors are yours.
        prior: The model's `Prior` or `Mixture`, or the one that was given, or else None.
        priors: Each group's held-out `Prior` or `Mixture`, stacked: means have shape (groups, p).
        summaries: The `Summaries` of A beta - v, stacked likewise, in NumPy arrays.
        membership: Under a mixture, a data frame of each group's likeliest part. Otherwise None.
        holdout: "loo", the number of folds, "none", "saved model" or "given prior".
        dropped: The number of rows dropped, by reason.
        shared_noise: None, unless the groups' errors were found to be correlated. Priors from
            these groups then give way to the F-test. It is a record of the `column` that lines up
            the rows (None for their position in the group), the `correlation`, and whether that is
            of `either_sign`. Estimates cannot be checked.
        notes: Sentences on what was assumed, or looks wrong.

    >>> question = "math ~ ses + minority + sex", fabjax.load_hsb(), "school", "minority + sex"
    >>> result = fabjax.multigroup_test(*question)
    >>> len(result.table), result.priors.mean.shape, result.holdout
    (160, (160, 2), 'loo')
    """

    model: LinkingModel | OrAsDocumented

    @classmethod
    def _of(cls, tested: TestedTable) -> Self:
        model: Any = tested.model and LinkingModel._of(tested.model)
        return cls(**vars(tested) | {"model": model})

    def influence(self, group: object) -> pd.DataFrame:
        """Rank the other groups by their effect on one FAB p-value. It needs `estimator="ml"`.

        Args:
            group: The label of that group.

        Returns:
            A data frame with a row for each other `group`, strongest first. Its `influence` is the
            most that log p changes when its responses move by one error standard deviation.
            It is 0 throughout where the test of one coefficient is one-sided, since the prior
            then gives only the side.

        >>> twelve_schools = fabjax.load_hsb().query("school < 1480")
        >>> result = fabjax.multigroup_test("math ~ ses", twelve_schools, "school")
        >>> result.influence(1224)["group"].head(2).tolist()
        [1462, 1461]
        """
        return influence_table(self, find_group(self._source.design.labels, group))

    def summary(self, top: int = 10) -> Report:
        """Describe the question, the linking model, the rejections and the caveats.

        Args:
            top: The most groups to show in each list of p-values.

        Returns:
            Text of at most 100 columns, which a notebook shows as HTML.

        >>> result = fabjax.multigroup_test("math ~ ses", fabjax.load_hsb(), "school")
        >>> result.summary(top=3).splitlines()[0]
        'FAB tests of math ~ ses, by school'
        """
        return describing.result_report(self, top)

    def plot(self, kind: PlotKind = "overview", path: PathLike | None = None) -> Figure:
        """Draw the results.

        Args:
            kind: "overview", which has several of the others; "pvalues", FAB against F; "sorted"
                p-values; the groups' "estimates"; their "variances"; "qq" plots of residuals;
                "intervals", if the result has them; or for one coefficient a "forest" plot.
            path: A .png, .pdf or .svg file to write as well.

        Returns:
            A matplotlib figure.

        >>> result = fabjax.multigroup_test("math ~ ses", fabjax.load_hsb(), "school")
        >>> len(result.plot("pvalues").axes)
        1
        """
        from fabjax.analysis.figures import draw_result

        return draw_result(self, kind, path)

    def plot_region(self, group: object, path: PathLike | None = None) -> Figure:
        """Draw one group's FAB and F confidence regions, for two tested coefficients.

        Args:
            group: The label of that group.
            path: A .png, .pdf or .svg file to write as well.

        Returns:
            A matplotlib figure.

        >>> data, formula = fabjax.load_hsb(), "math ~ ses + minority + sex"
        >>> result = fabjax.multigroup_test(formula, data, "school", "minority + sex")
        >>> len(result.plot_region(1224).axes)
        1
        """
        from fabjax.analysis.figures import draw_region

        return draw_region(self, group, path)

    def save(self, path: PathLike) -> None:
        """Write `table` to a file.

        Args:
            path: It ends in .csv, .tsv, .json, .parquet or .xlsx, which sets the format.

        >>> result = fabjax.multigroup_test("math ~ ses", fabjax.load_hsb(), "school")
        >>> result.save("results.csv")
        >>> len(fabjax.read_table("results.csv"))
        160
        """
        write_table(self.table, path)
