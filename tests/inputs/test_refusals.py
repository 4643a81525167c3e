"""Calls that cannot be answered get an error that names the cause."""

import io

import jax
import numpy as np
import pandas as pd
import pytest

import fabjax
from fabjax import InputError, Prior
from tests import oracles

DATA = pd.DataFrame(oracles.simulate_table(0)).assign(
    f=np.tile(list("abc"), 160), k=np.tile([1, 2], 240), empty=np.nan
)
TRIALS = pd.DataFrame({"e": [0.5, 0.3, 0.9], "se": [0.3, 0.2, 0.4], "low": 2.0, "high": 3.0})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ I(k %in% c(1, 2))", {}, "R's %in%"),
        ("y ~ as.factor(k)", {}, r"as.factor. Write C\(x\)"),
        ("y ~ 0", {}, "has no terms"),
        ("y ~ C(f, 3)", {}, "give contrasts"),
        ("y ~ C(f, levels=['a', 'b'])", {}, "not in its list of levels"),
        ("y ~ I(1e150 * x0)", {}, "Give it in"),
        ("y ~ x0", {"group": []}, "at least one column"),
        ("y ~ x0", {"group": DATA["g"].tolist()}, "name of a column"),
        ("y ~ x0", {"linking": "empty"}, "entirely missing"),
        ("y ~ x0", {"hypothesis": "x0 = inf"}, "not finite"),
        ("y ~ x0", {"hypothesis": ([[0, 1j]], [0])}, "arrays of numbers"),
        ("y ~ x0", {"intervals": "yes"}, "True or False"),
        ("y ~ x0", {"statistic": "cone", "variance_inflation": 2}, "cone test uses only"),
    ],
)
def test_of_a_table(formula, options, message):
    with pytest.raises(InputError, match=message):
        fabjax.multigroup_test(formula, DATA, **{"group": "g"} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": [1, 2, 3]}, "estimate must name a column"),
        ({"estimate": "e ~ se"}, "column or an expression"),
        ({"standard_error": 0.3}, "standard_error must name"),
        ({"standard_error": None, "limits": 3}, "limits must name"),
        ({"standard_error": None, "pvalue": 0.05}, "pvalue must name"),
        ({"df": [4, 5, 6]}, "df must be a number or the name"),
    ],
)
def test_of_estimates(options, message):
    with pytest.raises(InputError, match=message):
        fabjax.estimates_test(TRIALS, **{"estimate": "e", "standard_error": "se"} | options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"statistic": print}, "name of a statistic"),
        (DATA, {"estimator": print}, "no one model"),
        (DATA.assign(y=DATA["y"].mask(DATA["g"] == 1)), {}, "Group '1' has no usable rows"),
    ],
)
def test_of_a_comparison(data, options, message):
    with pytest.raises(InputError, match=message):
        fabjax.compare_groups("y ~ x0", data, "g", [0, 1], **options)


def test_of_a_result(hsb_result):
    given = fabjax.multigroup_test("y ~ x0", DATA, "g", prior=Prior([1.0], [[1.0]], 1.0))
    for message, call in {
        "forest plot needs a hypothesis on one": lambda: hsb_result.plot("forest"),
        "no FAB test: nothing to test": lambda: hsb_result.influence(9198),
        "needs a last axis": lambda: hsb_result.pvalue_at(1224, [0, 0, 0]),
        "influence needs priors fitted": lambda: given.influence(0),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_of_a_table_under_jit():
    def analyse(mean):
        return fabjax.multigroup_test("y ~ x0", DATA, "g", prior=Prior(mean, [[1.0]], 1.0))

    with pytest.raises(InputError, match="cannot be tested under jit"):
        jax.jit(analyse)(np.ones(1))


@pytest.mark.parametrize(
    ("fitted", "new", "message"),
    [
        (DATA, DATA.assign(x0=DATA["f"]), "numeric in the saved model"),
        (DATA.assign(x0=DATA["k"].map({1: "a", 2: "b"})), DATA, "not in the saved model"),
    ],
)
def test_of_a_column_whose_kind_has_changed_since_the_fit(fitted, new, message):
    with pytest.raises(InputError, match=message):
        fabjax.fit_linking_model("y ~ x0", fitted, "g").test(new)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (b"g,y\n1,2\n", {"thousands": "x"}, "--thousands must be one of"),
        (b"g,y\nNA,NA\n\0\0\0\x01\x02", {}, "holds zero bytes"),
        (b"g,y\n,\n,\n", {}, "no rows"),
    ],
)
def test_of_a_file(text, options, message):
    with pytest.raises(InputError, match=message):
        fabjax.read_table(io.BytesIO(text), **options)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimates t.csv --estimate e", "Exactly one of --standard-error"),
        ("estimates t.csv --estimate e --model m.json", "already fixes"),
        ("estimates t.csv --model m.json", "fitted to rows, not to estimates"),
        ("test d.csv --formula y~x0 --group g --plot a.png --plot-kind intervals", "--intervals"),
        ("plan d.csv --formula y~x0 --group g --groups 20", "either --rows"),
        ("plan d.csv --formula y~x0 --group g --groups 2x --rows 5", "whole numbers with commas"),
    ],
)
def test_of_a_command(command_line, line, message):
    TRIALS.to_csv("t.csv", index=False)
    DATA.to_csv("d.csv", index=False)
    fabjax.fit_linking_model("y ~ x0", DATA, "g").save("m.json")
    status, _, errors = command_line(*line.split())
    assert (status, message in errors) == (2, True)
