"""Every Python block of the manual runs. The blocks of one page share a namespace."""

import doctest
import re
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

import irjax
from examples.own_method import Compass
from tests.support.interface import interface

ROOT = Path(__file__).parents[2]
README, RECIPES = ROOT / "README.md", ROOT / "docs" / "recipes.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page != RECIPES], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, float32):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    results = [value for value in namespace.values() if isinstance(value, irjax.Result)]
    assert all(jax.numpy.isfinite(result.fun).any() for result in results)


@pytest.mark.parametrize("recipe", blocks(RECIPES), ids=["diffrax", "flax", "program"])
def test_a_recipe_runs_on_its_own(recipe, tmp_path, monkeypatch):
    if "flax" in recipe:  # It uses JAX's private names, and can lag behind a release.
        pytest.importorskip("flax.nnx", exc_type=ImportError)
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)  # Not the fixture, which a recipe cannot override.
    try:
        exec(recipe, {"__name__": "__main__"})
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_readme_shows_what_its_example_prints(capsys, jax_defaults):
    exec(blocks(README)[0], {})
    printed, shown = capsys.readouterr().out, blocks(README, "text")[0]
    number = re.compile(r" *\d[\d.]* *")
    assert number.sub("#", printed) == number.sub("#", shown)
    # The counts may differ between processors, by rounding.
    answer, expected = ([float(n) for n in number.findall(text)[:5]] for text in (printed, shown))
    assert answer[:4] == pytest.approx(expected[:4], rel=1e-3)
    assert answer[4] == pytest.approx(expected[4], rel=0.5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("excerpt", blocks(ROOT / "docs" / "examples.md", "py"), ids=lambda _: "")
def test_an_excerpt_is_from_an_example(excerpt):
    lines = [line.strip() for line in excerpt.splitlines()]
    sources = [path.read_text() for path in ROOT.glob("examples/*.py")]
    assert any(all(line in source for line in lines) for source in sources)


def test_the_reference_has_the_docstring_of_every_public_name():
    entries = re.findall(r"^::: (.+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert [name for name in interface() if name not in entries] == []
    assert [status for status in irjax.Status if f"{status.name}: " not in status.__doc__] == []


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_docstring_gives_the_real_default_tol(dtype):
    stated = re.search(rf"(\S+) in {dtype}", irjax.minimize.__doc__)[1]
    state = irjax.solver.init(np.ones(1, dtype), method=Compass())
    assert state.tol == pytest.approx(float(stated))


@pytest.mark.parametrize("function", [irjax.minimize, irjax.least_squares, irjax.tune])
def test_the_example_in_a_docstring(function):
    (example,) = doctest.DocTestFinder().find(function, globs={})
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))
