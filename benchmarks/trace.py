"""See where irjax's cost goes on the problems with levels: `python -m benchmarks.trace`."""

import argparse
import itertools

import numpy as np

from benchmarks.harness.case import LADDER, Case
from benchmarks.harness.record import Recorder
from benchmarks.harness.report import geometric_mean
from benchmarks.harness.score import Score, score
from benchmarks.problems import HELD_OUT, TUNING


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trace", description=__doc__)
    parser.add_argument("names", nargs="*", help="only the problems whose names contain these")
    parser.add_argument("--seeds", default="0", help="the instances to run, such as 0,1,2")
    parser.add_argument("--float32", action="store_true", help="and judge at 1e-3, not 1e-6")
    parser.add_argument("--held-out", action="store_true", help="the held-out problems instead")
    parser.add_argument("--trace", action="store_true", help="print each run's calls")
    options = parser.parse_args()
    dtype, tau = (np.float32, 1e-3) if options.float32 else (np.float64, 1e-6)
    builds = [
        build
        for build in (HELD_OUT if options.held_out else TUNING)
        if any(name in build.__name__ for name in options.names or [""])
    ]
    if not builds:
        parser.error(f"no problem's name contains any of {options.names}")

    print(f"{'problem':23}  n   irjax   peer ladder  ×peer ×ladder |  whole   peer    gap | nfev")
    scores = []
    for build, seed in itertools.product(builds, map(int, options.seeds.split(","))):
        case = Case(build, seed)
        run, recorder = case.run_irjax(dtype)
        scores.append(each := score(case, run, dtype))
        print(
            f"{case.name:21} {seed} {case.n:2} {each.cost('irjax', tau):7.1f}"
            f" {each.cost(each.best_peer(tau), tau):6.0f} {each.cost(LADDER, tau):6.1f}"
            f" {each.saving(tau):6.2f} {each.saving(tau, LADDER):7.2f} |"
            f" {run.total:6.1f} {each.peer_whole_run().total:6.0f} {each.gap(run.answer):6.0e} |"
            f" {list(run.nfev)} {run.status}",
            flush=True,
        )
        if options.trace:
            _print_trace(case, recorder, each)
    print(
        f"times cheaper than: best peer {geometric_mean(s.saving(tau) for s in scores):.2f},"
        f" hand ladder {geometric_mean(s.saving(tau, LADDER) for s in scores):.2f},"
        f" whole run {geometric_mean(s.whole_run_saving() for s in scores):.2f};"
        f" worst cost over best peer's {max(1 / s.saving(tau) for s in scores):.2f}"
    )


def _print_trace(case: Case, recorder: Recorder, each: Score) -> None:
    """A line for each stretch of calls at one level, cut after 2n + 2 calls."""
    print("  level calls     spent | true gap of: first call, lowest call, incumbent | spread")
    incumbents = recorder.incumbents()
    for rung, stretch in itertools.groupby(enumerate(recorder.calls), lambda item: item[1][1]):
        while batch := list(itertools.islice(stretch, 2 * case.n + 2)):
            points, _, values, spent = zip(*(call for _, call in batch), strict=True)
            lowest = points[np.argmin(np.nan_to_num(values, nan=np.inf))]
            found = np.searchsorted(incumbents, batch[-1][0], side="right")
            incumbent = each.own.values[found - 1] if found else np.nan
            gaps = each.gap(np.array([case.truth(points[0]), case.truth(lowest), incumbent]))
            spread = np.max(np.ptp(points, axis=0) / case.problem.size)
            print(
                f"  {rung:5} {len(batch):5} {spent[-1]:9.3f} |",
                *(f"{gap:9.1e}" for gap in gaps),
                f"| {spread:7.1e}",
            )


if __name__ == "__main__":
    main()
