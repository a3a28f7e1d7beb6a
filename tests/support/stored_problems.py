"""The calls behind the files in data/e175567, which that release wrote.

To write such files with another release, run this module with a folder as its argument.
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import irjax

LEVELS = (16, 64, 256)
X0 = np.array([-1.2, 1.0, 0.5])
CENTRES = np.array([[0.0, 0.0, 0.0], [0.3, -0.2, 0.1], [-0.4, 0.2, 0.6]])


def valley(x, level, centre):
    """Least, with the value 1, at `centre + 1 - 1 / level`. It takes NumPy's arrays or JAX's."""
    y = x - centre + 1 / level
    return 1 + (10 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2).sum()


def solve(fun=valley, **options):
    return irjax.minimize(fun, X0, levels=LEVELS, args=(CENTRES[0],), **options)


def study(fun=valley, **options):
    return irjax.study(fun, X0, levels=LEVELS, args=(irjax.Each(CENTRES),), **options)


def named_solve(**options):
    def fun(x, level):
        return (x["rate"] - 1 / level) ** 2 + ((x["weights"] - 2) ** 2).sum(), {"level": level}

    x0 = {"rate": 1.0, "weights": [0.0, 1.0]}
    return irjax.minimize(fun, x0, levels=LEVELS, has_aux=True, history=8, **options)


def write(folder):
    def well_into_full_precision(result):
        return np.all(result.nfev[..., -1] > 2 * len(X0))

    solve(jit=False, checkpoint=folder / "finished.jsonl")
    solve(jit=False, checkpoint=folder / "half.jsonl", callback=well_into_full_precision)
    solve(checkpoint=folder / "half_compiled.jsonl", callback=well_into_full_precision)
    study(checkpoint=folder / "study.jsonl")
    study(checkpoint=folder / "half_study.jsonl", callback=well_into_full_precision)
    results = {"plain": named_solve(jit=False), "compiled": named_solve(), "study": study()}
    (folder / "results.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
