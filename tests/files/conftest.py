import io

import numpy as np
import pandas as pd
import pytest

from fabjax.errors import InputError
from fabjax.files.reading import read_table


@pytest.fixture
def clean():
    """A small table with labels, accents, decimals, thousands and a missing value."""
    return pd.DataFrame(
        {
            "school": ["Zürich", "Zürich", "St Mary", "St Mary", "Åre", "Åre"],
            "sex": ["F", "M", "M", "F", "F", "M"],
            "income": [1200, 45000, 1234567, 980, 15300, 7000],
            "ses": [-1.5, 0.25, np.nan, 1.125, 0.0, -0.75],
            "math": [5.876, 19.7, 20.35, 8.5, 1017.25, 4.0],
        }
    )


@pytest.fixture
def read():
    """Read text or bytes as if they were a file."""

    def read(contents, **options):
        data = contents.encode() if isinstance(contents, str) else contents
        return read_table(io.BytesIO(data), **options)

    return read


@pytest.fixture
def refusal(read):
    """The message with which the contents are refused."""

    def refusal(contents, **options):
        with pytest.raises(InputError) as caught:
            read(contents, **options)
        return str(caught.value)

    return refusal
