"""Results that need computing only once, kept in `.cache/` or in `$IRJAX_BENCH_CACHE`."""

import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

ROOT = Path(__file__).resolve().parents[2]
T = TypeVar("T")


def directory() -> Path:
    return Path(os.environ.get("IRJAX_BENCH_CACHE") or ROOT / ".cache" / "benchmarks")


def fingerprint(*parts: object) -> str:
    """A short digest of arrays, and of anything else that has a faithful `repr`."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:16]


def cached(name: str, key: str, compute: Callable[[], T]) -> T:
    """The result of `compute`, which runs only if nothing is stored under `name` and `key`."""
    path = directory() / f"{name}-{key}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    result = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    # Renaming is atomic, so an interrupted or concurrent run never leaves half a file.
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_bytes(pickle.dumps(result))
    partial.replace(path)
    return result


def executable(lowered: jax.stages.Lowered) -> Callable:
    """`lowered.compile()`, cached. Unlike JAX's own cache, it leaves other compilations alone."""
    key = fingerprint(lowered.as_text(), lowered.in_tree, jax.__version__, platform.machine())
    stored = cached(
        "executables/fun", key, lambda: serialize_executable.serialize(lowered.compile())
    )
    return serialize_executable.deserialize_and_load(*stored)
