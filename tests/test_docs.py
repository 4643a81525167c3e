import doctest
import re
from pathlib import Path

import pytest

from fabjax.analysis import single, tables
from fabjax.core import g_priors, power, priors, procedure, pvalues, radial
from fabjax.multigroup import arrays

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def marked(page):
    long = page.stem in ("estimates", "linking-models", "many-groups", "tuning-a-prior")
    return pytest.param(page, id=page.name, marks=[pytest.mark.large] * long)


@pytest.mark.parametrize("page", list(map(marked, PAGES)))
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, namespace = page.read_text(), {"__name__": "__main__"}
    monkeypatch.chdir(tmp_path)
    for example in re.findall(r"^```python\n(.*?)^```", text, re.S | re.M):
        exec(compile(example, str(page), "exec"), namespace)
    targets = re.findall(r"\]\((?!https?:)([\w./-]+\.\w+)[)#]", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "module", [arrays, g_priors, power, priors, procedure, pvalues, radial, single, tables]
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 0) == (0, True)
