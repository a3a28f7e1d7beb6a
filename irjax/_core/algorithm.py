"""The four conditions of Inexact Restoration, as `docs/algorithm.md` states them.

An iteration goes from the iterate (x, y) through the restored point (x, yʳ) to (x + s, y⁺). The
merit function is Φ = θ f + (1 − θ) h, where h is the imprecision of a level.
"""

from jax import Array

from irjax._core.kinds.noisy import lenient
from irjax._core.solve_state import State
from irjax_kernels import arrays as xp

# Tuned. The share of the trial level's decrease that the restored level must confirm.
CONFIRMED_SHARE = 0.1


def restoration(state: State) -> Array:
    """The restored level: the next one up, for which h(yʳ) ≤ r h(y) by the choice of r."""
    return xp.minimum(state.iterate.level + 1, state.top)


def penalty_update(state: State) -> Array:
    """The largest θ, up to the last, with Φ(x, yʳ, θ) ≤ Φ(x, y, θ) + Δ."""
    if state.settings.top == 0:
        return state.theta
    fall = state.h(state.iterate.level) - state.h(state.restored.level)
    rise = state.restored.value - state.iterate.value
    allowed = (1 + state.settings.restoration_ratio) / 2 * fall
    binding = state.theta * (rise + fall) > allowed
    largest = allowed / xp.where(binding, rise + fall, 1)
    return xp.where(binding, xp.clip(largest, xp.finfo(fall.dtype).tiny, state.theta), state.theta)


def descent(state: State) -> Array:
    """Whether the method's point has f(x + s, y⁺) ≤ f(x, yʳ) − α‖s‖^ν."""
    point = state.current
    length = xp.sqrt(xp.sum((point.x - state.iterate.x) ** 2))
    decrease = state.restored.value - lenient(state, point.value)
    return decrease >= state.alpha * length**state.settings.method.power


def merit(state: State) -> Array:
    """Whether it has Φ(x + s, y⁺, θ) ≤ Φ(x, y, θ) + Δ. At yʳ, descent implies that."""
    r, theta, h = state.settings.restoration_ratio, state.theta, state.h(state.iterate.level)
    point, rise = state.current, lenient(state, state.current.value) - state.iterate.value
    change = theta * rise + (1 - theta) * (state.h(point.level) - h)
    return change <= (1 - r) / 2 * (state.h(state.restored.level) - h)
