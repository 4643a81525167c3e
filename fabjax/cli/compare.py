"""This module defines the command `fabjax compare`."""

import dataclasses
import sys
from typing import Annotated

from typer import Option

from fabjax.cli import flags
from fabjax.cli.outputs import repeat_warnings
from fabjax.cli.terminal import progress_bar


def compare(
    file: flags.File,
    formula: Annotated[str, Option(help='The model, such as "math ~ ses + sex".')],
    group: Annotated[list[str], Option(help=flags.GROUP_HELP)],
    groups: Annotated[
        list[str], Option(help="The labels, with commas between; or the flag once for each.")
    ],
    hypothesis: Annotated[
        list[str] | None,
        Option(help='Terms that are equal, or equations ("ses@1224 = 2 * ses@1288").'),
    ] = None,
    output: flags.Output = None,
    estimator: flags.Estimator = "ml",
    variances: flags.Variances = "constant",
    covariance: flags.Covariance = "full",
    statistic: flags.Statistic = "fab",
    method: flags.Method = "auto",
    draws: flags.Draws = None,
    seed: flags.Seed = 0,
    linking: flags.Linking = None,
    weights: flags.Weights = None,
    cluster: flags.Cluster = None,
    independent: flags.Independent = False,
    hedge: flags.Hedge = 0.0,
    variance_inflation: flags.Inflation = 1.0,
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
      fabjax compare schools.csv --formula "math ~ ses" --group school \\
          --groups 1224,1288 --hypothesis ses
    """
    import pandas as pd

    import fabjax
    from fabjax.analysis.one_regression import SingleTest
    from fabjax.files.writing import check_destination, write_table

    if output is not None:
        check_destination(output, protect=[file], contents=None)
    labels = groups if len(groups) > 1 else [label.strip() for label in groups[0].split(",")]
    with progress_bar():
        data = fabjax.read_table(
            file, labels=flags.label_columns(group, cluster), na=na or (), sep=sep, decimal=decimal,
            thousands=thousands, encoding=encoding, sheet=sheet, header_row=header_row,
        )  # fmt: skip
        result = fabjax.compare_groups(
            formula, data, group, labels, hypothesis or None, estimator=estimator,
            variances=flags.parse_variances(variances), statistic=statistic, method=method,
            draws=draws, seed=seed, linking=linking, weights=weights, hedge=hedge,
            variance_inflation=variance_inflation, covariance=covariance, cluster=cluster,
            independent=independent,
        )  # fmt: skip
    if output:
        row = {field.name: getattr(result, field.name) for field in dataclasses.fields(SingleTest)}
        write_table(pd.DataFrame([{"hypothesis": result.hypothesis, **row}]), output)
    print(result.summary(), file=sys.stderr if output == "-" else sys.stdout)
    if output != "-":
        repeat_warnings(result)
