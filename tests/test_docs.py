import dataclasses
import doctest
import functools
import inspect
import re
from pathlib import Path

import pytest

import fabjax
from fabjax.reports.text import Reportable

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def marked(page):
    longest = page.stem in (
        "borrowing", "extending", "linking-models", "many-groups", "planning",
    )  # fmt: skip
    long = longest or page.stem in ("estimates", "studies", "sweeps", "tables", "tuning-a-prior")
    marks = [pytest.mark.large] * long + [pytest.mark.beyond_ci] * longest
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(map(marked, PAGES)))
def test_examples_run(page, tmp_path, monkeypatch):
    namespace = {"__name__": "__main__"}
    monkeypatch.chdir(tmp_path)
    for example in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M):
        exec(compile(example, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([\w./-]+\.\w+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def public_objects():
    """Each public name, with the methods of priors and of the results that print as a summary."""
    for name in fabjax.__all__:
        yield name, (found := getattr(fabjax, name))
        if inspect.isclass(found) and issubclass(found, Reportable | fabjax.Prior | fabjax.Mixture):
            for method, function in inspect.getmembers(found, inspect.isfunction):
                if not method.startswith("_"):
                    yield f"{name}.{method}", function


PUBLIC = dict(public_objects())


def parts_of(public):
    """A function's arguments, or a class's attributes."""
    if not inspect.isclass(public):
        names = set(inspect.signature(public).parameters) - {"self"}
    elif dataclasses.is_dataclass(public):
        names = {field.name for field in dataclasses.fields(public)}
        computed = property | functools.cached_property
        names |= set(dict(inspect.getmembers(public, lambda each: isinstance(each, computed))))
    else:
        names = set(getattr(public, "_fields", getattr(public, "__members__", ())))
    return {name for name in names if not name.startswith("_")}


@pytest.mark.parametrize("name", PUBLIC)
def test_help_describes_each_argument_and_the_result(name):
    public, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    section = "".join(re.findall(r"^(?:Args|Attributes):\n((?: .*\n)+)", text, re.M))
    entries = re.findall(r"^    \**(\w[\w, ]*): \S", section, re.M)
    assert {part for entry in entries for part in entry.split(", ")} == parts_of(public)
    if not inspect.isclass(public):
        gives_nothing = inspect.signature(public).return_annotation in (None, "None")
        assert ("\nReturns:\n" in text) != gives_nothing


@pytest.mark.parametrize("name", PUBLIC)
def test_help_has_an_example_that_runs_as_pasted(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = PUBLIC[name].__doc__
    example = doctest.DocTestParser().get_doctest(text, {"fabjax": fabjax}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_index_lists_every_public_name_attribute_and_method():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))
    attributes = {
        part for each in PUBLIC.values() if inspect.isclass(each) for part in parts_of(each)
    }
    names = {name.rpartition(".")[2] for name in PUBLIC}
    assert (names | attributes) - listed == {"rows", "known", "own"}  # Private fields of Summaries.
