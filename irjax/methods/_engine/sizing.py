"""Finding the size of each variable, the distance over which it matters, from how f responds.

Its magnitude is only a guess: a start at 1e-30 may belong to a variable of size 1, and a time of
1.7e9 seconds may matter to the minute. So a central difference along each axis is shortened while
it spans the whole range of f, and lengthened while f does not feel it. A variable that f does not
feel is *mute*. It is also tried nearer to 0, where a rate, a logarithm or a `tanh` comes off its
plateau. While it is, its entry of `sizes` is negative.
"""

from typing import Any, NamedTuple

from jax import Array

from irjax.methods._engine.design import Design
from irjax.methods._engine.gradient_sizing import from_gradient
from irjax.methods._engine.local.responses import for_sizing
from irjax.methods._engine.noise import begin_probe
from irjax.methods._engine.state import Depth, EngineState, Phase
from irjax.methods._engine.stencil import Stencil, fitted, sizing_share
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import once, select, when
from irjax_kernels.packed import Packed, pack
from irjax_kernels.stencil import three_point

# A difference is too long if it bends by the first share of f, and is then aimed at the second.
_TOO_BENT, _BENT = 0.03, 1e-4
# f feels a straight difference from this share of itself, and any from this many times its noise.
_FELT, _AUDIBLE = 1e-6, 10
# A variable has lost its effect if a move by its size changes f by less than this share.
MUTE = 1e-4
# Beyond this many variables, each has a smaller share of f.
_FEW = 100
# A mute variable's size grows by the first factor a round, up to the second. With each hundredfold
# it is tried four times nearer to 0.
_GROWTH, _FARTHEST, _INWARD_POWER = 100, 1e7, -0.3
# In the user's units, a start is tiny below the first and large above the second.
_TINY, _LARGE = 1e-4, 100
# Sizes are looked into thoroughly on a level whose price is below this.
_CHEAP = 0.03
_MOST_ROUNDS = 8


class Response(NamedTuple):
    """What a difference along each axis has done to f."""

    step: Array
    slope: Array
    effect: Array  # Of the slope alone.
    bent: Array  # Of the curvature; 0 if noise could explain it.
    felt: Array
    lost: Array  # Both points have failed.
    inside: Array  # A mute variable is felt nearer to 0.


class _Given(NamedTuple):
    value: Array
    noise: Array
    fall: Array
    evaluated: Array  # If not, the rises follow from an exact gradient.
    thorough: Array
    may_repeat: Array
    forget: Array


class _Found(NamedTuple):
    again: Array  # Whether the survey must be repeated with new sizes.
    shortened: Array
    flat: Array  # Whether a variable has moved far, and has no effect.
    escapes: Array  # Whether a mute variable has a lower point nearer to 0.
    typical: Array  # What a move by its size does to f, for a typical variable.
    grain: Array  # What the rounding of x does to f.


class _Reading(NamedTuple):
    sizes: Array
    curvature: Any
    escape: Array
    found: Packed[_Found]


def is_start_odd(context: Context) -> Array:
    """Whether some variable's magnitude is likely to say little of its size."""
    magnitude = context.size * context.scale
    return xp.any((magnitude < _TINY) | (magnitude > _LARGE))


def mute_share(design: Design) -> float:
    """`MUTE`, or less among many variables."""
    return MUTE * min(1, _FEW / design.n)


def stencil(state: EngineState, context: Context) -> Stencil:
    x, mute = state.x, state.sizes < 0
    steps = sizing_share(x) * _trial_sizes(state, context)
    made = fitted(steps, xp.where(mute & (x < 0), -1, xp.ones_like(x)), x, context)
    target = x * (xp.abs(state.sizes) / context.size) ** _INWARD_POWER
    inward = (xp.clip(target, context.lower, context.upper) - x) / steps
    return made._replace(behind=xp.where(mute & (inward * made.ahead < 0), inward, made.behind))


def take(
    state: EngineState, made: Stencil, evaluated: Array, design: Design, context: Context
) -> EngineState:
    """Repeat the survey with better sizes, or begin the model from it."""
    level_is_cheap = xp.look_up(context.prices, context.level) < _CHEAP
    # Where a first kick is the usual test, it is cheaper with the curvature that is known.
    forget = (state.kicks != 1) | (state.tries > 0) | design.has_hessians
    may_repeat = evaluated & (state.tries < _MOST_ROUNDS)
    seen = state if design.limits is None else for_sizing(state, made)
    given = _Given(
        seen.value,
        seen.noise,
        seen.fall,
        evaluated,
        (state.kicks > 0) | level_is_cheap,
        may_repeat,
        forget,
    )
    scalars = pack(given)

    def read(old: _Reading) -> _Reading:
        return _read(seen, scalars.open(), made, design, context)

    nothing = pack(_Found(xp.false, xp.false, xp.false, xp.false, 0 * state.value, 0 * state.value))
    idle = _Reading(state.sizes, state.curvature, state.line.direction, nothing)
    sizes, curvature, escape, packed = when(context.active, read, idle)
    found = packed.open()
    # The first round is the one that spans no more than the usual difference.
    suspect = state.flat | (~state.revived & (design.levels > 1 and design.revives))
    flat = xp.where((state.tests > 0) & (state.tries == 0), found.flat & suspect, state.flat)
    before, state = state, state._replace(sizes=sizes, curvature=curvature, flat=flat)
    repeating = state._replace(turn=xp.int32(0), tries=state.tries + 1)
    done = state.surveying(Depth.CENTRAL)._replace(
        expected=found.typical, grain=xp.minimum(found.grain, state.grain)
    )
    if design.limits is not None:
        done = state.surveying(Depth.CENTRAL)
    escaping = done.surveying(Depth.SIZES).along(Phase.KICK, escape, 1)._replace(kicks=xp.int32(0))
    # Noise can make every difference seem too long, however short.
    doubted = found.shortened & (state.tries > 0) & (state.noise == 0)
    probing = begin_probe(state._replace(sizes=0 * sizes), context)
    repeating = select(doubted, probing, repeating)
    following = select(found.again, repeating, select(found.escapes, escaping, done))
    return select(context.active, following, before)


def _read(
    state: EngineState, given: _Given, made: Stencil, design: Design, context: Context
) -> _Reading:
    state = state._replace(value=given.value, noise=given.noise, fall=given.fall)
    made, rises = made.as_axes(), state.rises[:2]
    if design.local.has_jac:
        slopes = made.along(design.local.exact_gradient(state))
        linear = xp.stack([made.ahead, made.behind]) * slopes[None, :]
        rises = xp.where(given.evaluated, rises, linear)
    response = _response(state, made, rises)
    revised, shortened = _revised(state, made, response, given.thorough, context)
    sizes, spacing, typical = _settled(state, response, design, context)
    slight = _rise(response, context.size) <= mute_share(design) * state.unit
    if design.has_many_slopes:
        guessed = from_gradient(response.slope, state, typical, context)
        measured = sizes, spacing, typical, slight
        sizes, spacing, typical, slight = select(given.evaluated, measured, guessed)
    flat = slight & (xp.abs(state.x - state.origin) > context.size / 2)
    gradient = design.local.gradient(state, xp.where(state.sizes < 0, 0, response.slope))
    escape = xp.where(response.inside & (rises[1] < 0), made.behind * made.rows, 0)
    grain = xp.sum((xp.epsilon(spacing) * state.home / spacing) ** 2)
    # One reduction is one kernel.
    changed, cut, on_plateau, escapes = xp.any(
        xp.stack([revised != state.sizes, shortened, flat, escape != 0]), axis=1
    )
    again = changed & given.may_repeat
    return _Reading(
        xp.where(again, revised, sizes),
        select(again, state.curvature, state.curvature.reset(spacing, gradient, given.forget)),
        escape,
        pack(_Found(again, cut, on_plateau, escapes, typical, grain)),
    )


def _trial_sizes(state: EngineState, context: Context) -> Array:
    return xp.where(state.sizes == 0, context.size, xp.abs(state.sizes))


def _response(state: EngineState, made: Stencil, rises: Array) -> Response:
    (up, down), mute, height = rises, state.sizes < 0, xp.abs(state.value)
    slope, bend = three_point(made.ahead, up, made.behind, down)
    one_sided = xp.where(xp.isfinite(up), up / made.ahead, down / made.behind)
    slope = xp.where(xp.isfinite(slope) & ~mute, slope, one_sided)
    slope = xp.where(xp.isfinite(slope), slope, 0)
    effect, bent = xp.abs(slope * made.ahead), xp.abs(bend) * made.ahead**2
    audible = _AUDIBLE * xp.maximum(2 * xp.epsilon(height) * height, state.noise)
    bent = xp.where(~mute & xp.isfinite(bent) & (bent > audible), bent, 0)
    return Response(
        step=xp.abs(made.ahead) * made.rows,
        slope=slope / made.rows,
        effect=effect,
        bent=bent,
        felt=(bent > 0) | (effect > xp.maximum(3 * audible, _FELT * height)),
        lost=(made.ahead != 0) & ~mute & ~xp.isfinite(up) & ~xp.isfinite(down),
        inside=mute & (made.behind != -made.ahead) & (xp.abs(down) > audible),
    )


def _rise(response: Response, size: Array) -> Array:
    """About what a move by `size` does to f."""
    steps = size / response.step
    return xp.maximum(response.bent * steps, response.effect) * steps


def _revised(
    state: EngineState, made: Stencil, response: Response, thorough: Array, context: Context
) -> tuple[Array, Array]:
    """The sizes with those changed that were far off, and which were too long for their bend.

    Unless `thorough`, only a mute variable with a tiny start is looked into.
    """
    step, _, effect, bent, felt, lost, inside = response
    size, height, unit = _trial_sizes(state, context), xp.abs(state.value), 1 / context.scale
    too_long = ((bent > _TOO_BENT * height) & (bent > effect) & (height > 0)) | lost
    shorter = size * xp.where(lost, _TOO_BENT, xp.clip(xp.sqrt(_BENT * height / bent), _BENT, 1))
    shorter = xp.maximum(shorter, 10 * xp.epsilon(size) / sizing_share(size) * xp.abs(state.x))
    too_long &= shorter < size / 2
    straight = step * height / effect
    longer = xp.clip(straight, step, xp.maximum(size, xp.minimum(unit, straight)))
    longer = xp.where(context.size < _TINY * unit, xp.minimum(longer, unit), longer)
    sought = (made.ahead != 0) & ~(felt | lost | inside) & (thorough | (size < _TINY * unit))
    farthest = _FARTHEST * xp.maximum(context.size, unit)
    sought &= size < xp.minimum(farthest, context.upper - context.lower)
    sizes = xp.where((state.sizes < 0) & felt, xp.maximum(longer, context.size), state.sizes)
    sizes = xp.where(too_long, shorter, sizes)
    return xp.where(sought, -xp.maximum(_GROWTH * size, unit), sizes), too_long & ~lost


def _settled(
    state: EngineState, response: Response, design: Design, context: Context
) -> tuple[Array, ...]:
    """The final sizes, the steps over which the curvature is 1, and a typical variable's effect.

    A start near 0 by chance makes a variable look small. Its effect beside the others' does not.
    """
    step, _, effect, bent, felt, *_ = response
    mute, height = state.sizes < 0, xp.abs(state.value)
    size, heard = xp.where(mute, context.size, _trial_sizes(state, context)), felt & ~mute

    terms = xp.stack([xp.log(_rise(response, size)), xp.ones_like(size)])
    logs, count = xp.sum(xp.where(heard[None, :], terms, 0), axis=1)
    typical = xp.where(count > 0, xp.exp(logs / count), xp.where(height > 0, height, 1))
    curved = step * xp.maximum(xp.sqrt(typical / bent), effect / bent)
    natural = xp.where(bent > 0, curved, step * xp.maximum(typical, height) / effect)
    # Nothing bears out a tiny start that has no effect, and a saddle may be what mutes it.
    unit = 1 / context.scale
    unfounded = mute & (size < _TINY * unit)
    natural = once(xp.where(heard, xp.minimum(natural, unit), xp.where(unfounded, unit, 0)))
    if not design.is_small:
        # Among many, some start so near 0 by chance that f does not feel them.
        logs = xp.sum(xp.where(heard, xp.log(xp.maximum(size, natural) / unit), 0))
        usual = unit * xp.exp(xp.minimum(logs / count, 0))
        natural = xp.where(heard | (count == 0), natural, xp.maximum(natural, usual))
    sizes = xp.where(natural > size, natural, xp.maximum(state.sizes, 0))
    # Where f is nearly straight, this keeps the first step to the variable's size.
    size = xp.maximum(size, natural)
    return sizes, size / xp.sqrt(xp.where(heard, _rise(response, size), typical)), typical
