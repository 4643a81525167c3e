"""These are the flags that the commands share."""

import os
import sys
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from typer import Argument, Option

if TYPE_CHECKING:  # The library checks such a word, and suggests the nearest choice.
    Word: TypeAlias = Any
    OptionalWord: TypeAlias = Any
else:
    Word, OptionalWord = str, str | None

File = Annotated[
    str, Argument(help="CSV, TSV, Stata, Excel, Parquet or SPSS; - is standard input.")
]
GROUP_HELP = "The column that names the groups. Repeat it for a group of each combination."
Estimator = Annotated[Word, Option(help="ml, moments or moments-unequal.")]
Variances = Annotated[
    str,
    Option(
        help="constant, inverse-gamma, folded-normal or empirical; or with given parameters, "
        "inverse-gamma:SHAPE,SCALE or folded-normal:LOC,VAR[,SCALE]."
    ),
]
Components = Annotated[str, Option(help="Normals in a mixture: auto, or a number.")]
Covariance = Annotated[Word, Option(help="full, or shrunk for many coefficients and few groups.")]
MODERATE_HELP = (
    "Borrow the other groups' error variances. The level then holds on average over groups, and "
    "NOT for each: with 4 residual df, it is about 13% in the noisiest tenth, where 5% is stated."
)
Moderate = Annotated[bool | None, Option("--moderate/--no-moderate", help=MODERATE_HELP)]
Holdout = Annotated[str, Option(help="auto, loo, a number of folds, or none.")]
Adjust = Annotated[Word, Option(help="bh, storey, by, holm, bonferroni or e-bh.")]
Alpha = Annotated[float, Option(help="The level.")]
Intervals = Annotated[bool, Option("--intervals", help="Add confidence intervals.")]
Estimates = Annotated[str | None, Option(help="Write each group's estimates here.")]
Plot = Annotated[str | None, Option(help="Draw the results as .png, .pdf or .svg.")]
PlotKind = Annotated[
    str, Option(help="overview, pvalues, sorted, estimates, variances, qq, intervals or forest.")
]
SaveModel = Annotated[str | None, Option(help="Save the linking model as JSON.")]
Model = Annotated[str | None, Option(help="Test under this saved linking model.")]
Statistic = Annotated[Word, Option(help="fab, afab or cone.")]
Method = Annotated[Word, Option(help="auto, monte-carlo or permutation.")]
Draws = Annotated[int | None, Option(help="The number of draws, where p-values are simulated.")]
Seed = Annotated[int, Option(help="The seed of those draws.")]
Linking = Annotated[str | None, Option(help='Group-level covariates, such as "flp + urban".')]
Weights = Annotated[str | None, Option(help="A column of precision weights, not survey weights.")]
Cluster = Annotated[
    str | None,
    Option(help="A column of clusters within a group, such as classes. Tests their means."),
]
Independent = Annotated[
    bool, Option("--independent", help="Vouch that the groups share no noise, and skip the check.")
]
Hedge = Annotated[float, Option(help="The prior's weight on a diffuse alternative, such as 0.1.")]
Inflation = Annotated[float, Option(help="Multiply the prior's error variance by this.")]
Output = Annotated[
    str | None,
    Option(help="Write the table as .csv, .tsv, .json, .parquet or .xlsx; - is standard output."),
]
Missing = Annotated[
    list[str] | None,
    Option(help="Missing codes, as -9,-8, or for one column as lfq=0; may repeat."),
]
Separator = Annotated[str | None, Option(help="The character between fields, or tab or space.")]
Decimal = Annotated[OptionalWord, Option(help="The decimal mark.")]
Thousands = Annotated[OptionalWord, Option(help="The mark between thousands.")]
Encoding = Annotated[str | None, Option(help="The text encoding, such as cp1252.")]
Sheet = Annotated[str | None, Option(help="The Excel sheet's name, or its number from 1.")]
HeaderRow = Annotated[int | None, Option(help="The line that holds the column names, from 1.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]
Memory = Annotated[
    float | None, Option(help="The MB for working arrays on each device, if not the usual.")
]


def leave_gpu_to_workers(scheduler: str | None) -> None:
    """Keep a cluster's client from opening a GPU at all. Call this before JAX is imported."""
    if scheduler and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"


def label_columns(group: list[str], cluster: str | None) -> list[str]:
    return group if cluster is None else [*group, cluster]


def word_or_number(text: str) -> Any:
    return int(text) if text.removeprefix("-").isdecimal() else text


def parse_variances(text: str) -> Any:
    from fabjax.core import variances  # The commands' help must not wait for JAX.

    return variances.parse_variances(text, "--variances")
