"""Fit a shallow-water model to a collapsing water column, then design a barrier with it.

The level is the number of grid cells. Run with `python -m examples.dam_break`.

dam_front.csv holds the measurements of J. C. Martin and W. J. Moyce, Phil. Trans. R. Soc. A 244,
312-324 (1952), figure 3, as digitised by the PySPH project. A column of width a and height 2a
stands against a wall on a dry floor. `time` is t sqrt(2g / a); `front` is the distance from the
wall, over a.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import nlopt
import numpy as np

import irjax
from examples.shallow_water import LENGTH, edges, share_left_of, simulate

CELLS = (64, 128, 256, 512, 1024)
WET = 0.002  # Thinner water counts towards the front in proportion to its depth.

TOL = 0.01  # The front crosses cells one by one, which ripples both objectives on finer scales.

START = {"delay": 0.3, "friction": 0.01}
LOWER = {"delay": 0.0, "friction": 1e-4}
UPPER = {"delay": 2.0, "friction": 0.1}

VOLUME, STEEPEST = 0.25, 1.0
FIRST_BARRIER = {"height": 0.1, "position": 5.0, "width": 2.0}
SITE = ({"height": 0.0, "position": 3.0, "width": 0.25}, {"height": 1, "position": 10, "width": 4})


def measurements(width_inches: float):
    width, time, front = np.loadtxt(
        Path(__file__).with_name("dam_front.csv"), delimiter=",", skiprows=1, unpack=True
    )
    return time[width == width_inches], front[width == width_inches]


def grids(cells) -> irjax.Levels:
    """Twice the cells take twice the time steps too."""
    return irjax.Levels(cells, cost=[count**2 for count in cells])


def column(cells: int):
    return 2 * share_left_of(1.0, cells)


def front(x, cells: int, times):
    def wet_length(flow):
        return LENGTH * jnp.minimum(flow.depth / WET, 1).mean()

    _, clock, fronts = simulate(column(cells), 9.5, x["friction"], watch=wet_length)
    return jnp.interp(times - x["delay"], clock, fronts)


def residuals(x, cells: int, times, fronts):
    return (front(x, cells, times) - fronts) / len(times) ** 0.5


def misfit(x, cells: int, times, fronts):
    return jnp.sum(residuals(x, cells, times, fronts) ** 2)


def calibrate(cells=CELLS):
    bounds = irjax.Bounds(LOWER, UPPER, log={"delay": False, "friction": True})
    return irjax.least_squares(
        residuals, START, levels=grids(cells), args=measurements(2.25), bounds=bounds, tol=TOL
    )


def calibrate_with_bobyqa(cells: int) -> tuple[dict, list[float]]:
    """NLopt's BOBYQA on one grid, with the same log scale: its answer and all its values."""
    compiled, data, values = jax.jit(misfit, static_argnums=1), measurements(2.25), []

    def pack(x):
        return [x["delay"], np.log(x["friction"])]

    def unpack(point):
        return {"delay": point[0], "friction": np.exp(point[1])}

    def evaluate(point, _):
        values.append(float(compiled(unpack(point), cells, *data)))
        return values[-1]

    solver = nlopt.opt(nlopt.LN_BOBYQA, len(START))
    solver.set_min_objective(evaluate)
    solver.set_lower_bounds(pack(LOWER))
    solver.set_upper_bounds(pack(UPPER))
    solver.set_xtol_rel(TOL)
    return unpack(solver.optimize(pack(START))), values


def embankment(barrier, cells: int):
    """Cell averages of a cos² hump, whose volume is height × width / 2."""
    offset = jnp.clip((edges(cells) - barrier["position"]) / barrier["width"], -0.5, 0.5)
    area = offset / 2 + jnp.sin(2 * jnp.pi * offset) / (4 * jnp.pi)
    return barrier["height"] * barrier["width"] * jnp.diff(area) * cells / LENGTH


def spill(barrier, cells: int, friction):
    """The share of the water that is past the crest at time 30."""
    flow, _, _ = simulate(column(cells), 30.0, friction, embankment(barrier, cells))
    beyond = flow.depth * (1 - share_left_of(barrier["position"], cells))
    return (flow.outflow + LENGTH * beyond.mean()) / 2


def limits(barrier):
    """Earth is limited, and so is the slope at which it stands."""
    volume = barrier["height"] * barrier["width"] / 2
    slope = jnp.pi * barrier["height"] / barrier["width"]
    return jnp.array([volume / VOLUME - 1, slope / STEEPEST - 1])


def design(friction, cells=CELLS):
    return irjax.minimize(
        spill,
        FIRST_BARRIER,
        levels=grids(cells),
        args=(friction,),
        bounds=irjax.Bounds(*SITE),
        constraints=irjax.Constraints(ineq=limits),
        tol=TOL,
    )


def main(cells=CELLS):
    fit = calibrate(cells)
    peer, values = calibrate_with_bobyqa(cells[-1])
    # When each solver first had a full-precision value within 1% of the best that either found.
    near, history = 1.01 * min(fit.fun, *values), fit.history
    ours = history.cost[(history.next_level == len(cells) - 1) & (history.next_f <= near)]
    theirs = np.flatnonzero(np.array(values) <= near) + 1
    print(fit, "\n\nRoot mean square error of the front, in column widths")
    print("         delay  friction  2.25 in  1.125 in  cost to 1%  cost")
    rows = ("irjax", fit.x, ours, fit.cost), ("BOBYQA", peer, theirs, len(values))
    for name, x, costs, total in rows:
        seen, unseen = (misfit(x, cells[-1], *measurements(a)) ** 0.5 for a in (2.25, 1.125))
        print(
            f"{name:<7}{x['delay']:7.3f}{x['friction']:10.2e}{seen:9.4f}{unseen:10.4f}"
            f"{min(costs, default=np.inf):12.1f}{total:6.1f}"
        )

    barrier = design(fit.x["friction"], cells)
    first = spill(FIRST_BARRIER, cells[-1], fit.x["friction"])
    print(f"\n{barrier}\n\nThe barrier lets {barrier.fun:.1%} pass; the first guess, {first:.1%}.")
    return fit, values, barrier


if __name__ == "__main__":
    main()
