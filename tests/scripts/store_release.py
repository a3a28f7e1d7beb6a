"""Write the files of a folder in tests/data with the irjax that is installed.

python -m tests.scripts.store_release FOLDER objects runs states received
"""

import lzma
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import irjax
from tests.support import stored_problems, stored_states
from tests.support.stored_objects import objects


def store_objects(folder):
    # Pickled one by one, so that a class that fails to load hides no other.
    pickles = {name: pickle.dumps(each) for name, each in objects().items()}
    (folder / "objects.pickle").write_bytes(pickle.dumps(pickles))


def store_states(folder):
    stored = {name: stored_states.store(name) for name in stored_states.CASES}
    (folder / "states.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))


def store_received(folder):
    """What a user's rule and a user's method are handed."""
    context = irjax.solver.init(stored_states.X0).context(True)
    choice = irjax.solver.LevelChoice(3, 0, 1, False, 0.5)
    (folder / "received.pickle").write_bytes(pickle.dumps((choice, context)))


def store_runs(folder):
    from tests.support import stored_calls  # The first release lacks names that it uses.

    def into_full_precision(result):
        return np.all(result.nfev[..., -1] > 1)

    results = {}
    for name, (fun, call) in stored_calls.CALLS.items():
        results[name] = call(fun, checkpoint=folder / f"{name}.jsonl")
        call(fun, checkpoint=folder / f"half_{name}.jsonl", callback=into_full_precision)
    results["named"] = stored_problems.named_solve()
    results["stalled"] = irjax.minimize(stored_calls.ridge, [-1.0, 1.0], jit=False, history=8)
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    for lock in folder.glob("*.lock"):
        lock.unlink()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[2:]:
        globals()[f"store_{part}"](Path(sys.argv[1]))
