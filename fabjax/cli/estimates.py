"""This module defines the command `fabjax estimates`."""

import contextlib
from typing import Annotated

from typer import Option

from fabjax.cli import flags
from fabjax.cli.outputs import Outputs
from fabjax.cli.terminal import progress_bar
from fabjax.errors import InputError

_VARIANCES_HELP = "As for test; needs --df. By default constant with --size, or else inverse-gamma."
_LIMITS_HELP = "Or confidence limits: the flag once for each, or for a column that holds both."
_CONFIDENCE_HELP = "The level of those limits. By default as the table states, or else 0.95."
_RATIO_HELP = "The estimates are odds, risk or hazard ratios: test their logarithms."
_POOLED_HELP = 'Test rows such as "Total (95% CI)" too.'
_PLOT_KIND_HELP = (
    "overview, pvalues, sorted, estimates, variances (with --df), intervals or forest."
)


def _number_or_column(text: str | None) -> str | float | None:
    with contextlib.suppress(TypeError, ValueError):
        return float(text)  # type: ignore[arg-type]
    return text


def estimates(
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
    estimates: flags.Estimates = None,
    plot: flags.Plot = None,
    plot_kind: Annotated[str, Option(help=_PLOT_KIND_HELP)] = "overview",
    save_model: flags.SaveModel = None,
    model: flags.Model = None,
    estimator: flags.Estimator = "ml",
    variances: Annotated[str | None, Option(help=_VARIANCES_HELP)] = None,
    components: flags.Components = "1",
    covariance: flags.Covariance = "full",
    moderate: flags.Moderate = None,
    holdout: flags.Holdout = "auto",
    statistic: flags.Statistic = "fab",
    method: Annotated[flags.Word, Option(help="auto or monte-carlo.")] = "auto",
    adjust: flags.Adjust = "bh",
    alpha: flags.Alpha = 0.05,
    draws: flags.Draws = None,
    seed: flags.Seed = 0,
    linking: flags.Linking = None,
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
    """Test estimates that were made elsewhere: one in each row.

    Each needs a standard error, confidence limits or a p-value.

    \b
    Example:
      fabjax estimates trials.csv --estimate effect --standard-error se --group study
      fabjax estimates trials.csv --estimate hr --limits low --limits high --ratio
    """
    sources = [each for each in (standard_error, limits, pvalue) if each]
    fitting = (estimator, components, holdout) != ("ml", "1", "auto")
    reading = (
        estimate,
        sources,
        df,
        size,
        null,
        ratio,
        keep_pooled,
        confidence not in (None, 0.95),
    )
    if model and (any(reading) or linking or variances or fitting or covariance != "full"):
        raise InputError("--model already fixes the columns, the null and how the prior is fitted.")
    if not model and not (estimate and len(sources) == 1):
        lacking = "Exactly one of --standard-error, --limits and --pvalue"
        lacking = lacking if estimate else "--estimate"
        raise InputError(f"{lacking} is needed. See fabjax estimates --help.")
    outputs = Outputs(output, estimates, plot, save_model, plot_kind)
    outputs.check([file, model], intervals, "t" if df or model else "z")

    import fabjax

    saved = fabjax.load_linking_model(model) if model else None
    if saved and not saved._question.precision:
        raise InputError(f"{model} was fitted to rows, not to estimates. Use fabjax test.")
    group = group or list(saved._question.group if saved else ())
    testing = {
        "statistic": statistic, "method": method, "adjust": adjust, "alpha": alpha, "draws": draws,
        "seed": seed, "hedge": hedge, "intervals": intervals,
        "variance_inflation": variance_inflation,
    }  # fmt: skip
    if moderate is not None:  # Without the flag, a saved model decides.
        testing["moderate"] = moderate
    with progress_bar() as progress:
        data = fabjax.read_table(
            file, labels=group, na=na or (), sep=sep, decimal=decimal, thousands=thousands,
            encoding=encoding, sheet=sheet, header_row=header_row,
        )  # fmt: skip
        testing["progress"] = progress
        if saved:
            result = saved.test(data, group, **testing)
        else:
            result = fabjax.estimates_test(
                data, str(estimate), standard_error or None, group or None, _number_or_column(df),
                _number_or_column(size), null, limits=limits or None, confidence=confidence,
                pvalue=pvalue or None, ratio=ratio, keep_pooled=keep_pooled, estimator=estimator,
                variances=None if variances is None else flags.parse_variances(variances),
                components=flags.word_or_number(components), holdout=flags.word_or_number(holdout),
                covariance=covariance, linking=linking, **testing,
            )  # fmt: skip
    outputs.write(result)
