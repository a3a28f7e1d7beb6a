"""The benchmarks write their own part of the manual, and nothing else."""

import re

import pytest

from benchmarks.__main__ import MODULES
from benchmarks.harness import savings
from benchmarks.harness.page import PAGES, Headline, Table, publish


def marked(*pages):
    text = "".join(page.read_text() for page in pages)
    return dict(re.findall(r"<!-- (\w+) -->(.*?)<!-- /\1 -->", text, re.DOTALL))


def test_a_run_replaces_only_its_own_places(tmp_path):
    page, readme = tmp_path / "page.md", tmp_path / "README.md"
    page.write_text("A <!-- fits -->old<!-- /fits --> B <!-- trust -->kept<!-- /trust -->")
    overview = tmp_path / "overview.md"
    for each in readme, overview:
        each.write_text("| <!-- fit -->old<!-- /fit --> |")
    pages = readme, overview, page
    table = Table(r"To f\1", ["n", "cost"], [(2, 1234.5), (3, float("inf"))], folded=True)
    for _ in range(2):
        publish("fits", [table, Headline("fit", "new")], pages)
    before, written, after = re.split("<!-- /?fits -->", page.read_text())
    assert (before, after) == ("A ", " B <!-- trust -->kept<!-- /trust -->")
    assert written.count(r"<summary>To f\1</summary>") == 1 and "old" not in written
    assert "| 2   | 1,234  |\n| 3   | failed |" in written and "make bench ARGS=fits" in written
    assert readme.read_text() == overview.read_text() == "| <!-- fit -->new<!-- /fit --> |"

    kept = page.read_text()
    publish("fits", [], pages)  # It was skipped.
    assert page.read_text() == kept
    with pytest.raises(ValueError, match="add <!-- levels -->"):
        publish("levels", [table], pages)


def test_every_benchmark_has_written_its_tables():
    places = marked(*PAGES[2:])
    assert sorted(places) == sorted(MODULES)
    assert [name for name in places if f"`make bench ARGS={name}`" not in places[name]] == []


def test_the_readme_repeats_the_headlines_of_the_overview():
    readme, overview = marked(PAGES[0]), marked(PAGES[1])
    shared = readme.keys() & overview.keys()
    assert len(shared) > 5 and [name for name in shared if readme[name] != overview[name]] == []
    assert all(readme.values()) and all(overview.values())


def test_a_headline_owns_up_to_its_losses():
    assert savings.headline([2, 8]) == "**4.0 times cheaper** on 2 problems; 2.0 at worst"
    assert savings.headline([0.5, 8]).endswith("0.5 at worst, and behind on 1")
    assert savings.shortfall_headline([0.125, 2], "regret", "tasks") == (
        "**0.5 times the regret** on 2 tasks; 2.0 at worst, and behind on 1"
    )


def test_a_summary_names_the_worst_problem_and_counts_the_losses():
    each = {"a": 8.0, savings.label("b_c", True): 0.5, savings.label("d", True): 2.0}
    _, mean, held_out, *rest = savings.summary("", each)
    assert (mean, held_out) == pytest.approx((2, 1))
    assert rest == ["0.5 (b c)", 8.0, "1 of 3"]
