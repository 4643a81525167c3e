"""The statistic of docs/architecture.md works once it is registered."""

import re
import typing
from pathlib import Path

import numpy as np
import pytest

import fabjax
from fabjax.analysis import options
from fabjax.core.score.statistics import STATISTICS
from tests import oracles


@pytest.fixture(scope="module")
def examples():
    text, names = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(), {}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), names)
    return names


@pytest.mark.large
def test_a_new_statistic_serves_a_table(examples, monkeypatch):
    """With one coefficient and no mean to aim at, the test is the F-test."""
    monkeypatch.setitem(STATISTICS, "cov", examples["COV_ALONE"])
    monkeypatch.setattr(options, "TableStatisticName", typing.Literal["cov"])
    data = oracles.simulate_table(0, 30, 7, (0.5,))
    prior = fabjax.Prior([1.0], [[1.0]], 1.0)
    result = fabjax.multigroup_test("y ~ x0", data, "g", statistic="cov", prior=prior)
    np.testing.assert_allclose(result.table["p_fab"], result.table["p_f"], rtol=1e-8)
    assert "cov" in result.summary().lower()
