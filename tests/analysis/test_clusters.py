"""Clusters of rows within a group, against statsmodels on the clusters' means."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import fabjax
from experiments.clusters import schools


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_tests_are_those_of_the_means_of_the_designs_columns(weights):
    data = schools(1).sample(frac=1, random_state=0)
    data["class"] = data["class"].mask(data["x"] > 2.5)
    question = "y ~ treated + I(x**2)", data, "school", "treated"
    result = fabjax.multigroup_test(*question, cluster="class", weights=weights)
    assert result.dropped == {"missing class": (data["x"] > 2.5).sum()}
    assert f"Used {data['class'].count():,} rows" in result.summary()
    rows = data[data["school"] == 3].assign(square=lambda d: d["x"] ** 2)
    rows["w"] = rows["w"] if weights else 1.0
    columns = rows[["y", "treated", "square"]].mul(rows["w"], axis=0).assign(w=rows["w"])
    means = columns.groupby(rows["class"]).mean()
    fit = smf.wls("y ~ treated + square", means.div(means["w"], axis=0), weights=means["w"]).fit()
    found = result.table.iloc[3]
    assert (found["n"], found["df_resid"]) == (len(means), fit.df_resid)
    assert found["p_f"] == pytest.approx(fit.pvalues["treated"])
    assert found["estimate"] == pytest.approx(fit.params["treated"])


def test_what_varies_only_within_clusters_cannot_be_tested():
    data = schools(2)
    data["x"] -= data.groupby(["school", "class"])["x"].transform("mean")
    table = fabjax.multigroup_test("y ~ x", data, "school", cluster="class").table
    assert set(table["status"]) == {"nothing to test"}
    for cluster, message in (("school", "single cluster"), ("clas", "Did you mean 'class'")):
        with pytest.raises(fabjax.InputError, match=message):
            fabjax.multigroup_test("y ~ x", data, "school", cluster=cluster)


def test_saved_models_comparisons_and_commands_keep_the_clusters(command_line):
    data = schools(3, effect=0.5)
    data.assign(**{"class": "1.1" + data["class"].map("0".__mul__)}).to_csv("in.csv", index=False)
    expected = fabjax.multigroup_test("y ~ treated", data, "school", cluster="class").table
    asked = "in.csv", "--formula", "y ~ treated", "--group", "school", "--cluster", "class"
    command_line("test", *asked, "--save-model", "m.json", "--output", "a.csv")
    command_line("test", "in.csv", "--model", "m.json", "--output", "b.csv")
    for name in ("a.csv", "b.csv"):
        np.testing.assert_allclose(pd.read_csv(name)["p_f"], expected["p_f"])
    assert command_line("test", "in.csv", "--model", "m.json", "--cluster", "x")[0] == 2
    command_line("compare", *asked, "--groups", "0,1", "--output", "c.csv")
    means = data[data["school"] < 2].groupby(["school", "class"]).mean().reset_index()
    fit = smf.ols("y ~ treated * school", means).fit()
    assert pd.read_csv("c.csv")["f_pvalue"][0] == pytest.approx(fit.pvalues["treated:school"])
