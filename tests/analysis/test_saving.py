import json

import numpy as np
import pandas as pd
import pytest

import fabjax
from tests import oracles

VERSION_6 = {"version": 6, "group": ["school"], "covariance": "full", "moderation": None}


@pytest.fixture(scope="module")
def data():
    frame = pd.DataFrame(oracles.simulate_table(0, noise=np.linspace(0.3, 3, 40)))
    return frame.assign(kind=np.tile(["a", "b", "c"], 160), size=frame.g % 3)


@pytest.mark.oldest
@pytest.mark.large
@pytest.mark.parametrize(
    "options",
    [{"linking": "size"}, {"variances": "inverse-gamma"}, {"variances": "empirical"}],
)
def test_a_saved_model_gives_a_new_group_its_held_out_test(data, tmp_path, options):
    question = ("y ~ x0 + kind", "g", "x0 = 0.5")
    data = data[(data.g != 7) | (data.kind != "a")]
    model = fabjax.fit_linking_model(question[0], data[data.g != 7], *question[1:], **options)
    model.save(tmp_path / "model.json")
    loaded = fabjax.load_linking_model(tmp_path / "model.json")
    assert loaded.summary() == model.summary()
    found = loaded.test(data[data.g == 7])
    expected = fabjax.multigroup_test(question[0], data, *question[1:], **options).table.p_fab[7]
    assert found.table.p_fab[0] == pytest.approx(expected, rel=1e-4)
    assert not found.notes
    assert "not exact" in loaded.test(data).notes[0]


def test_version_1_opens(hsb):
    model = fabjax.load_linking_model(oracles.REFERENCE / "linking_model_v1.json")
    np.testing.assert_allclose(model.prior.mean, [-2.910794, 1.092449], atol=1e-4)
    assert model.test(hsb).table["p_fab"].count() == 159


def test_version_7_opens_with_its_errors_and_constants(data, tmp_path):
    path = tmp_path / "model.json"
    fabjax.fit_linking_model("y ~ center(x0) + kind", data, "g", "center(x0)").save(path)
    newest, older = (json.loads(path.read_text()) for _ in range(2))
    (constants,) = newest["coding"]["model"]["states"]["center(x0)"]
    older["coding"]["model"]["states"] = {"y": {}, "center(x0)": {"center(_column1_)": constants}}
    path.write_text(json.dumps(older | {"version": 7}))
    fabjax.load_linking_model(path).save(path)
    assert json.loads(path.read_text()) == newest


@pytest.mark.parametrize(
    ("typed", "fitted", "meant"),
    [
        ("post-pre", "post", "post - pre"),
        ("post score -`pre (1)`", "post score", "post score - pre (1)"),
        ("log(y) * y", "log(y)", "log(y) * y"),
        ("y^2 - 1e-3*z", "y ** 2 - 0.001 * z", None),
        ("log(`a-b`)", "log(a-b)", None),
    ],
)
def test_only_a_misread_response_gets_a_note(tmp_path, typed, fitted, meant):
    record = json.loads((oracles.REFERENCE / "linking_model_v1.json").read_text())
    record["formula"], record["coding"]["model"]["states"] = f"{typed} ~ ses", {fitted: {}}
    (tmp_path / "model.json").write_text(json.dumps(record | {"notes": []}))
    for _ in range(2):  # The note is kept in the newest version, and is not added again.
        model = fabjax.load_linking_model(tmp_path / "model.json")
        said = [f"fitted to {fitted!r}, not to {meant!r}" in note for note in model.notes]
        assert said == ([True] if meant else [])
        model.save(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "Upgrade fabjax"),
        ({"format": "other"}, "not a saved linking model"),
        ({"cov": [[1, 5], [5, 1]]}, "not positive semi-definite"),
        ({"mean": [1]}, "'mean' has shape"),
        ({"variance": {"model": "constant"}}, "lacks 'value'"),
        ({"coding": []}, "is damaged"),
        ({"formula": 3}, "'formula' has the wrong type"),
        (VERSION_6 | {"covariance": "small"}, "Unknown covariance"),
        (VERSION_6 | {"moderation": {"df": -1, "variance": 1}}, "'df' of at least 0"),
        (VERSION_6 | {"moderation": {"df": 4}}, "lacks 'variance'"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, change, message):
    record = json.loads((oracles.REFERENCE / "linking_model_v1.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(record | change))
    with pytest.raises(fabjax.InputError, match=message):
        fabjax.load_linking_model(tmp_path / "model.json")
