"""Tables are summarised in NumPy and arrays in JAX. They must agree, also on what is rounding."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fabjax
from fabjax.core.procedure import status_of
from fabjax.design.reduction import GroupedRows, group_rows, reduce_groups

GROUPS, ROWS = 12, 9
COLUMNS = ("normal", "constant", "zero", "copy", "sum", "dummy", "year", "nearly constant")
RESPONSES = ("noise", "perfect", "nuisance alone", "zero", "hidden by an offset", "offset")


def columns_of(kinds, rng):
    columns = []
    for kind in kinds:
        noise = rng.normal(size=(GROUPS, ROWS))
        columns.append(
            {
                "normal": noise * 10.0 ** rng.integers(-6, 7),
                "constant": 0 * noise + 1,
                "zero": 0 * noise,
                "copy": 3 * columns[-1] if columns else noise,
                "sum": columns[0] + columns[-1] if columns else noise,
                "dummy": 1.0 * (noise > 0.5),
                "year": 2000.0 + np.arange(ROWS) + 0 * noise,
                "nearly constant": 1000 + noise,
            }[kind]
        )
    return np.stack(columns, -1)


def response_of(kind, columns, rng):
    noise, unit = rng.normal(size=(GROUPS, ROWS)), columns / (np.abs(columns).max((0, 1)) + 1e-300)
    return {
        "noise": noise,
        "perfect": unit.sum(-1),
        "nuisance alone": unit[..., :2].sum(-1),
        "zero": 0 * noise,
        "hidden by an offset": 1e12 + 0.1 * unit[..., -1] + 0.001 * noise,
        "offset": 1e8 + noise,
    }[kind]


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(COLUMNS), min_size=5, max_size=5),
    st.sampled_from(RESPONSES),
    st.integers(0, 2**16),
)
def test_both_routines_make_the_same_summaries(kinds, response, seed):
    rng = np.random.default_rng(seed)
    columns = columns_of(kinds, rng)
    y = response_of(response, columns, rng)
    where = np.arange(ROWS) < rng.integers(1, ROWS + 1, (GROUPS, 1))
    Z, X = columns[..., :2], columns[..., 2:]
    arrays = fabjax.summarise(y, X, where, Z, keep_rows=True)
    rows = GroupedRows(y[where], X[where], Z[where], np.nonzero(where)[0], GROUPS)
    table, scale, *_ = reduce_groups(rows)

    assert table.n.tolist() == arrays.n.tolist()
    assert table.rank.tolist() == arrays.rank.tolist()
    assert status_of(table).tolist() == status_of(arrays).tolist()
    for groups, each in group_rows(rows):
        assert each.flip.tolist() == arrays.rows.flip[groups].tolist()
    # Columns such as years are nearly collinear, which multiplies the rounding error.
    slack = 1e-9 * np.linalg.norm(y * where, axis=1)
    assert (abs(np.sqrt(table.rss) * scale - np.sqrt(arrays.rss)) <= slack).all()
    assert (abs(table.effects * scale[:, None] - arrays.effects) <= slack[:, None]).all()
    sizes = np.linalg.norm(X * where[..., None], axis=1)[:, None]
    assert (abs(table.factor - arrays.factor) <= 1e-9 * sizes).all()


@pytest.mark.parametrize(
    ("offset", "size", "dtype"), [(1e12, 1e-3, np.float64), (2e3, 1e-4, np.float32)]
)
def test_an_offset_that_nearly_hides_the_residuals_makes_no_perfect_fit(offset, size, dtype):
    x = np.arange(6.0)
    y = (offset + size * (3 * x + 2 * np.array([1, -2, 1.5, -1, 2, -1.5]))).astype(dtype)
    expected = stats.linregress(x, y.astype(float) - offset).pvalue
    prior = fabjax.Prior([0.003], [[1e-6]], 1e-5)
    test = fabjax.fab_test(y, x, prior, np.ones(6))
    table = fabjax.multigroup_test("y ~ x", {"y": y, "x": x, "g": [1] * 6}, "g", prior=prior).table
    assert (test.status, table["status"][0]) == ("ok", "ok")
    assert [test.f_pvalue, table["p_f"][0]] == pytest.approx([expected] * 2, rel=0.05)
