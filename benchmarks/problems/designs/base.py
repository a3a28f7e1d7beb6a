"""What a design has beyond a problem with levels."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np

from benchmarks.problems.base import Problem


@dataclass(frozen=True)
class Design(Problem):
    """`fun` returns an `irjax.Constrained`, whose `ineq` and `eq` are dictionaries.

    `scale` gives for each of their keys the size against which a violation is judged: as a rule
    the amount allowed. Only the peers are told it.
    """

    scale: Mapping[str, float] = field(kw_only=True)


def near(rng: np.random.Generator, usual) -> np.ndarray:
    """A start within about a tenth of the usual one."""
    return np.asarray(usual, float) * rng.uniform(0.9, 1.1, np.shape(usual))


def centres(count: int) -> jnp.ndarray:
    """The middles of equal parts of the unit interval."""
    return (jnp.arange(count) + 0.5) / count


def profile(knots, at):
    """The broken line through values spread evenly over the unit interval."""
    return jnp.interp(at, jnp.linspace(0, 1, len(knots)), knots)


def either_way(amount, allowed):
    """|amount| <= allowed, as two smooth limits."""
    return jnp.stack([amount - allowed, -amount - allowed])
