"""`fabjax test`."""

import os
import sys
from typing import Annotated, Any

from typer import Option

from fabjax.cli import flags
from fabjax.cli.terminal import progress_bar
from fabjax.errors import InputError, check_choice


def _check_outputs(inputs: list[str], outputs: dict[str, str | None], plot_kind: str) -> None:
    """Refuse before any work what could not be written after it."""
    from fabjax.files.writing import TABLE_ENDINGS, check_destination

    paths = [os.path.realpath(path) for path in outputs.values() if path]
    if len(set(paths)) < len(paths):
        raise InputError("Two outputs have the same name. Give each its own.")
    for flag, path in outputs.items():
        endings: Any = [".json"] if flag == "model" else TABLE_ENDINGS
        if path and flag == "plot":
            from fabjax.analysis.figures import PLOT_ENDINGS, PLOT_KINDS

            check_choice("plot kind", plot_kind, PLOT_KINDS)
            endings = PLOT_ENDINGS
        if path is not None:
            check_destination(path, protect=inputs, endings=endings)


def test(
    file: flags.File,
    formula: Annotated[str | None, Option(help='The model, such as "math ~ ses + sex".')] = None,
    group: Annotated[list[str] | None, Option(help=flags.GROUP_HELP)] = None,
    hypothesis: Annotated[
        list[str] | None,
        Option(help='Terms ("a + b") or equations ("a = b, c = 0"). Repeats are tested jointly.'),
    ] = None,
    output: flags.Output = None,
    estimates: Annotated[str | None, Option(help="Write each group's estimates here.")] = None,
    plot: Annotated[str | None, Option(help="Draw the results as .png, .pdf or .svg.")] = None,
    plot_kind: Annotated[
        str, Option(help="overview, pvalues, sorted, estimates, variances, qq or intervals.")
    ] = "overview",
    save_model: Annotated[str | None, Option(help="Save the linking model as JSON.")] = None,
    model: Annotated[str | None, Option(help="Test under this saved linking model.")] = None,
    estimator: flags.Estimator = "ml",
    variances: flags.Variances = "constant",
    components: Annotated[str, Option(help="Normals in a mixture: auto, or a number.")] = "1",
    holdout: Annotated[str, Option(help="auto, loo, a number of folds, or none.")] = "auto",
    statistic: flags.Statistic = "fab",
    method: flags.Method = "auto",
    adjust: Annotated[str, Option(help="bh, by, holm, bonferroni or e-bh.")] = "bh",
    alpha: Annotated[float, Option(help="The level.")] = 0.05,
    draws: flags.Draws = None,
    seed: flags.Seed = 0,
    linking: flags.Linking = None,
    weights: flags.Weights = None,
    hedge: flags.Hedge = 0.0,
    intervals: Annotated[bool, Option("--intervals", help="Add confidence intervals.")] = False,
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
    defaults = (estimator, variances, components, holdout) == ("ml", "constant", "1", "auto")
    if model and (formula or hypothesis or linking or weights or not defaults):
        raise InputError(
            "--model already fixes the formula, the hypothesis and how the prior is fitted."
        )
    if not model and not (formula and group):
        raise InputError(
            f"{'--group' if formula else '--formula'} is needed. See fabjax test --help."
        )
    if not plot and plot_kind != "overview":
        print("--plot-kind has no effect without --plot.", file=sys.stderr)
    if plot and plot_kind == "intervals" and not intervals:
        raise InputError("--plot-kind intervals needs --intervals.")
    outputs = {"table": output, "estimates": estimates, "plot": plot, "model": save_model}
    _check_outputs([file, *filter(None, [model])], outputs, plot_kind)

    import fabjax
    from fabjax.cli.running import runner_for
    from fabjax.files.writing import write_table

    saved = fabjax.load_linking_model(model) if model else None
    group = group or list(saved._question.group)  # type: ignore[union-attr]
    testing = {
        "statistic": statistic, "method": method, "adjust": adjust, "alpha": alpha, "draws": draws,
        "seed": seed, "hedge": hedge, "intervals": intervals,
        "variance_inflation": variance_inflation,
    }  # fmt: skip
    with progress_bar() as progress:
        data = fabjax.read_table(
            file, labels=group, na=na or (), sep=sep, decimal=decimal, thousands=thousands,
            encoding=encoding, sheet=sheet, header_row=header_row,
        )  # fmt: skip
        testing["_runner"] = runner_for(len(data), progress)
        if saved:
            result = saved.test(data, group, **testing)
        else:
            result = fabjax.multigroup_test(
                formula, data, group, hypothesis or None, estimator=estimator,
                variances=flags.parse_variances(variances),
                components=flags.word_or_number(components), holdout=flags.word_or_number(holdout),
                linking=linking, weights=weights, **testing,
            )  # fmt: skip
    if output:
        write_table(result.table, output)
    if estimates:
        write_table(result.estimates, estimates)
    print(result.summary(), file=sys.stderr if "-" in (output, estimates) else sys.stdout)
    if plot:
        result.plot(plot_kind, plot)
    if save_model:
        if result.model is None:
            raise InputError("There is no linking model to save. The summary says why.")
        result.model.save(save_model)
