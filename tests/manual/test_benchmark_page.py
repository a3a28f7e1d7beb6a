"""The benchmarks write their own part of the manual, and nothing else."""

import re

import pytest

from benchmarks.__main__ import MODULES
from benchmarks.harness import savings
from benchmarks.harness.page import PAGE, README, Headline, Table, publish


def test_a_run_replaces_only_its_own_places(tmp_path):
    page, readme = tmp_path / "page.md", tmp_path / "README.md"
    page.write_text("A <!-- fits -->old<!-- /fits --> B <!-- trust -->kept<!-- /trust -->")
    readme.write_text("| <!-- fit -->old<!-- /fit --> |")
    table = Table(r"To f\1", ["n", "cost"], [(2, 1234.5), (3, float("inf"))], folded=True)
    for _ in range(2):
        publish("fits", [table, Headline("fit", "new")], page, readme)
    before, written, after = re.split("<!-- /?fits -->", page.read_text())
    assert (before, after) == ("A ", " B <!-- trust -->kept<!-- /trust -->")
    assert written.count(r"<summary>To f\1</summary>") == 1 and "old" not in written
    assert "| 2   | 1,234  |\n| 3   | failed |" in written and "make bench ARGS=fits" in written
    assert readme.read_text() == "| <!-- fit -->new<!-- /fit --> |"

    kept = page.read_text()
    publish("fits", [], page, readme)  # It was skipped.
    assert page.read_text() == kept
    with pytest.raises(ValueError, match="add <!-- levels -->"):
        publish("levels", [table], page, readme)


def test_every_benchmark_has_written_its_tables():
    places = dict(re.findall(r"<!-- (\w+) -->(.*?)<!-- /\1 -->", PAGE.read_text(), re.DOTALL))
    assert sorted(places) == sorted(MODULES)
    assert [name for name in places if f"`make bench ARGS={name}`" not in places[name]] == []
    assert "--><!--" not in README.read_text()


def test_a_summary_names_the_worst_problem_and_counts_the_losses():
    each = {"a": 8.0, savings.label("b_c", True): 0.5, savings.label("d", True): 2.0}
    _, mean, held_out, *rest = savings.summary("", each)
    assert (mean, held_out) == pytest.approx((2, 1))
    assert rest == ["0.5 (b c)", 8.0, "1 of 3"]
