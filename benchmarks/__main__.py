"""Run benchmarks, print their tables, and write those of a full run into the manual.

Each module of `cost` and `speed` is a benchmark. Its `main(quick)` yields tables and headlines.
"""

import argparse
import importlib
import os
import pkgutil
import time

import jax

from benchmarks import cost, speed
from benchmarks.harness.page import publish
from benchmarks.harness.report import progress

MODULES = {
    module.name: f"{package.__name__}.{module.name}"
    for package in (cost, speed)
    for module in pkgutil.iter_modules(package.__path__)
}


def main() -> None:
    known = ", ".join(MODULES)
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {known}; by default all")
    parser.add_argument("--quick", action="store_true", help="a small run that writes nothing")
    options = parser.parse_args()
    if unknown := sorted(set(options.names) - set(MODULES)):
        parser.error(f"no benchmark is named {', '.join(unknown)}; choose from {known}")

    x64 = jax.config.read("jax_enable_x64")
    for name in options.names or MODULES:
        start, findings = time.perf_counter(), []
        print(f"## {name}\n", flush=True)
        for finding in importlib.import_module(MODULES[name]).main(options.quick):
            print(f"{finding}\n", flush=True)
            findings.append(finding)
        if os.environ.get("XLA_FLAGS"):
            progress("XLA_FLAGS is set, so the manual keeps its figures for XLA's defaults")
        elif not options.quick:
            publish(name, findings)
        # One benchmark's choice of precision must not reach the next.
        jax.config.update("jax_enable_x64", x64)
        progress(f"{name} took {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
