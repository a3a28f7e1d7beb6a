"""Run benchmarks and print their results as Markdown.

Each module of `cost` and `speed` is a benchmark, and defines `main(quick: bool)`.
"""

import argparse
import importlib
import pkgutil
import time

import jax

from benchmarks import cost, speed
from benchmarks.harness.report import progress


def main() -> None:
    known = {
        module.name: f"{package.__name__}.{module.name}"
        for package in (cost, speed)
        for module in pkgutil.iter_modules(package.__path__)
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a small run that writes no plots")
    options = parser.parse_args()
    if unknown := sorted(set(options.names) - set(known)):
        parser.error(f"no benchmark is named {', '.join(unknown)}; choose from {', '.join(known)}")

    x64 = jax.config.read("jax_enable_x64")
    for name in options.names or known:
        start = time.perf_counter()
        importlib.import_module(known[name]).main(options.quick)
        # One benchmark's choice of precision must not reach the next.
        jax.config.update("jax_enable_x64", x64)
        progress(f"{name} took {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
