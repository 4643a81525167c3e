"""Plans, against the power of the t-test in closed form."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fabjax
from fabjax.planning.search import MOST_ROWS, least_rows
from fabjax.runtime import programs
from fabjax.simulation.pilot import draw_like_pilot, make_pilot, resample_rows
from fabjax.tree_utils import repeated

RANDOM = np.random.default_rng(0)
PILOT = pd.DataFrame({"g": np.repeat(np.arange(30), 9), "y": RANDOM.normal(3, 2, 270)})
QUESTION = "y ~ 1", PILOT, "g", "Intercept = 2"
EFFECT = {"prior": fabjax.Prior([4.0], [[0.0]], 4.0), "scale": 0.5, "groups": 16}


def t_power(rows, shift=0.5, spread=0.0, sides=2):
    widening = np.sqrt(1 + rows * spread**2)
    t = stats.nct(rows - 1, shift * np.sqrt(rows) / widening)
    critical = stats.t.isf(0.05 / sides, rows - 1) / widening
    return t.sf(critical) + (sides - 1) * stats.nct(rows - 1, -t.args[1]).sf(critical)


@pytest.mark.large
def test_a_plan_has_the_power_of_the_t_test(tmp_path):
    plan = fabjax.plan_study(*QUESTION, rows=[5, 20, 40], plot=tmp_path / "a.png", **EFFECT)
    f, fab = (plan[plan["test"] == name] for name in ("f", "fab"))
    assert (abs(f["power"] - t_power(f["rows"])) < 4 * f["power_error"]).all()
    assert (abs(fab["power"] - t_power(fab["rows"], sides=1)) < 5 * fab["power_error"]).all()
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")

    compiled = set(programs._programs._entries)
    least = fabjax.plan_study(*QUESTION, power=0.8, folder=tmp_path / "kept", **EFFECT)
    assert set(programs._programs._entries) == compiled
    assert t_power(33) < 0.8 < t_power(34) and t_power(26, sides=1) < 0.8 < t_power(27, sides=1)
    assert least["rows"].tolist() == pytest.approx([34, 27], abs=1)
    assert (least["power"] >= 0.8).all()
    told = []
    again = fabjax.plan_study(
        *QUESTION, power=0.8, folder=tmp_path / "kept", progress=lambda *s: told.append(s), **EFFECT
    )
    pd.testing.assert_frame_equal(again, least)
    assert set(told) == {("Chunks", 1, 1)}


@pytest.mark.large
def test_the_command_draws_effects_from_the_fitted_model(command_line):
    data = PILOT.assign(y=PILOT["y"] + np.repeat(RANDOM.normal(size=30), 9))
    data.to_csv("pilot.csv", index=False)
    flags = "--formula y~1 --group g --groups 16 --rows 3,6 --scale 0.5 --output plan.csv"
    code, out, _ = command_line("plan", "pilot.csv", *flags.split())
    f = pd.read_csv("plan.csv").query("test == 'f'")
    fit = fabjax.fit_linking_model("y ~ 1", data, "g").prior
    shift, spread = 0.5 * np.array([fit.mean.item(), fit.cov.item() ** 0.5]) / fit.variance**0.5
    assert (code, "power_error" in out) == (0, True)
    assert (abs(f["power"] - t_power(f["rows"], shift, spread)) < 4 * f["power_error"]).all()


def test_groups_rows_and_effects_are_drawn_from_the_pilot():
    codes, covariates = np.array([2, 0, 2, 1, 0, 2]), np.array([[1.0], [np.nan], [3.0], [5.0]])
    variance = fabjax.DiscreteVariance([1.0, 9.0], [0.25, 0.75])
    parts = [fabjax.Prior([5.0], [[0.25]], 4.0), fabjax.Prior([-5.0], [[0.0]], variance)]
    truth = repeated(fabjax.Mixture(parts, [1, 4]), 4)
    pilot = make_pilot(np.arange(6.0)[:, None], codes, covariates, truth, 2.0)
    pilot = jax.tree.map(jax.numpy.asarray, pilot)
    source, theta, sigma = map(np.asarray, draw_like_pilot(pilot, jax.random.key(0), 8000))
    shares = [source.mean(), *((sigma.round(9) == value).mean() for value in (2, 1, 3))]
    assert shares == pytest.approx([0.5, 0.2, 0.2, 0.6], abs=0.02)
    assert stats.kstest(theta[theta > 0], stats.norm(10, 1).cdf).pvalue > 0.001
    rows = resample_rows(pilot, np.array([0, 1]), RANDOM.random((2, 99)))[..., 0]
    assert [set(each) for each in rows.tolist()] == [{1, 4}, {0, 2, 5}]


@given(st.integers(1, 2 * MOST_ROWS))
def test_the_search_finds_the_least_rows(needed):
    assert least_rows(lambda rows: rows >= needed) == (needed if needed <= MOST_ROWS else None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either rows"),
        ({"rows": 5, "power": 0.8}, "either rows"),
        ({"power": 80}, "power must lie"),
        ({"rows": [5, 0]}, "rows takes whole numbers"),
        ({"rows": 5, "groups": 2}, "groups takes whole numbers from 3"),
        ({"rows": 5, "scale": 0}, "scale must be above 0"),
        ({"rows": 5, "plot": "a.txt"}, "must end in"),
        ({"rows": 5, "prior": fabjax.Prior([0, 0], np.eye(2), 1)}, "the hypothesis tests 1"),
        ({"rows": 5, "hedge": 3}, "arm 'fab': hedge"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.plan_study(*QUESTION, **EFFECT | options)
