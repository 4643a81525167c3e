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
PAGES = {str(page.relative_to(ROOT)): page for page in (ROOT / "docs").rglob("*.md")}
PAGES = dict(sorted(PAGES.items())) | {"README.md": ROOT / "README.md"}


def examples(name):
    return re.findall(r"^```python\n(.*?)^```", PAGES[name].read_text(), re.S | re.M)


@pytest.mark.large
@pytest.mark.parametrize("name", [name for name in PAGES if examples(name)])
def test_examples_run(name, tmp_path, monkeypatch):
    namespace = {"__name__": "__main__"}
    monkeypatch.chdir(tmp_path)
    for example in examples(name):
        exec(compile(example, name, "exec"), namespace)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {"", *(re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings)}


@pytest.mark.parametrize("page", PAGES.values(), ids=list(PAGES))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (target.suffix != ".md" or anchor in anchors(target))


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\((.*?)\)", PAGES["README.md"].read_text()))
    assert PAGES.keys() - linked == {"README.md"}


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


@pytest.mark.large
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
