from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

import fabjax

FILES = Path(__file__).parent / "files"


@pytest.fixture(scope="session")
def files():
    """Made-up inputs. `answers.csv` has each group's F-test by plain least squares."""
    return FILES


@pytest.fixture
def saved_as(tmp_path):
    """Write a table in a format, and read it back."""

    def through(ending, table, value_labels=None, **options):
        path = tmp_path / f"table.{ending}"
        writers = {
            "csv": lambda: table.to_csv(path, index=False),
            "xlsx": lambda: table.to_excel(path, index=False),
            "parquet": lambda: table.to_parquet(path),
            "dta": lambda: table.to_stata(path, write_index=False, value_labels=value_labels),
            "sav": lambda: pyreadstat.write_sav(
                table, str(path), variable_value_labels=value_labels
            ),
        }
        writers[ending]()
        return fabjax.read_table(path, **options)

    return through


@pytest.fixture(scope="session")
def coded():
    """The numbers in coded.dta."""
    return pd.read_stata(FILES / "coded.dta", convert_categoricals=False)
