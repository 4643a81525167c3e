"""The commands that analyse a file: `demo`, `test`, `estimates` and `compare`.

Most flags reach the library through the context, by `flags.keywords` and `flags.read_file`.
"""

import dataclasses
import sys
from typing import Annotated

from typer import Context, Option

import fabjax
from fabjax.cli import flags
from fabjax.cli.flags import FITTING, TESTING, PriorOption, ResultOption, TestOption
from fabjax.cli.outputs import Outputs, progress_bar, repeat_warnings
from fabjax.errors import InputError

_PLOT_KINDS_HELP = "overview, pvalues, sorted, estimates, variances, qq, intervals or forest."
_VARIANCES_HELP = "As for test; needs --df. By default constant with --size, or else inverse-gamma."
_LIMITS_HELP = "Or confidence limits: the flag once for each, or for a column that holds both."
_CONFIDENCE_HELP = "The level of those limits. By default as the table states, or else 0.95."
_RATIO_HELP = "The estimates are odds, risk or hazard ratios: test their logarithms."
_POOLED_HELP = 'Test rows such as "Total (95% CI)" too.'
_ESTIMATE_PLOTS_HELP = (
    "overview, pvalues, sorted, estimates, variances (with --df), intervals or forest."
)


def demo(plot: flags.Plot = None) -> None:
    """Test 160 real schools, and show how to do the same with your own file.

    \b
    Example:
      fabjax demo --plot demo.png
    """
    formula, group, hypothesis = "math ~ ses + minority + sex", "school", "minority + sex"
    with progress_bar() as progress:
        data = fabjax.load_hsb()
        result = fabjax.multigroup_test(formula, data, group, hypothesis, progress=progress)
    table = result.table
    rejected = table[["p_f", "p_fab", "p_f_adj", "p_fab_adj"]] <= 0.05
    f, fab, f_adjusted, fab_adjusted = rejected.sum()
    print(
        f"High School and Beyond 1982: {len(data):,} pupils in {len(table)} schools.\n"
        f"In each school we fit {formula}, and test that minority and sex have no effect.\n\n"
        f"Of {table['p_fab'].count()} testable schools, at level 5%:\n"
        f"  the F-test rejects   {f:3} ({f_adjusted} after Benjamini-Hochberg)\n"
        f"  the FAB test rejects {fab:3} ({fab_adjusted} after Benjamini-Hochberg)\n"
        "Both have an exact level. FAB aims each test with a prior from the other schools.\n\n"
        "On your own file:\n"
        f'  fabjax test FILE --formula "{formula}" \\\n'
        f'      --group {group} --hypothesis "{hypothesis}"'
    )
    if plot:
        result.plot(path=plot)


def test(
    context: Context,
    file: flags.File,
    formula: Annotated[str | None, Option(help=flags.FORMULA_HELP)] = None,
    group: Annotated[list[str] | None, Option(help=flags.GROUP_HELP)] = None,
    hypothesis: Annotated[
        list[str] | None,
        Option(help='Terms ("a + b") or equations ("a = b, c = 0"). Repeats are tested jointly.'),
    ] = None,
    output: flags.Output = None,
    plot: flags.Plot = None,
    intervals: flags.Intervals = False,
    estimates: flags.Estimates = None,
    plot_kind: Annotated[str, ResultOption(help=_PLOT_KINDS_HELP)] = "overview",
    save_model: flags.SaveModel = None,
    linking: flags.Linking = None,
    hedge: flags.Hedge = 0.0,
    components: flags.Components = "1",
    covariance: flags.Covariance = "full",
    variances: flags.Variances = "constant",
    variance_inflation: flags.Inflation = 1.0,
    estimator: flags.Estimator = "ml",
    holdout: flags.Holdout = "auto",
    model: flags.Model = None,
    alpha: flags.Alpha = 0.05,
    adjust: flags.Adjust = "bh",
    moderate: flags.Moderate = None,
    weights: flags.Weights = None,
    cluster: flags.Cluster = None,
    independent: flags.Independent = False,
    statistic: flags.Statistic = "fab",
    method: flags.Method = "auto",
    draws: flags.Draws = None,
    seed: flags.Seed = 0,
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
      fabjax test data.csv --formula "y ~ x + z" --group site --hypothesis x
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

    saved = fabjax.load_linking_model(model) if model else None
    group = group or list(saved._question.group if saved else ())
    with progress_bar() as progress:
        data = flags.read_file(context, group, saved._question.cluster if saved else cluster)
        if saved:
            result = saved.test(data, group, progress=progress, **flags.keywords(context, TESTING))
        else:
            options = flags.keywords(context, FITTING, TESTING)
            result = fabjax.multigroup_test(
                str(formula), data, group, hypothesis or None, progress=progress, **options
            )
    outputs.write(result)


def _number_or_column(text: str | None) -> str | float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def estimates(
    context: Context,
    file: flags.File,
    estimate: Annotated[str | None, Option(help='A column, or such as "log(ratio)".')] = None,
    standard_error: Annotated[str | None, Option(help='A column, or such as "sqrt(vi)".')] = None,
    limits: Annotated[list[str] | None, Option(help=_LIMITS_HELP)] = None,
    confidence: Annotated[float | None, Option(help=_CONFIDENCE_HELP)] = None,
    pvalue: Annotated[str | None, Option(help="Or a column of two-sided p-values.")] = None,
    ratio: Annotated[bool, Option("--ratio", help=_RATIO_HELP)] = False,
    keep_pooled: Annotated[bool, Option("--keep-pooled", help=_POOLED_HELP)] = False,
    group: Annotated[list[str] | None, Option(help="The column of labels; may repeat.")] = None,
    df: Annotated[str | None, Option(help="Degrees of freedom: a number or a column.")] = None,
    size: Annotated[str | None, Option(help="With --df: the rows behind each estimate.")] = None,
    null: Annotated[float | None, Option(help="The value to test: 0, or 1 for ratios.")] = None,
    output: flags.Output = None,
    plot: flags.Plot = None,
    intervals: flags.Intervals = False,
    estimates: flags.Estimates = None,
    plot_kind: Annotated[str, ResultOption(help=_ESTIMATE_PLOTS_HELP)] = "overview",
    save_model: flags.SaveModel = None,
    linking: flags.Linking = None,
    hedge: flags.Hedge = 0.0,
    components: flags.Components = "1",
    covariance: flags.Covariance = "full",
    variances: Annotated[str | None, PriorOption(help=_VARIANCES_HELP)] = None,
    variance_inflation: flags.Inflation = 1.0,
    estimator: flags.Estimator = "ml",
    holdout: flags.Holdout = "auto",
    model: flags.Model = None,
    alpha: flags.Alpha = 0.05,
    adjust: flags.Adjust = "bh",
    moderate: flags.Moderate = None,
    statistic: flags.Statistic = "fab",
    method: Annotated[str, TestOption(help="auto or monte-carlo.")] = "auto",
    draws: flags.Draws = None,
    seed: flags.Seed = 0,
    na: flags.Missing = None,
    sep: flags.Separator = None,
    decimal: flags.Decimal = None,
    thousands: flags.Thousands = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    header_row: flags.HeaderRow = None,
) -> None:
    """Test estimates that were made elsewhere: one in each row.

    Each needs a standard error, confidence limits or a p-value.

    \b
    Example:
      fabjax estimates data.csv --estimate b --standard-error se --group study
      fabjax estimates data.csv --estimate hr --limits lo --limits hi --ratio
    """
    sources = [each for each in (standard_error, limits, pvalue) if each]
    columns = estimate or sources or df or size
    reading = null or ratio or keep_pooled or confidence not in (None, 0.95)
    defaults = (estimator, components, covariance, holdout) == ("ml", "1", "full", "auto")
    if model and (columns or reading or linking or variances or not defaults):
        raise InputError("--model already fixes the columns, the null and how the prior is fitted.")
    if not model and not (estimate and len(sources) == 1):
        lacking = "Exactly one of --standard-error, --limits and --pvalue"
        lacking = lacking if estimate else "--estimate"
        raise InputError(f"{lacking} is needed. See fabjax estimates --help.")
    outputs = Outputs(output, estimates, plot, save_model, plot_kind)
    outputs.check([file, model], intervals, "t" if df or model else "z")

    saved = fabjax.load_linking_model(model) if model else None
    if saved and not saved._question.precision:
        raise InputError(f"{model} was fitted to rows, not to estimates. Use fabjax test.")
    group = group or list(saved._question.group if saved else ())
    with progress_bar() as progress:
        data = flags.read_file(context, group)
        if saved:
            result = saved.test(data, group, progress=progress, **flags.keywords(context, TESTING))
        else:
            result = fabjax.estimates_test(
                data,
                str(estimate),
                standard_error or None,
                group or None,
                _number_or_column(df),
                _number_or_column(size),
                null,
                limits=limits or None,
                pvalue=pvalue or None,
                progress=progress,
                **flags.keywords(context, "confidence ratio keep_pooled", FITTING, TESTING),
            )
    outputs.write(result)


def compare(
    context: Context,
    file: flags.File,
    formula: Annotated[str, Option(help=flags.FORMULA_HELP)],
    group: Annotated[list[str], Option(help=flags.GROUP_HELP)],
    groups: Annotated[
        list[str], Option(help="The labels, with commas between; or the flag once for each.")
    ],
    hypothesis: Annotated[
        list[str] | None,
        Option(help='Terms that are equal, or equations ("ses@1224 = 2 * ses@1288").'),
    ] = None,
    output: flags.Output = None,
    linking: flags.Linking = None,
    hedge: flags.Hedge = 0.0,
    covariance: flags.Covariance = "full",
    variances: flags.Variances = "constant",
    variance_inflation: flags.Inflation = 1.0,
    estimator: flags.Estimator = "ml",
    weights: flags.Weights = None,
    cluster: flags.Cluster = None,
    independent: flags.Independent = False,
    statistic: flags.Statistic = "fab",
    method: flags.Method = "auto",
    draws: flags.Draws = None,
    seed: flags.Seed = 0,
    na: flags.Missing = None,
    sep: flags.Separator = None,
    decimal: flags.Decimal = None,
    thousands: flags.Thousands = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    header_row: flags.HeaderRow = None,
) -> None:
    """Test that coefficients are equal in two or more groups.

    \b
    Example:
      fabjax compare data.csv --formula "y ~ x" --group site --groups 3,7
    """
    import pandas as pd

    from fabjax.analysis.one_regression import SingleTest
    from fabjax.files.writing import check_destination, write_table

    if output is not None:
        check_destination(output, protect=[file], contents=None)
    labels = groups if len(groups) > 1 else [label.strip() for label in groups[0].split(",")]
    with progress_bar():
        data = flags.read_file(context, group, cluster)
        options = flags.keywords(context, FITTING, TESTING)
        result = fabjax.compare_groups(formula, data, group, labels, hypothesis or None, **options)
    if output:
        row = {field.name: getattr(result, field.name) for field in dataclasses.fields(SingleTest)}
        write_table(pd.DataFrame([{"hypothesis": result.hypothesis, **row}]), output)
    print(result.summary(), file=sys.stderr if output == "-" else sys.stdout)
    if output != "-":
        repeat_warnings(result)
