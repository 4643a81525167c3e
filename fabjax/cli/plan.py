"""This module defines the command `fabjax plan`."""

import sys
from typing import Annotated

from typer import Option

from fabjax.cli import flags
from fabjax.cli.terminal import plain_warnings, progress_bar
from fabjax.errors import InputError


def _counts(flag: str, given: list[str]) -> list[int]:
    words = [word.strip() for each in given for word in each.split(",")]
    if wrong := [word for word in words if not word.isdecimal() or word[:-1].startswith("0")]:
        raise InputError(f"{flag} takes whole numbers with commas between, not {wrong[0]!r}.")
    return [int(word) for word in words]


def plan(
    file: flags.File,
    formula: Annotated[str, Option(help='The model, such as "math ~ ses + sex".')],
    group: Annotated[list[str], Option(help=flags.GROUP_HELP)],
    groups: Annotated[list[str], Option(help="The numbers of groups to try, such as 20,80.")],
    hypothesis: Annotated[
        list[str] | None, Option(help='Terms ("a + b") or equations ("a = b, c = 0").')
    ] = None,
    rows: Annotated[
        list[str] | None, Option(help="The numbers of rows in each group to try, such as 10,50.")
    ] = None,
    power: Annotated[
        float | None, Option(help="Find the least rows that give this power, such as 0.8.")
    ] = None,
    scale: Annotated[float, Option(help="Multiply the pilot's effects by this.")] = 1.0,
    model: Annotated[
        str | None, Option(help="Draw the effects from this saved linking model instead.")
    ] = None,
    replicates: Annotated[int, Option(help="The simulated studies of each size.")] = 500,
    output: flags.Output = None,
    plot: flags.Plot = None,
    folder: Annotated[
        str | None, Option(help="Keep finished work here, so that a stopped plan resumes.")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on with a folder that another version of fabjax wrote.")
    ] = False,
    estimator: flags.Estimator = "ml",
    variances: flags.Variances = "constant",
    components: flags.Components = "1",
    covariance: flags.Covariance = "full",
    moderate: flags.Moderate = None,
    holdout: flags.Holdout = "auto",
    adjust: flags.Adjust = "bh",
    alpha: flags.Alpha = 0.05,
    seed: Annotated[int, Option(help="The seed of the simulation.")] = 0,
    linking: flags.Linking = None,
    weights: flags.Weights = None,
    cluster: flags.Cluster = None,
    independent: flags.Independent = False,
    hedge: flags.Hedge = 0.0,
    scheduler: flags.Scheduler = None,
    memory_mb: flags.Memory = None,
    na: flags.Missing = None,
    sep: flags.Separator = None,
    decimal: flags.Decimal = None,
    thousands: flags.Thousands = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    header_row: flags.HeaderRow = None,
) -> None:
    """Find how many groups and rows a study needs, from a pilot table.

    \b
    Example:
      fabjax plan pilot.csv --formula "math ~ ses" --group school \\
          --groups 20,80 --rows 10,30,50 --plot power.png
    """
    if (rows is None) == (power is None):
        raise InputError("Give either --rows, to find the power, or --power, to find the rows.")
    counts, sizes = _counts("--groups", groups), _counts("--rows", rows) if rows else None
    flags.leave_gpu_to_workers(scheduler)

    import fabjax
    from fabjax.files.writing import check_destination, write_table

    if output is not None:
        check_destination(output, protect=[file, *filter(None, [model])], contents=None)
    with plain_warnings(), progress_bar() as progress:
        data = fabjax.read_table(
            file, labels=flags.label_columns(group, cluster), na=na or (), sep=sep, decimal=decimal,
            thousands=thousands, encoding=encoding, sheet=sheet, header_row=header_row,
        )  # fmt: skip
        table = fabjax.plan_study(
            formula, data, group, hypothesis or None, groups=counts, rows=sizes, power=power,
            prior=fabjax.load_linking_model(model) if model else None, scale=scale,
            estimator=estimator, variances=flags.parse_variances(variances),
            components=flags.word_or_number(components), linking=linking, weights=weights,
            covariance=covariance, moderate=bool(moderate), cluster=cluster,
            independent=independent,
            holdout=flags.word_or_number(holdout), hedge=hedge, adjust=adjust, alpha=alpha,
            replicates=replicates, seed=seed, plot=plot, folder=folder, resume=resume,
            scheduler=scheduler, memory_mb=memory_mb, progress=progress or True,
        )  # fmt: skip
    if output:
        write_table(table, output)
    shown = table.to_string(
        index=False, float_format="{:.3f}".format, formatters={"rows": "{:.0f}".format}
    )
    print(shown, file=sys.stderr if output == "-" else sys.stdout)
