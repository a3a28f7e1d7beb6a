"""Check irjax's results on this device against the CPU's, and time it beside its peers.

All runs in float32, and nothing is written. The exit status is 1 if a result differs.
"""

import argparse
import sys

import jax

from benchmarks.accelerator import agreement
from benchmarks.harness.page import hardware
from benchmarks.speed import sampling, throughput, transforms


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, whose times say little")
    parser.add_argument("--lanes", type=int, help="solves in a batch; 4,096, or 256 on a CPU")
    options = parser.parse_args()
    if options.lanes is not None and options.lanes < 1:
        parser.error(f"--lanes must be at least 1; got {options.lanes}")
    quick, is_cpu = options.quick, jax.default_backend() == "cpu"
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_enable_compilation_cache", False)  # Compiling is timed.

    print(f"On {hardware()}, with JAX {jax.__version__}.\n")
    if is_cpu:
        print("JAX finds no accelerator. To install one, see `JAX=` in docs/jax.md.\n")
    calls = list(agreement.CALLS)[: 1 if quick else None]
    checks = [agreement.check(name) for name in calls]
    print(f"{agreement.table(checks)}\n", flush=True)

    lanes = options.lanes or (8 if quick else 256 if is_cpu else 4096)
    print(f"{throughput.on_the_device(lanes, 1 if quick else 5)}\n", flush=True)
    print(f"{transforms.compiling(1 if quick else 3)}\n", flush=True)
    print(f"{next(sampling.main(quick))}\n")
    if failed := [each.name for each in checks if not each.passes]:
        sys.exit(f"These differ from the CPU's results: {', '.join(failed)}.")
    print("All results agree with the CPU's.")


if __name__ == "__main__":
    main()
