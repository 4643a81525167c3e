"""This module defines the command `fabjax test`."""

from typing import Annotated

from typer import Option

from fabjax.cli import flags
from fabjax.cli.outputs import Outputs
from fabjax.cli.terminal import progress_bar
from fabjax.errors import InputError


def test(
    file: flags.File,
    formula: Annotated[str | None, Option(help='The model, such as "math ~ ses + sex".')] = None,
    group: Annotated[list[str] | None, Option(help=flags.GROUP_HELP)] = None,
    hypothesis: Annotated[
        list[str] | None,
        Option(help='Terms ("a + b") or equations ("a = b, c = 0"). Repeats are tested jointly.'),
    ] = None,
    output: flags.Output = None,
    estimates: flags.Estimates = None,
    plot: flags.Plot = None,
    plot_kind: flags.PlotKind = "overview",
    save_model: flags.SaveModel = None,
    model: flags.Model = None,
    estimator: flags.Estimator = "ml",
    variances: flags.Variances = "constant",
    components: flags.Components = "1",
    covariance: flags.Covariance = "full",
    moderate: flags.Moderate = None,
    holdout: flags.Holdout = "auto",
    statistic: flags.Statistic = "fab",
    method: flags.Method = "auto",
    adjust: flags.Adjust = "bh",
    alpha: flags.Alpha = 0.05,
    draws: flags.Draws = None,
    seed: flags.Seed = 0,
    linking: flags.Linking = None,
    weights: flags.Weights = None,
    cluster: flags.Cluster = None,
    independent: flags.Independent = False,
    hedge: flags.Hedge = 0.0,
    intervals: flags.Intervals = False,
    variance_inflation: flags.Inflation = 1.0,
    na: flags.Missing = None,
    sep: flags.Separator = None,
    decimal: flags.Decimal = None,
    thousands: flags.Thousands = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    header_row: flags.HeaderRow = None,
) -> None:
    """Test a hypothesis in every group of a table.

    \b
    Example:
      fabjax test schools.csv --formula "math ~ ses + minority" \\
          --group school --hypothesis minority --output results.csv
    """
    fitting = estimator, variances, components, covariance, holdout
    defaults = fitting == ("ml", "constant", "1", "full", "auto")
    if model and (formula or hypothesis or linking or weights or cluster or not defaults):
        raise InputError(
            "--model already fixes the formula, the hypothesis, the clusters and how the prior "
            "is fitted."
        )
    if not model and not (formula and group):
        raise InputError(
            f"{'--group' if formula else '--formula'} is needed. See fabjax test --help."
        )
    outputs = Outputs(output, estimates, plot, save_model, plot_kind)
    outputs.check([file, model], intervals)

    import fabjax

    saved = fabjax.load_linking_model(model) if model else None
    group = group or list(saved._question.group)  # type: ignore[union-attr]
    cluster = saved._question.cluster if saved else cluster
    testing = {
        "statistic": statistic, "method": method, "adjust": adjust, "alpha": alpha, "draws": draws,
        "seed": seed, "hedge": hedge, "intervals": intervals,
        "variance_inflation": variance_inflation, "independent": independent,
    }  # fmt: skip
    if moderate is not None:  # Without the flag, a saved model decides.
        testing["moderate"] = moderate
    with progress_bar() as progress:
        data = fabjax.read_table(
            file, labels=flags.label_columns(group, cluster), na=na or (), sep=sep, decimal=decimal,
            thousands=thousands, encoding=encoding, sheet=sheet, header_row=header_row,
        )  # fmt: skip
        testing["progress"] = progress
        if saved:
            result = saved.test(data, group, **testing)
        else:
            result = fabjax.multigroup_test(
                str(formula), data, group, hypothesis or None, estimator=estimator,
                variances=flags.parse_variances(variances),
                components=flags.word_or_number(components), holdout=flags.word_or_number(holdout),
                covariance=covariance, linking=linking, weights=weights, cluster=cluster, **testing,
            )  # fmt: skip
    outputs.write(result)
