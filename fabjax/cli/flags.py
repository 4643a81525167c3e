"""The flags that the commands share, and the library's keywords that they stand for."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

import fabjax

if TYPE_CHECKING:
    import pandas as pd

# These options stand under a title in the help. Any other is a usual one, and comes first.
ResultOption = partial(Option, rich_help_panel="More results")
PriorOption = partial(Option, rich_help_panel="The prior")
TestOption = partial(Option, rich_help_panel="The test")
FileOption = partial(Option, rich_help_panel="Reading the file")

File = Annotated[
    str, Argument(help="CSV, TSV, Stata, Excel, Parquet or SPSS; - is standard input.")
]
FORMULA_HELP = 'The model, such as "math ~ ses + sex".'
GROUP_HELP = "The column that names the groups. Repeat it for a group of each combination."
Output = Annotated[
    str | None,
    Option(help="Write the table as .csv, .tsv, .json, .parquet or .xlsx; - is standard output."),
]
Plot = Annotated[str | None, Option(help="Draw the results as .png, .pdf or .svg.")]

Intervals = Annotated[bool, ResultOption("--intervals", help="Add confidence intervals.")]
Estimates = Annotated[str | None, ResultOption(help="Write each group's estimates here.")]
SaveModel = Annotated[str | None, ResultOption(help="Save the linking model as JSON.")]

Linking = Annotated[str | None, PriorOption(help='Group-level covariates, such as "flp + urban".')]
Hedge = Annotated[float, PriorOption(help="The weight on a diffuse alternative, such as 0.1.")]
Components = Annotated[str, PriorOption(help="Normals in a mixture: auto, or a number.")]
Covariance = Annotated[
    str, PriorOption(help="full, or shrunk for many coefficients and few groups.")
]
Variances = Annotated[
    str,
    PriorOption(
        help="constant, inverse-gamma, folded-normal or empirical; or with given parameters, "
        "inverse-gamma:SHAPE,SCALE or folded-normal:LOC,VAR[,SCALE]."
    ),
]
Inflation = Annotated[float, PriorOption(help="Multiply the prior's error variance by this.")]
Estimator = Annotated[str, PriorOption(help="ml, moments or moments-unequal.")]
Holdout = Annotated[str, PriorOption(help="auto, loo, a number of folds, or none.")]
Model = Annotated[str | None, PriorOption(help="Test under this saved linking model.")]

Alpha = Annotated[float, TestOption(help="The level.")]
Adjust = Annotated[str, TestOption(help="bh, storey, by, holm, bonferroni or e-bh.")]
Moderate = Annotated[
    bool | None,
    TestOption(
        "--moderate/--no-moderate",
        help="Borrow the other groups' error variances. The level then holds on average over "
        "groups, and NOT for each: with 4 residual df, it is about 13% in the noisiest tenth, "
        "where 5% is stated.",
    ),
]
Weights = Annotated[
    str | None, TestOption(help="A column of precision weights, not survey weights.")
]
Cluster = Annotated[
    str | None,
    TestOption(help="A column of clusters within a group, such as classes. Tests their means."),
]
Independent = Annotated[
    bool,
    TestOption("--independent", help="Vouch that the groups share no noise, and skip the check."),
]
Statistic = Annotated[str, TestOption(help="fab, afab or cone.")]
Method = Annotated[str, TestOption(help="auto, monte-carlo or permutation.")]
Draws = Annotated[int | None, TestOption(help="The number of draws, where p-values are simulated.")]
Seed = Annotated[int, TestOption(help="The seed of those draws.")]

Missing = Annotated[
    list[str] | None,
    FileOption(help="Missing codes, as -9,-8, or for one column as lfq=0; may repeat."),
]
Separator = Annotated[str | None, FileOption(help="The character between fields, or tab or space.")]
Decimal = Annotated[str | None, FileOption(help="The decimal mark.")]
Thousands = Annotated[str | None, FileOption(help="The mark between thousands.")]
Encoding = Annotated[str | None, FileOption(help="The text encoding, such as cp1252.")]
Sheet = Annotated[str | None, FileOption(help="The Excel sheet's name, or its number from 1.")]
HeaderRow = Annotated[int | None, FileOption(help="The line that holds the column names, from 1.")]

READING = "na sep decimal thousands encoding sheet header_row"
FITTING = "linking components covariance variances estimator holdout weights cluster"
TESTING = (
    "intervals hedge variance_inflation alpha adjust moderate independent statistic method "
    "draws seed"
)


def keywords(context: Context, *names: str) -> dict[str, Any]:
    """Give the values of these flags, as the library's keywords of the same names.

    A flag that the command lacks, or that has no value, is left to the library or a saved model.
    The library checks the values, and suggests the nearest choice.
    """
    from fabjax.core.variances import parse_variances  # The help must not wait for JAX.

    wanted = " ".join(names).split()
    found = {name: context.params[name] for name in wanted if context.params.get(name) is not None}
    for name in found.keys() & {"components", "holdout"}:
        if found[name].removeprefix("-").isdecimal():
            found[name] = int(found[name])
    if "variances" in found:
        found["variances"] = parse_variances(found["variances"], "--variances")
    return found


def read_file(context: Context, group: list[str], cluster: str | None = None) -> "pd.DataFrame":
    labels = group if cluster is None else [*group, cluster]
    options = {name: context.params[name] for name in READING.split()}
    return fabjax.read_table(context.params["file"], labels=labels, **options)
