"""Finding the size of each variable, the distance over which it matters, from how f responds.

Its magnitude is only a guess: a start at 1e-30 may belong to a variable of size 1, and a time of
1.7e9 seconds may matter to the minute. So a central difference along each axis is shortened while
it spans the whole range of f, and lengthened while f does not feel it. A variable that f does not
feel is *mute*. It is also tried nearer to 0, where a rate, a logarithm or a `tanh` comes off its
plateau. While it is, its entry of `sizes` is negative.
"""

from typing import NamedTuple

from jax import Array

from irjax.methods._engine.state import EngineState
from irjax.methods._engine.stencil import Stencil, fitted
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.stencil import three_point

# A difference is this share of the size, or more if the floats need it.
_STEP = 3e-3
# It is too long if it bends by the first share of f, and is then aimed at the second.
_TOO_BENT, _BENT = 0.03, 1e-4
# f feels a straight difference from this share of itself, and any from this many times its noise.
_FELT, _AUDIBLE = 1e-6, 10
# A mute variable's size grows by the first factor a round, up to the second. With each hundredfold
# it is tried four times nearer to 0.
_GROWTH, _FARTHEST, _INWARD_POWER = 100, 1e7, -0.3
# A start is tiny below this, in the user's units.
_TINY = 1e-4
_MOST_ROUNDS = 8


class Sized(NamedTuple):
    sizes: Array
    final: Array  # The sizes, if this round is the last.
    again: Array  # Whether the survey must be repeated with those.
    suspect: Array  # Whether noise could explain a difference that seems too long.
    changed: Array  # Whether a size has turned out to be far off.
    typical: Array  # What a move by its size does to f, for a typical variable.
    gradient: Array
    spacing: Array  # The step along each axis over which the curvature is 1.
    escape: Array  # A step off a plateau, or 0.


def stencil(state: EngineState, context: Context) -> Stencil:
    x, mute = state.x, state.sizes < 0
    steps = share(x) * trial_sizes(state, context)
    made = fitted(steps, xp.where(mute & (x < 0), -1, xp.ones_like(x)), x, context)
    target = x * (xp.abs(state.sizes) / context.size) ** _INWARD_POWER
    inward = (xp.clip(target, context.lower, context.upper) - x) / steps
    return made._replace(behind=xp.where(mute & (inward * made.ahead < 0), inward, made.behind))


def share(x: Array) -> float:
    return max(_STEP, xp.epsilon(x) ** 0.25)


def trial_sizes(state: EngineState, context: Context) -> Array:
    return xp.where(state.sizes == 0, context.size, xp.abs(state.sizes))


def read(
    state: EngineState,
    made: Stencil,
    rises: Array,
    noise: Array,
    thorough: Array,
    context: Context,
) -> Sized:
    """Unless `thorough`, only a mute variable with a tiny start is looked into."""
    size, mute, height = trial_sizes(state, context), state.sizes < 0, xp.abs(state.value)
    up, down, step = rises[0], rises[1], xp.abs(made.ahead) * made.rows
    slope, bend = three_point(made.ahead, up, made.behind, down)
    one_sided = xp.where(xp.isfinite(up), up / made.ahead, down / made.behind)
    slope = xp.where(xp.isfinite(slope) & ~mute, slope, one_sided)
    slope = xp.where(xp.isfinite(slope), slope, 0)
    effect, bent = xp.abs(slope * made.ahead), xp.abs(bend) * made.ahead**2
    audible = _AUDIBLE * noise
    bent = xp.where(~mute & xp.isfinite(bent) & (bent > audible), bent, 0)
    felt = (bent > 0) | (effect > xp.maximum(3 * audible, _FELT * height))
    free, unit = made.ahead != 0, 1 / context.scale

    # Each round changes the sizes that were far off.
    lost = free & ~mute & ~xp.isfinite(up) & ~xp.isfinite(down)
    too_long = (bent > _TOO_BENT * height) & (bent > effect) & (height > 0) | lost
    shorter = size * xp.where(lost, _TOO_BENT, xp.clip(xp.sqrt(_BENT * height / bent), _BENT, 1))
    shorter = xp.maximum(shorter, 10 * xp.epsilon(size) / share(size) * xp.abs(state.x))
    too_long &= shorter < size / 2
    straight = step * height / effect
    longer = xp.clip(straight, step, xp.maximum(size, xp.minimum(unit, straight)))
    longer = xp.where(context.size < _TINY * unit, xp.minimum(longer, unit), longer)
    inside = mute & (made.behind != -made.ahead) & (xp.abs(down) > audible)
    sought = free & ~felt & ~lost & ~inside & (size < _FARTHEST * xp.maximum(context.size, unit))
    sought &= (thorough | (size < _TINY * unit)) & (size < context.upper - context.lower)
    sizes = xp.where(mute & felt, xp.maximum(longer, context.size), state.sizes)
    sizes = xp.where(too_long, shorter, sizes)
    sizes = xp.where(sought, -xp.maximum(_GROWTH * size, unit), sizes)
    again = xp.any(sizes != state.sizes) & (state.tries < _MOST_ROUNDS)

    # A start near 0 by chance makes a variable look small. Its effect beside the others' does not.
    size = xp.where(mute, context.size, size)
    heard = felt & ~mute
    response = xp.maximum(bent * (size / step) ** 2, effect * size / step)
    logs = xp.sum(xp.where(heard, xp.log(response), 0))
    count = xp.count(heard).astype(logs.dtype)
    typical = xp.where(count > 0, xp.exp(logs / count), xp.where(height > 0, height, 1))
    natural = xp.where(bent > 0, step * xp.sqrt(typical / bent), size * typical / response)
    natural = xp.where(bent > 0, xp.maximum(natural, step * effect / bent), xp.maximum(natural, straight))
    natural = xp.minimum(xp.where(heard, natural, 0), unit)
    final = xp.where(natural > size, natural, xp.maximum(state.sizes, 0))
    size = xp.maximum(size, natural)
    # Where f is nearly straight, this keeps the first step to the variable's size.
    rise = xp.where(heard, xp.maximum(bent * (size / step) ** 2, effect * size / step), typical)
    return Sized(
        sizes,
        final,
        again,
        suspect=xp.any(too_long & ~lost),
        changed=state.tries > 0,
        typical=typical,
        gradient=xp.where(mute, 0, slope / made.rows),
        spacing=size / xp.sqrt(rise),
        escape=xp.where(inside & (down < 0), made.behind * made.rows, 0),
    )
