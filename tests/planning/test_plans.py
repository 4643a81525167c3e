"""Plans, against the power of the t-test in closed form."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fabjax
from fabjax.analysis.questions import pose
from fabjax.planning.pilot import MOST_ROWS, _like_pilot, make_pilot
from fabjax.planning.plans import least_rows
from fabjax.simulation.runner.work import Unit
from fabjax.tree_utils import repeated
from tests.simulation.helpers import compiling_nothing

FILES = Path(__file__).parents[1] / "inputs" / "files"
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

    with compiling_nothing():
        least = fabjax.plan_study(*QUESTION, power=0.8, folder=tmp_path / "kept", **EFFECT)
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
    """The squares of x are powers of 10, so their sum shows how often each row was taken."""
    data = pd.DataFrame(
        {"g": [1, 0, 1, 0, 1], "x": 10 ** (np.arange(5) / 2), "y": RANDOM.random(5)}
    )
    variance = fabjax.DiscreteVariance([1.0, 9.0], [0.25, 0.75])
    parts = [fabjax.Prior([5.0], [[0.25]], 4.0), fabjax.Prior([-5.0], [[0.0]], variance)]
    truth = repeated(fabjax.Mixture(parts, [1, 4]), 2)
    pilot = make_pilot(pose("y ~ 0 + x", data, "g"), truth, 2.0, 5)
    draw = jax.jit(_like_pilot, static_argnames=("longest", "most_rows"))
    unit = Unit(jax.random.key(0), 0)
    table = jax.device_get(
        draw(unit, pilot, np.full(8000, 5, np.int32), 0.0, longest=3, most_rows=None)
    )
    squares, counts = np.unique((table.summaries.factor**2).round(), return_counts=True)
    assert squares.tolist() == [2030, 3020, 10202, 20102, 20201]
    np.testing.assert_allclose(counts / 8000, [1 / 4] * 2 + [1 / 6] * 3, atol=0.02)
    theta, variances = table.theta[:, 0], table.summaries.rss / 4
    assert stats.kstest(theta[theta > 0], stats.norm(10, 1).cdf).pvalue > 0.001
    found = [(theta > 0).mean(), variances[theta > 0].mean(), variances[theta < 0].mean()]
    assert found == pytest.approx([0.2, 4, 7], rel=0.08)


def f_power_of(*question, **options):
    """Only the F-test is wanted, which needs no fit in each replicate."""
    plan = fabjax.plan_study(*question, groups=16, arms={"fab": {"statistic": "f"}}, **options)
    return plan["power"][0], 4 * plan["power_error"][0]


@pytest.mark.large
def test_a_balanced_pilot_stays_balanced():
    pilot, prior = fabjax.read_table(FILES / "balanced_pilot.csv"), fabjax.Prior([3], [[0]], 1)
    power, slack = f_power_of("expr ~ treated", pilot, "gene", rows=6.0, prior=prior)
    assert power == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 1, 4), 1, 4, 9 * 1.5), abs=slack)


def test_one_wild_group_does_not_decide_the_plan():
    pilot = fabjax.read_table(FILES / "wild_pilot.csv")
    with pytest.warns(
        RuntimeWarning, match="Group '2' dominates.*-999.*leaves such groups out"
    ) as w:
        power, _ = f_power_of("relief ~ arm", pilot, "clinic", rows=12)
    tame, _ = f_power_of("relief ~ arm", pilot[pilot["clinic"] != 2], "clinic", rows=12)
    assert (len(w), w[0].filename) == (1, __file__) and power == pytest.approx(tame, abs=0.03)


def test_a_models_notes_are_passed_on_and_its_weights_must_be_the_plans():
    question = "relief ~ arm", fabjax.read_table(FILES / "wild_pilot.csv").assign(w=9), "clinic"
    model = fabjax.fit_linking_model(*question)
    with pytest.warns(RuntimeWarning, match="model's own fit had this note. Group '2' dominates"):
        f_power_of(*question, rows=12, prior=model)
    with pytest.raises(fabjax.InputError, match="Give weights to both"):
        f_power_of(*question, rows=12, prior=model, weights="w")


def test_a_pilot_with_nothing_to_test_is_refused_under_any_prior():
    pilot = fabjax.read_table(FILES / "untestable_pilot.csv")
    for prior in (None, fabjax.Prior([3], [[0]], 1)):
        with pytest.raises(fabjax.InputError, match="groups that have something to test"):
            f_power_of("mark ~ program", pilot, "school", rows=6, prior=prior)


def three_predictors():
    random = np.random.default_rng(1)
    data = pd.DataFrame(random.normal(size=(400, 3)) * [1, 0.2, 1], columns=[*"abc"])
    slopes = np.repeat(random.normal([0, 2, 0.2], [0.1, 1, 0.3], (20, 3)), 20, axis=0)
    return data.assign(
        g=np.arange(400) // 20, y=(data * slopes).sum(axis=1) + random.normal(size=400)
    )


@pytest.mark.large
def test_neither_the_units_nor_the_order_of_the_terms_change_a_plan():
    data = three_predictors()
    usual, slack = f_power_of("y ~ a + b + c", data, "g", rows=12)
    scaled, _ = f_power_of("y ~ a + b + c", data.assign(b=data["b"] * 1e12), "g", rows=12)
    model = fabjax.fit_linking_model("y ~ a + b + c", data, "g")
    turned, _ = f_power_of("y ~ b + c + a", data, "g", rows=12, prior=model)
    assert [scaled, turned] == pytest.approx([usual] * 2, abs=2 * slack)
    with pytest.raises(fabjax.InputError, match="coefficients a, b and c, and this plan tests a"):
        f_power_of("y ~ a + b + c", data, "g", "a + c", rows=12, prior=model)


def test_shares_in_float32_have_the_rank_that_the_table_gives_them():
    share = np.tile(np.linspace(0.05, 0.95, 10), 8)
    data = pd.DataFrame({"a": share, "b": 1 - share}, dtype="float32")
    data = data.assign(g=np.arange(80) // 10, y=RANDOM.normal(size=80))
    prior = fabjax.Prior([2.0, 0], np.zeros((2, 2)), 1)
    power, slack = f_power_of("y ~ a + b", data, "g", rows=10, prior=prior, replicates=2000)
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, 8), 1, 8, 4 * 10 * share.var())
    assert power == pytest.approx(expected, abs=slack)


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
