"""Every Python block of the manual runs. The blocks of one page share a namespace."""

import doctest
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import irjax

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, float32):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    results = [value for value in namespace.values() if isinstance(value, irjax.Result)]
    assert all(jax.numpy.isfinite(result.fun).any() for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    names = [
        *irjax.__all__,
        *irjax.methods.__all__,
        *irjax.solver.__all__,
        *irjax.Status.__members__,
    ]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", reference)] == []


@pytest.mark.parametrize("function", [irjax.minimize, irjax.tune])
def test_the_example_in_a_docstring(function):
    (example,) = doctest.DocTestFinder().find(function, globs={})
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))
