"""Summaries fit 100 columns. The models are built by hand, so that no wide fit is compiled."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

import fabjax
from fabjax.analysis.comparing import Comparison
from fabjax.analysis.fitted_model import Mixing
from fabjax.analysis.questions import pose
from fabjax.analysis.results import LinkingModel
from fabjax.reports.text import Grid, Report, printable

STEMS = {"short": "x", "long": "hours_of_homework_" * 7, "wide": "家庭作业" * 15}


def widest(report):
    return max(map(cell_len, report.splitlines()))


def model_of(names, mixed=False, cov=None):
    rng, size = np.random.default_rng(0), len(names)
    data = {name: rng.normal(size=4) for name in ["y", *names]} | {"g": [1, 1, 2, 2]}
    question = pose(f"y ~ {' + '.join(names)}", data, "g", None, None, None).question
    covariates, root = [f"{name}_mean" for name in names], rng.normal(size=(size, size))
    slopes = rng.normal(size=(size, size)) * 1e-5
    prior = fabjax.Prior(slopes[0], root @ root.T if cov is None else cov, 1.0)
    return LinkingModel(
        fabjax.Mixture([prior] * 3, [0.5, 0.3, 0.2]) if mixed else prior,
        pd.DataFrame(slopes, covariates, names), pd.DataFrame(abs(slopes), covariates, names),
        -1.0, True, False, "ml", ("1", "2"), (),
        question._replace(linking=" + ".join(covariates)),
        Mixing(0.1, np.stack([slopes] * 3)) if mixed else None,
    )  # fmt: skip


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("size", [5, 20])
@pytest.mark.parametrize("stem", STEMS)
def test_a_model_fits_and_keeps_its_numbers(stem, size, mixed):
    model = model_of([f"{STEMS[stem]}{k}" for k in range(size)], mixed)
    summary = model.summary()
    numbers = [*model.coefficients.to_numpy().ravel(), *model.components["sd"][size * mixed :]]
    assert widest(summary) <= 100
    assert set(map(printable, numbers)) <= set(summary.split())


def test_many_coefficients_show_their_strongest_correlations_and_say_so():
    names, cov = [f"x{k}" for k in range(20)], np.eye(20)
    cov[[3, 17, 1, 2], [17, 3, 2, 1]] = -0.9, -0.9, 0.4, 0.4
    cov[0, 0] = 0
    words = " ".join(model_of(names, cov=cov).summary().split())
    assert "strongest 10 of 190 correlations. The whole cov is in prior.cov" in words
    assert "correlation x3 x17 -0.900 x1 x2 0.400" in words
    assert "no correlations" in model_of(names, cov=0 * cov).summary()


@pytest.mark.parametrize("stem", STEMS.values(), ids=STEMS)
def test_a_result_and_a_comparison_fit(hsb_result, stem):
    labels = [f"{stem}{label}" for label in hsb_result.table["group"]]
    ends = dict.fromkeys(["estimate", "ci_low", "ci_high", "t_low", "t_high"], -123456789.0)
    table, notes = hsb_result.table.assign(group=labels, **ends), (stem * 3,)
    model = model_of([f"{stem}{k}" for k in range(20)])
    summary = dataclasses.replace(hsb_result, table=table, model=model, notes=notes).summary()
    about = (f"y ~ {stem}", tuple(labels[:30]), f"{stem} is 0", None, {stem: 2}, notes, None, [])
    assert widest(summary) <= 100
    assert widest(Comparison(*[0.5] * 6, 1, 9, "ok", *about).summary()) <= 100


@given(st.lists(st.text("a -字", max_size=130), min_size=1, max_size=9))
def test_a_grid_loses_no_letter(texts):
    numbers = list(range(len(texts)))
    report = Report.of([Grid(["", *texts], [["row", *numbers]])])
    assert widest(report) <= 100
    assert [report.count(c) for c in "a-字"] == ["".join(texts).count(c) for c in "a-字"]
    assert re.findall(r"\d", report) == list(map(str, numbers))
    assert all("row" in line for line in report.splitlines() if re.search(r"\d", line))
