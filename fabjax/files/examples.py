"""Load the data that come with fabjax."""

import importlib.resources

import pandas as pd


def load_hsb() -> pd.DataFrame:
    """Load example data: the mathematics scores of 7,185 pupils in 160 schools.

    They come from High School and Beyond 1982, by the US National Center for Education Statistics.
    This is the subset of Raudenbush and Bryk, as in R's mlmRev.

    Returns:
        A pandas data frame with a row for each pupil.

    >>> fabjax.load_hsb().columns.tolist()
    ['school', 'sector', 'minority', 'sex', 'ses', 'math']
    """
    with (importlib.resources.files("fabjax") / "data" / "hsb82.csv").open("rb") as file:
        return pd.read_csv(file)
