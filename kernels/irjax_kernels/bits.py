"""Truth values as the bits of one integer, so that XLA computes them all in one kernel."""

from typing import Any

import numpy as np
from jax.core import Tracer

from irjax_kernels import arrays as xp

MOST_BITS = 31


def as_bits(flags: list[Any]) -> Any:
    bits = np.int32(0)
    for place, flag in enumerate(flags):
        bits = bits | xp.where(flag, np.int32(1 << place), np.int32(0))
    return bits


def read_bits(bits: Any, count: int) -> list[Any]:
    bits = bits if isinstance(bits, Tracer) else np.asarray(bits)
    return [(bits & np.int32(1 << place)) != 0 for place in range(count)]
