"""What worked with each release still works, and what they stored still opens."""

import contextlib
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import fabjax
from tests.release import program, program_4b7b50e, program_967f7a5

pytestmark = pytest.mark.oldest

RELEASES = program, program_967f7a5, program_4b7b50e
STORED = {each: json.loads((each.FIXTURES / "numbers.json").read_text()) for each in RELEASES}
NUMBERS, LATER_NUMBERS = STORED[program], STORED[program_967f7a5]
# The stated accuracy of a fit, and of quadrature at rank 2.
TOLERANCES = {"schools": 1e-3}
SLOW = {
    "arrays", "commands", "tables", "estimates", "learnt", "mixture", "multigroup", "study", "wild",
    "folded-normal", "inverse-gamma", "v3-linked", "v3-mixture", "v4-mixture", "v6-estimates",
    "v6-moderated",
}  # fmt: skip
"""The sections, sweeps and models that compile programs of their own."""
CORRECTED = {"shrunken", "shrunken_error"}
"""`tests/analysis/test_shrinkage.py` holds these to their right values."""


def of_each(kind, releases=RELEASES):
    """Each release with the name of each of its sections, models or sweeps."""
    return [
        pytest.param(release, name, id=name, marks=[pytest.mark.large] * (name in SLOW))
        for release in releases
        for name in getattr(release, kind)
        if name != "sampled"
    ]


def assert_same(found, expected, rtol=1e-5, where=""):
    """Later releases may add keys, and nothing else, but for what the changelog corrects."""
    if isinstance(expected, dict):
        for key in expected.keys() - CORRECTED:
            assert_same(found[key], expected[key], rtol, f"{where}/{key}")
    elif isinstance(expected, list):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, rtol, f"{where}/{index}")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rtol, abs=1e-10, nan_ok=True), where
    else:
        assert found == expected, where


@pytest.mark.parametrize("settings", ["changed", "default"])
@pytest.mark.parametrize(("release", "section"), of_each("SECTIONS", [program]))
def test_the_first_program_gives_the_same_numbers(
    release, section, settings, other_settings, command_line, tmp_path
):
    """Whatever JAX's settings are. The array functions follow the user's keys and dtypes."""
    with other_settings(section != "arrays") if settings == "changed" else contextlib.nullcontext():
        found = release.SECTIONS[section]()
    assert_same(found, NUMBERS[section], TOLERANCES.get(section, 1e-5))
    if section == "tables":
        stored = (folder / "result.json" for folder in (tmp_path, program.FIXTURES))
        found, expected = (json.loads(path.read_text()) for path in stored)
        for row in expected["rows"]:
            del row["p_fab_error"]  # A bound, which a better method may tighten.
        assert_same(found, expected)


@pytest.mark.large
@pytest.mark.parametrize(("release", "section"), of_each("SECTIONS", RELEASES[1:]))
def test_the_later_programs_give_the_same_numbers(release, section, command_line):
    assert_same(release.SECTIONS[section](), STORED[release][section])


@pytest.mark.large
def test_the_later_program_keeps_within_the_errors_that_it_was_told():
    """At rank 3 the error is a bound, and at rank 5 a standard error."""
    for name, found in program_967f7a5.sampled().items():
        told = LATER_NUMBERS["sampled"][name]
        allowed = np.array(told["error"]) * (1 if name == "rank 3" else 3)
        assert (np.abs(np.subtract(found["p"], told["p"])) <= allowed).all()


@pytest.mark.parametrize(("release", "name"), of_each("MODELS"))
def test_saved_models_open_and_are_saved_whole_in_the_newest_version(release, name, tmp_path):
    assert_same(release.under_model(name), STORED[release][name])
    stored = release.FIXTURES / "models" / f"{name}.json"
    fabjax.load_linking_model(stored).save(tmp_path / "again.json")
    old, new = (json.loads(path.read_text()) for path in (stored, tmp_path / "again.json"))
    old |= {"version": 8, "group": np.atleast_1d(old["group"]).tolist()}
    for part in old["coding"].values():
        part["states"] = {term: list(state.values()) for term, state in part["states"].items()}
    assert_same(new, old, rtol=0)
    assert fabjax.load_linking_model(tmp_path / "again.json").errors.isna().all(axis=None)


def test_a_model_of_a_misread_response_tests_the_response_that_was_meant():
    data, models = program.sites(), program.FIXTURES / "models"
    result = fabjax.load_linking_model(models / "difference.json").test(data)
    expected = fabjax.load_linking_model(models / "plain.json").test(data.assign(y=data.y - data.w))
    np.testing.assert_allclose(result.table[["p_f", "p_fab"]], expected.table[["p_f", "p_fab"]])
    assert "fitted to 'y', not to 'y - w'" in result.notes[0]


def test_a_model_of_a_collapsed_square_keeps_its_terms_and_says_so():
    model = fabjax.load_linking_model(program.FIXTURES / "models" / "square.json")
    result = model.test(program.sites(), alpha=0.1)
    assert_same(program.columns(result.table), NUMBERS["plain"]["table"])
    assert "I(x**2)" in result.notes[0]


def chunks(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "chunks").iterdir()}


def opened(sweep, folder):
    """The table, and the number of chunks that were found in the folder."""
    told = []
    arguments = {"output": folder, "progress": lambda stage, done, total: told.append(done)}
    try:
        return fabjax.sweep(**arguments, **sweep), told[0]
    except fabjax.InputError as error:
        # The older digests cannot prove that a function is the same.
        assert "resume=True" in str(error) and sweep.keys() - {"spec", "keep"}
        return fabjax.sweep(**arguments, **sweep, resume=True), told[0]


@pytest.mark.parametrize("state", ["finished", "half"])
@pytest.mark.parametrize(("release", "name"), of_each("SWEEPS"))
def test_sweep_folders_open_and_resume(release, name, state, tmp_path, other_settings):
    """The cells that were stored keep their figures. The others get new random numbers."""
    stored, sweep = release.FIXTURES / "sweeps" / name, release.SWEEPS[name]
    folder = shutil.copytree(stored / state, tmp_path / "copy")
    expected = pd.read_csv(stored / "finished" / "results.csv")
    first, every = chunks(folder), chunks(stored / "finished")
    # Each fixture has two cells, and the first half of its chunks is the first cell's.
    whole = np.array([name in first for name in sorted(every)]).reshape(2, -1).all(1)
    old = np.repeat(whole if name != "single" else [whole.all()] * 2, len(expected) // 2)
    for settings in (other_settings(seeds=True), contextlib.nullcontext()):
        before = chunks(folder)
        with settings:
            table, found = opened(sweep, folder)
        assert found == len(before) and before.items() <= chunks(folder).items()
        assert [column for column in table if column in expected] == list(expected)
        assert_frame_equal(table.loc[old, list(expected)], expected[old], rtol=1e-12)
        error = np.hypot(table["standard_error"], expected["standard_error"])
        assert (abs(table["rejection_rate"] - expected["rejection_rate"]) <= 4 * error).all()
        if sweep.get("keep"):
            kept = [pd.read_csv(each / "replicates.csv") for each in (folder, stored / "finished")]
            assert_frame_equal(*(each[whole[each["cell"]]] for each in kept), rtol=1e-12)
    version = json.loads((folder / "sweep.json").read_text())["format"]
    assert (version == 3) == (state == "half")
    with pytest.raises(fabjax.InputError, match="differs in seed"):
        fabjax.sweep(**sweep | {"spec": sweep["spec"] | {"seed": 99}}, output=folder, resume=True)


@pytest.mark.parametrize("resumed", [False, True])
def test_an_old_folder_refuses_a_change_that_its_digest_missed(tmp_path, resumed):
    folder = shutil.copytree(program.FIXTURES / "sweeps" / "captured" / "half", tmp_path / "copy")
    sweep = program.SWEEPS["captured"]
    if resumed:
        opened(sweep, folder)
    before = chunks(folder), (folder / "sweep.json").read_text()
    with pytest.raises(fabjax.InputError, match="differs in generator"):
        fabjax.sweep(sweep["spec"], folder, generator=program.uneven(np.linspace(1, 3, 130)))
    assert (chunks(folder), (folder / "sweep.json").read_text()) == before
