"""Fit the Lotka-Volterra equations to the lynx and hare pelts traded from 1900 to 1920.

The level is the number of integration steps. The counts, in thousands, are the Hudson's Bay
Company's records as tabulated in Stan's Lotka-Volterra case study. Run with `make demo`.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import irjax

STEPS = (40, 160, 640, 2560)
START = {"a": 0.7, "b": 0.04, "c": 0.7, "d": 0.04, "hare": 30.0, "lynx": 4.0}


def log_pelts():
    """One row a year: the logarithms of the hare and lynx counts."""
    path = Path(__file__).with_suffix(".csv")
    table = np.loadtxt(path, delimiter=",", skiprows=1, quotechar='"', ndmin=2)
    years, lynx, hare = table.T
    if not (np.all(np.diff(years) == 1) and np.all((table > 0) & np.isfinite(table))):
        raise ValueError(f"{path} needs one row a year, in order, with positive counts.")
    return np.log(np.column_stack([hare, lynx]))


def log_populations(p, steps, years):
    """The midpoint rule on the logarithms, which keeps both populations positive."""

    def growth(logs):
        hare, lynx = jnp.exp(logs)
        return jnp.array([p["a"] - p["b"] * lynx, p["d"] * hare - p["c"]])

    def step(logs, _):
        dt = years / steps
        return logs + dt * growth(logs + dt / 2 * growth(logs)), logs

    last, path = jax.lax.scan(step, jnp.log(jnp.array([p["hare"], p["lynx"]])), length=steps)
    return jnp.vstack([path[:: steps // years], last])


def residuals(p, steps, observed):
    return log_populations(p, steps, len(observed) - 1) - observed


def fit(**options):
    positive = irjax.Bounds(log=True)
    return irjax.least_squares(
        residuals, START, levels=STEPS, args=(log_pelts(),), bounds=positive, **options
    )


def main():
    result = fit()
    print(result.message)
    print("\nhare' = hare (a - b lynx),  lynx' = lynx (d hare - c)")
    for name in START:
        print(f"{name:>6} = {result.x[name]:<8.4g} ± {result.x_stderr[name]:.2g}")
    print(f"mean squared error of the logarithms: {result.fun / result.residuals.size:.6f}\n")
    for steps, count in zip(STEPS, result.nfev, strict=True):
        print(f"{count:4} evaluations with {steps:4} steps")
    print(f"total cost: {result.cost:.1f} full-precision evaluations")
    return result


if __name__ == "__main__":
    main()
