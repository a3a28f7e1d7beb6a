"""Use a cluster: fit a simulator that is not JAX, with its runs spread over Dask's workers.

A bar is heated at one end, and four of its properties are fitted to temperatures along it. Those
are made up: the exact solution, with noise. Each run also sleeps, as a real simulator would take
its time.

Run with `python -m examples.cluster [the address of a scheduler]`. Without one, threads stand in.
"""

import sys
import time

import numpy as np
from distributed import Client, get_task_stream
from scipy.linalg import solve_banded

import irjax

CELLS = 20, 80, 320  # The levels.
SENSORS = np.linspace(0.1, 1, 10)
TRUE = {"base": 90.0, "air": 20.0, "side_loss": 6.0, "tip_loss": 1.5}
START = {"base": 60.0, "air": 10.0, "side_loss": 1.0, "tip_loss": 0.5}
THREADS = {"processes": False, "n_workers": 1, "threads_per_worker": 12, "dashboard_address": None}


def temperatures(x, cells):
    """T'' = side_loss (T - air) by differences, with T' = -tip_loss (T - air) at the tip."""
    bands = np.ones((3, cells))
    bands[1] = -2 - x["side_loss"] / cells**2
    bands[1, -1] -= 2 * x["tip_loss"] / cells
    bands[2, -2] = 2  # The point beyond the tip mirrors the one before it.
    excess = solve_banded((1, 1), bands, (x["air"] - x["base"]) * np.eye(1, cells)[0])
    return x["air"] + np.interp(SENSORS, np.arange(1, cells + 1) / cells, excess)


def exact_temperatures(x):
    rate = np.sqrt(x["side_loss"])

    def shape(to_tip):
        return np.cosh(rate * to_tip) + x["tip_loss"] / rate * np.sinh(rate * to_tip)

    return x["air"] + (x["base"] - x["air"]) * shape(1 - SENSORS) / shape(1)


MEASURED = exact_temperatures(TRUE) + np.random.default_rng(0).normal(0, 0.05, len(SENSORS))


def residuals(x, cells, measured, seconds):
    time.sleep(seconds * cells / CELLS[-1])
    return temperatures(x, cells) - measured


def fit(client, workers, seconds):
    return irjax.least_squares(
        residuals,
        START,
        levels=CELLS,
        args=(MEASURED, seconds),
        bounds=irjax.Bounds(0, 200),
        jit=False,
        executor=client,
        workers=workers,
    )


def main(address=None, seconds=1.0):
    """Without `workers` and with them: the result, and when each run began and ended."""
    runs = {}
    with Client(address) if address else Client(**THREADS) as client:
        for workers in None, sum(client.nthreads().values()):
            with get_task_stream(client) as tasks:
                result = fit(client, workers, seconds)
            spans = [span for task in tasks.data for span in task["startstops"]]
            times = np.array([(s["start"], s["stop"]) for s in spans if s["action"] == "compute"])
            runs[workers] = result, times - times.min()
            print(f"workers={workers}: {np.ptp(times):.1f} s, at a cost of {result.cost:.1f}")
    print(f"\n{result}")
    return runs


if __name__ == "__main__":
    main(*sys.argv[1:2])
