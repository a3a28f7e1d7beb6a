"""The cost of a design whose limits come out of the simulation, against constrained solvers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from benchmarks.harness import savings
from benchmarks.harness.case import LADDER
from benchmarks.harness.design_case import TAU, DesignCase, Outcome
from benchmarks.harness.limited import PEERS
from benchmarks.harness.page import Headline, Table
from benchmarks.harness.record import charged
from benchmarks.harness.report import geometric_mean, progress
from benchmarks.problems.designs import HELD_OUT, TUNING, control

INSTANCES = 3
_QUICK = (control.suspension,)
_RIVALS = {"best peer": PEERS, LADDER: (LADDER,), "best of either": (*PEERS, LADDER)}


@dataclass(frozen=True)
class Race:
    """Each solver's cost to `TAU` on one instance."""

    case: DesignCase
    own: Outcome
    costs: dict[str, float]

    def saving(self, rivals: tuple[str, ...]) -> float:
        theirs, budget = min(self.costs[name] for name in rivals), self.case.budget
        return charged(theirs, budget) / charged(self.costs["irjax"], budget)


def peer_costs(case: DesignCase) -> dict[str, float]:
    ladder = min(case.peer_cost(name, on_ladder=True) for name in PEERS)
    return {name: case.peer_cost(name) for name in PEERS} | {LADDER: ladder}


def race(case: DesignCase, **options) -> Race:
    own = case.outcome(**options)
    return Race(case, own, {"irjax": own.run.cost_to(TAU), **peer_costs(case)})


def main(quick: bool) -> Iterator[Table | Headline]:
    designs = {}
    for build in _QUICK if quick else TUNING + HELD_OUT:
        progress(f"limits: {build.__name__}")
        label = savings.label(build.__name__, build in HELD_OUT)
        designs[label] = [
            race(DesignCase(build, seed)) for seed in range(1 if quick else INSTANCES)
        ]
    yield _summary(designs)
    yield _costs(designs)
    yield _whole_runs(designs)
    saved = {label: _saving(races, PEERS) for label, races in designs.items()}
    yield Headline("design", savings.headline(saved.values()))


def _saving(races: list[Race], rivals: tuple[str, ...]) -> float:
    return geometric_mean(each.saving(rivals) for each in races)


def _summary(designs: dict[str, list[Race]]) -> Table:
    rows = [
        savings.summary(f"than the {title}", {k: _saving(v, rivals) for k, v in designs.items()})
        for title, rivals in _RIVALS.items()
    ]
    races = [each for group in designs.values() for each in group]
    note = (
        f"Of {len(races)} runs, irjax fails {sum(math.isinf(r.costs['irjax']) for r in races)} and "
        f"reports success in {sum(r.own.run.status == 'converged' for r in races)}. Successes that "
        f"are infeasible or no minimum: {sum(bool(r.own.fault) for r in races)}."
    )
    return Table("The saving, to 1e-5 in value and feasibility", savings.HEADER, rows, note)


def _costs(designs: dict[str, list[Race]]) -> Table:
    def cost(races: list[Race], solver: str) -> float | str:
        return savings.mean_cost([each.costs[solver] for each in races], races[0].case.budget)

    solvers = "irjax", LADDER, *PEERS
    return Table(
        "Each design: cost to 1e-5",
        ("design", "n", *solvers, "best peer / irjax", "ladder / irjax"),
        [
            (
                label,
                races[0].case.n,
                *(cost(races, name) for name in solvers),
                *(savings.marked(_saving(races, rivals)) for rivals in (PEERS, (LADDER,))),
            )
            for label, races in designs.items()
        ],
        "In full evaluations. † marks a held-out design, and bold a loss.",
        folded=True,
    )


def _whole_runs(designs: dict[str, list[Race]]) -> Table:
    def row(label: str, races: list[Race]) -> tuple:
        case, owns = races[0].case, [each.own for each in races]
        return (
            label,
            len(case.scaled(case.problem.x0)) - 1,
            "infeasible" if case.referee.violation(case.problem.x0) > TAU else "feasible",
            geometric_mean(own.run.total for own in owns),
            ", ".join(sorted({own.run.status for own in owns})),
            f"{max(abs(own.gap) for own in owns):.0e}",
            f"{max(own.violation for own in owns):.0e}",
            sum(bool(own.fault) for own in owns),
        )

    return Table(
        "Each design: irjax's whole runs at the default tolerance",
        ("design", "limits", "start", "cost", "status", "gap", "violation", "false successes"),
        [row(*design) for design in designs.items()],
        "The gap and the violation are those of the worst answer.",
        folded=True,
    )
