"""Each experiment at its small size. Simulated shares are judged by their standard errors."""

import numpy as np
import pandas as pd
import pytest

import fabjax
from experiments import (
    clusters,
    els,
    els_data,
    false_discoveries,
    lemmas,
    level,
    mixtures,
    moderation,
    shared_noise,
    shrinkage,
    shrunk,
    tuning,
    wrong_prior,
)


def run(experiment, folder, *arguments):
    experiment.main([*arguments, "--output", str(folder), "--quick"])
    return {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}


def test_the_els_loader_drops_missing_codes_and_ignores_other_columns(tmp_path):
    path = tmp_path / "els.csv"
    path.write_text(
        "STU_ID,SCH_ID,BYTXCSTD,BYRACE,BYSTLANG,BYSEX,BYPARED,byses2,OTHER\n"
        "1,1011,56.2,5,1,2,5,-0.23,-9\n"
        "2,1011,-8.00,2,1,1,5,0.1,x\n"
        "3,1011,50.0,-4,1,1,5,0.1,x\n"
        "4,1012,41.0,3,-9,1,5,0.1,x\n"
        "5,1012,47.5,2,0,1,3,-1.00,x\n"
    )
    data = els_data.load(path)
    assert data[["school", "score", "asian", "black", "hispanic", "ses"]].to_numpy().tolist() == [
        [1011, 56.2, 0, 0, 1, -0.23],
        [1012, 47.5, 1, 0, 0, -1.0],
    ]
    path.write_text("SCH_ID,BYRACE\n1,2\n")
    with pytest.raises(fabjax.InputError, match="lacks the ELS columns BYTXCSTD"):
        els_data.load(path)


@pytest.mark.large
def test_els_is_near_the_published_shares(shared, tmp_path):
    tables = run(els, tmp_path, str(shared("data/els2002.csv")))
    rejected, found = tables["rejections"].iloc[0], tables["discoveries"]
    assert rejected["count"] == 633
    assert rejected["f"] == pytest.approx(0.103, abs=0.015)
    assert rejected["fab_hs"] == pytest.approx(0.188, abs=0.015)
    assert (found["fab_hs"] > found["f"]).all()
    assert len(list(tmp_path.glob("figure*.png"))) == 6


def test_the_lemmas(tmp_path):
    tables = run(lemmas, tmp_path)
    for name in ("limiting-power", "lemma-3"):
        np.testing.assert_allclose(tables[name]["n=1000000"], tables[name]["limit"], atol=1e-3)
    first, fourth = tables["lemma-1"], tables["lemma-4"]
    np.testing.assert_allclose(first["ratio"], 2 * first["stated"], rtol=1e-3)
    assert (first["ratio"] > first["bound"]).all()
    assert fourth["largest_gap"].is_monotonic_decreasing
    assert fourth["largest_gap"].iloc[-1] < 1e-3


@pytest.mark.large
def test_the_level_holds_where_it_is_exact_and_fails_under_skew(tmp_path):
    table = run(level, tmp_path)["level"].set_index("case")
    scores = (table["fab"] - 0.05) / np.sqrt(0.05 * 0.95 / table["tests"])
    exact = ["normal errors", "spherical t errors", "wrong linking model", "5 groups, all null"]
    assert scores[[*exact, "right skew, a slope, permuted"]].abs().max() < 3
    assert scores["left skew, a mean"] > 3
    few = table.loc["5 groups, all null"]
    assert few["fab_not_held_out"] > few["fab"]


@pytest.mark.large
def test_the_adjustments_are_ordered_and_bh_stays_below_its_level(tmp_path):
    table = run(false_discoveries, tmp_path)["false-discoveries"]
    half = table.query("null_share == 0.5").set_index("test")
    power = half["adjusted_power"]
    assert power["bh"] > power["by"] > power["e-bh"]
    assert power["bh"] > power["holm"] >= power["bonferroni"]
    assert power["bh"] > power["f"]
    assert 0 < half["fdr"]["bh"] < 0.1


@pytest.mark.large
def test_a_hedge_restores_power_against_the_prior(tmp_path):
    along, against = run(wrong_prior, tmp_path)["wrong-prior"].itertuples()
    assert along.fab > along.fab_hedged > along.f
    assert against.fab < 0.01
    assert 0.5 < against.fab_hedged < against.f


@pytest.mark.large
def test_tuning_reaches_the_true_priors_power(tmp_path):
    power = run(tuning, tmp_path)["tuning"].set_index("prior")["power"]
    assert power["start"] < 0.05
    assert power["tuned"] == pytest.approx(power["true"], abs=1e-3)
    assert power["true"] > power["F-test"] + 0.1
    assert (tmp_path / "tuning.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.large
def test_a_mixture_comes_near_the_true_prior(tmp_path):
    found = run(mixtures, tmp_path)["mixtures"].iloc[0]
    assert found.mixture > found.true_prior - 0.15 > found.f


@pytest.mark.large
def test_a_shrunken_cov_lies_between_the_full_one_and_the_true_prior(tmp_path):
    found = run(shrunk, tmp_path)["shrunk"].iloc[0]
    assert found.f < found.full < found.shrunk < found.true


@pytest.mark.large
def test_borrowed_variances_gain_power_at_the_noisiest_groups_cost(tmp_path):
    found = run(moderation, tmp_path)["moderation"].set_index("test")
    assert found.adjusted_power.is_monotonic_increasing
    both = found.loc["moderated fab"]
    assert abs(both.average - 0.05) < 3 * both.average_error < both.noisiest - 0.07


@pytest.mark.large
def test_shared_noise_breaks_the_level_and_the_check_restores_it(tmp_path):
    tables = run(shared_noise, tmp_path)
    independent, shared = tables["shared-noise"].itertuples()
    assert tables["shared-noise-alarms"].query("by_position")["found"].mean() < 0.1
    assert shared.unchecked > 0.1
    assert (shared.found, shared.excess) == (1, 0)
    assert independent.found < 0.5


@pytest.mark.large
def test_the_level_holds_with_few_clusters_of_unequal_size(tmp_path):
    without, with_clusters = run(clusters, tmp_path)["clusters"][["p_f", "p_fab"]].to_numpy()
    assert (without > 0.25).all()
    np.testing.assert_allclose(with_clusters, 0.05, atol=0.01)


@pytest.mark.large
def test_shrunken_estimates_cover(tmp_path):
    table = run(shrinkage, tmp_path)["shrinkage"]
    assert table["coverage"].min() >= 0.92 and table["squared_error"].max() < 0.5
