"""The commands that simulate: `sweep` and `plan`."""

import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import fabjax
from fabjax.cli import flags
from fabjax.cli.flags import FITTING, TESTING, PriorOption, TestOption
from fabjax.cli.outputs import plain_warnings, progress_bar
from fabjax.errors import InputError

Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]
Memory = Annotated[
    float | None, Option(help="The MB for working arrays on each device, if not the usual.")
]


def _leave_gpu_to_workers(scheduler: str | None) -> None:
    """Keep a cluster's client from opening a GPU at all. Call this before JAX is imported."""
    if scheduler and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"


def sweep(
    spec: Annotated[str, Argument(metavar="SPEC", help="A TOML file that describes the sweep.")],
    output: Annotated[
        str, Option(metavar="FOLDER", help="Where to write. A stopped sweep resumes from it.")
    ],
    keep: Annotated[
        bool, Option("--keep", help="Write every replicate's figures to replicates.csv.")
    ] = False,
    scheduler: Scheduler = None,
    memory_mb: Memory = None,
) -> None:
    """Simulate level and power over a grid, and write a table and its power curves.

    \b
    Example:
      fabjax sweep spec.toml --output power

    \b
    where spec.toml is:
      kind = "single"       # or "multigroup" or "estimates"
      replicates = 100000
      tests = ["f", "cone", "afab", "fab"]
      \\[grid]
      n = [10, 40]
      p = [3, 8]
      effect = [0, 1, 2]    # |X beta| / sigma
      angle = [0, 60]       # degrees between X beta and X mean
      prior_effect = [2]    # |X mean| / sigma
      gamma = [0.5]         # cov = gamma sigma^2 (X'X)^-1
    """
    _leave_gpu_to_workers(scheduler)
    from fabjax.simulation.runner.folder import PLOT, TABLE

    with plain_warnings(), progress_bar() as progress:
        table = fabjax.sweep(
            spec,
            output,
            keep=keep,
            scheduler=scheduler,
            memory_mb=memory_mb,
            progress=progress or True,
        )
    folder = Path(output)
    print(f"Wrote {len(table):,} rows to {folder / TABLE}, and {folder / PLOT}.")


def _counts(flag: str, given: list[str]) -> list[int]:
    words = [word.strip() for each in given for word in each.split(",")]
    if wrong := [word for word in words if not word.isdecimal() or word[:-1].startswith("0")]:
        raise InputError(f"{flag} takes whole numbers with commas between, not {wrong[0]!r}.")
    return [int(word) for word in words]


def plan(
    context: Context,
    file: flags.File,
    formula: Annotated[str, Option(help=flags.FORMULA_HELP)],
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
    replicates: Annotated[int, Option(help="The simulated studies of each size.")] = 500,
    output: flags.Output = None,
    plot: flags.Plot = None,
    folder: Annotated[
        str | None, Option(help="Keep finished work here, so that a stopped plan resumes.")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on with a folder that another version of fabjax wrote.")
    ] = False,
    scheduler: Scheduler = None,
    memory_mb: Memory = None,
    linking: flags.Linking = None,
    hedge: flags.Hedge = 0.0,
    components: flags.Components = "1",
    covariance: flags.Covariance = "full",
    variances: flags.Variances = "constant",
    estimator: flags.Estimator = "ml",
    holdout: flags.Holdout = "auto",
    model: Annotated[
        str | None, PriorOption(help="Draw the effects from this saved linking model instead.")
    ] = None,
    alpha: flags.Alpha = 0.05,
    adjust: flags.Adjust = "bh",
    moderate: flags.Moderate = None,
    weights: flags.Weights = None,
    cluster: flags.Cluster = None,
    independent: flags.Independent = False,
    seed: Annotated[int, TestOption(help="The seed of the simulation.")] = 0,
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
      fabjax plan pilot.csv --formula "y ~ x" --group g --groups 20 --rows 30
    """
    if (rows is None) == (power is None):
        raise InputError("Give either --rows, to find the power, or --power, to find the rows.")
    counts, sizes = _counts("--groups", groups), _counts("--rows", rows) if rows else None
    _leave_gpu_to_workers(scheduler)

    from fabjax.files.writing import check_destination, write_table

    if output is not None:
        check_destination(output, protect=[file, *filter(None, [model])], contents=None)
    with plain_warnings(), progress_bar() as progress:
        table = fabjax.plan_study(
            formula,
            flags.read_file(context, group, cluster),
            group,
            hypothesis or None,
            groups=counts,
            rows=sizes,
            prior=fabjax.load_linking_model(model) if model else None,
            progress=progress or True,
            **flags.keywords(context, "power scale replicates plot", FITTING, TESTING),
            **flags.keywords(context, "folder resume scheduler memory_mb"),
        )
    if output:
        write_table(table, output)
    shown = table.to_string(
        index=False, float_format="{:.3f}".format, formatters={"rows": "{:.0f}".format}
    )
    print(shown, file=sys.stderr if output == "-" else sys.stdout)
