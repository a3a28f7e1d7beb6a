"""Summaries of savings over a set of problems, some of them held out."""

import math
from collections.abc import Iterable, Mapping, Sequence

from benchmarks.harness.page import cell
from benchmarks.harness.record import charged
from benchmarks.harness.report import geometric_mean

HELD_OUT_MARK = " †"
HEADER = "times cheaper", "all", "held out", "least", "most", "losses"


def label(name: str, held_out: bool) -> str:
    return name.replace("_", " ") + HELD_OUT_MARK * held_out


def marked(saving: float) -> float | str:
    """A loss in bold."""
    return saving if saving >= 1 else f"**{saving:.2g}**"


def mean_cost(costs: Sequence[float], budget: float) -> float | str:
    """The mean over instances, with the number that failed."""
    failures = sum(map(math.isinf, costs))
    if failures == len(costs):
        return math.inf
    mean = geometric_mean(charged(cost, budget) for cost in costs)
    return cell(mean) + (f" ({failures} failed)" if failures else "")


def summary(title: str, savings: Mapping[str, float]) -> tuple:
    """A row under `HEADER`, from each problem's saving by its label."""
    held_out = [saving for name, saving in savings.items() if name.endswith(HELD_OUT_MARK)]
    means = [geometric_mean(part) if part else "" for part in (savings.values(), held_out)]
    least = min(savings, key=savings.__getitem__)
    worst = f"{cell(savings[least])} ({least.removesuffix(HELD_OUT_MARK)})"
    losses = f"{sum(saving < 1 for saving in savings.values())} of {len(savings)}"
    return title, *means, worst, max(savings.values()), losses


def headline(ratios: Iterable[float], gain: str = "cheaper", things: str = "problems") -> str:
    """Of ratios that are above 1 where irjax is ahead."""
    each = list(ratios)
    mean = f"**{geometric_mean(each):.1f} times {gain}** on {len(each)} {things}"
    return f"{mean}; {min(each):.1f} at worst{_behind(sum(ratio < 1 for ratio in each))}"


def shortfall_headline(ratios: Iterable[float], measure: str, things: str = "problems") -> str:
    """Of ratios that are below 1 where irjax is ahead."""
    each = list(ratios)
    mean = f"**{geometric_mean(each):.2g} times the {measure}** on {len(each)} {things}"
    return f"{mean}; {max(each):.1f} at worst{_behind(sum(ratio > 1 for ratio in each))}"


def _behind(losses: int) -> str:
    return f", and behind on {losses}" if losses else ""
