"""A group on a line, a wild group in the plots, and formulas of very many terms."""

import itertools

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fabjax
from fabjax.design.terms import expand
from tests import oracles
from tests.oracles import large


@pytest.mark.parametrize("options", [{}, large({"hedge": 0.1}), large({"statistic": "cone"})])
@pytest.mark.parametrize("slope", [3, -2, 1e-3, 1])
def test_the_interval_of_a_group_on_a_line_holds_its_estimate(slope, options):
    data = pd.DataFrame(oracles.simulate_table(0, groups=12))
    data.loc[data.g == 1, "x0"] = np.arange(12.0)
    data.loc[data.g < 2, "y"] = 2 + slope * data.x0
    table = fabjax.multigroup_test("y ~ x0", data, "g", intervals=True, **options).table[:2]
    assert table.status.str.startswith("perfect fit").all()
    np.testing.assert_allclose(table.estimate, slope)
    assert ((table.ci_low <= table.estimate) & (table.estimate <= table.ci_high)).all()


@pytest.mark.parametrize("groups", [8, 40])
@pytest.mark.parametrize("kind", ["intervals", "variances", "forest", "estimates"])
def test_a_wild_group_is_clipped_and_marked(kind, groups):
    data = pd.DataFrame(oracles.simulate_table(0, groups=groups))
    data.loc[data.g == 2, "y"] *= 1000
    result = fabjax.multigroup_test("y ~ x0", data, "g", intervals=True)
    (axes,) = result.plot(kind).axes
    low, high = axes.get_ylim() if kind == "intervals" else axes.get_xlim()
    legend = axes.get_legend()
    assert "1 beyond the axes" in [each.get_text() for each in (legend.get_title(), *legend.texts)]
    others = result.table.estimate.drop(index=2)
    if kind == "variances":
        others = np.delete(result.summaries.rss / 10, 2)
    assert low <= others.min() and others.max() <= high
    assert high - low < 8 * np.ptp(others)


def total(count, letter="x"):
    return "(" + " + ".join(f"{letter}{k}" for k in range(count)) + ")"


@pytest.mark.parametrize(
    "terms",
    [
        f"{total(40)}**5",
        f"{total(40)}^1000000",
        f"({total(40)}**2)**3",
        "*".join([total(40)] * 5),
        ":".join([total(40)] * 6),
        "*".join(f"x{k}" for k in range(40)),
    ],
)
def test_a_formula_of_too_many_terms_is_refused_before_they_are_listed(terms):
    data = {name: [1.0, 2.0] for name in ["g", "y", *(f"x{k}" for k in range(40))]}
    with pytest.raises(fabjax.InputError, match="crosses too many columns"):
        fabjax.multigroup_test(f"y ~ {terms}", data, "g")


def test_a_high_power_of_few_terms_is_every_product():
    names = [f"x{k}" for k in range(9)]
    expected = [each for size in range(10) for each in itertools.combinations(names, size)]
    assert expand(f"{total(9)}**50")[0] == expected


SIDES = st.recursive(
    st.sampled_from("abcde"),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+++*:/"), inner)
        | st.builds("({} + {})**{}".format, inner, inner, st.integers(1, 3))
    ),
    max_leaves=7,
)


@given(SIDES)
def test_the_terms_and_their_order_are_formulaics(side):
    expected = [
        tuple(factor.expr for factor in term.factors if factor.expr != "1")
        for term in formulaic.Formula(side)
    ]
    assert expand(side)[0] == expected
