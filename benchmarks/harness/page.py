"""What a benchmark yields, and how it gets into the manual.

A page marks a place with `<!-- name -->` and `<!-- /name -->`. A benchmark's tables go between the
marks with its name, and each of its headlines between those with the headline's.
"""

import math
import os
import platform
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from benchmarks.harness.cache import ROOT

PAGES = ROOT / "README.md", ROOT / "docs/benchmarks.md", *sorted(ROOT.glob("docs/benchmarks/*.md"))


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence]
    note: str = ""
    folded: bool = False

    def __str__(self) -> str:
        lines = [list(self.header), *([cell(value) for value in row] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        grid = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
        body = f"{grid}\n\n{self.note}".strip()
        if self.folded:
            return f"<details markdown>\n<summary>{self.title}</summary>\n\n{body}\n\n</details>"
        return f"**{self.title}**\n\n{body}"


@dataclass(frozen=True)
class Headline:
    """A few words with a figure, for the overview and the README."""

    name: str
    text: str

    def __str__(self) -> str:
        return f"{self.name}: {self.text}"


def cell(value: object) -> str:
    """Floats to three digits or so; an infinite cost is a failure."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if value == math.inf:
        return "failed"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def publish(name: str, findings: Iterable[Table | Headline], pages=PAGES) -> None:
    tables = []
    for finding in findings:
        if isinstance(finding, Headline):
            _fill(pages, finding.name, finding.text)
        else:
            tables.append(str(finding))
    if tables:
        source = f"From `make bench ARGS={name}` on {hardware()}, with JAX {jax.__version__}."
        _fill(pages, name, "\n\n".join(["", *tables, source, ""]))


def _fill(pages: Sequence[Path], name: str, text: str) -> None:
    place = re.compile(rf"(<!-- {name} -->).*?(<!-- /{name} -->)", re.DOTALL)
    marked = [page for page in pages if place.search(page.read_text("utf-8"))]
    if not marked:
        raise ValueError(f"The manual has no place for {name}: add <!-- {name} --><!-- /{name} -->")
    for page in marked:
        filled = place.sub(lambda marks: marks[1] + text + marks[2], page.read_text("utf-8"))
        page.write_text(filled, "utf-8")


def hardware() -> str:
    if jax.default_backend() != "cpu":
        return f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    info = Path("/proc/cpuinfo")
    model = info.exists() and re.search(r"model name\s*: (.+)", info.read_text())
    return f"{os.cpu_count()} cores ({model[1] if model else platform.machine()})"
