"""The quadratics of a value and its limits, and what a survey's differences make of them."""

from typing import NamedTuple

from jax import Array

from irjax._outputs import Outputs
from irjax.methods._engine.local import squares
from irjax.methods._engine.local.squares import Squares
from irjax.methods._engine.local.stairs import Stairs
from irjax.methods._engine.state import Depth, EngineState
from irjax.methods._engine.stencil import Stencil, second_differences, sizing_share
from irjax.methods._penalty import Penalty
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, when
from irjax_kernels.linalg import matvec, outer
from irjax_kernels.programs.quadratics import Quadratics
from irjax_kernels.stencil import three_point

# A miss of the model counts from this many times its error.
HEARD = 5
# In sizing, as shares of an output: a response that is faint, and one that shortens no difference.
_FAINT, _MODEST = 1e-3, 1e-2


class Responses(NamedTuple):
    model: Quadratics
    x: Array  # Where the model is centred.
    known: Array  # Whether its values are those of x on this level.
    penalty: Penalty
    home: Array  # The values at the point that a kick has left.
    centre: Array  # Those of x on the level of the survey under way,
    rises: Array  # and of its stencil above them.
    measured: Array  # The last gradients that were no update,
    measured_at: Array  # where,
    age: Array  # the length of the path since, which is infinite on another level,
    steps: Array  # and those of their differences.
    paired: Array  # Whether the Hessians have been measured since.
    bent: Array  # Whether the trial that has just failed has corrected the Hessians.
    corrects: Array  # Whether the next step should do without a survey.
    stairs: Stairs
    squares: Squares | None


def roundings(state: EngineState) -> Array:
    """Of each response. A limit that is just met is a difference of larger terms."""
    model = state.local.model
    terms = xp.abs(model.values) + matvec(xp.abs(model.slopes), xp.abs(state.x))
    return xp.epsilon(terms) * terms


def noises(state: EngineState) -> Array:
    """What a probe has seen is put down to each response alike, in its own scale."""
    penalty = state.local.penalty
    seen = state.noise / penalty.lagrangian(penalty.scales) * penalty.scales
    return xp.maximum(2 * roundings(state), seen)


def measured(state: EngineState, made: Stencil, outputs: Outputs, context: Context) -> Responses:
    """After the last turn of a survey."""
    local: Responses = state.local
    slopes, bends = _differences(state, made)
    paired = state.measures(Depth.HESSIAN)
    # A wide stencil's slopes are too coarse to step by, and another level's are wrong.
    sound = ~paired | (context.full_precision & ~state.borrowing(context))
    local = masked(sound, lambda a: _with_slopes(a, state, made, slopes, outputs, context), local)
    if local.squares is not None:
        bends = xp.where((xp.arange(len(bends)) > 0)[:, None] | paired, bends, xp.nan)
    local = local._replace(model=local.model.with_diagonals(bends))
    return when(paired, lambda a: _with_pairs(a, state, made, sound), local)


def _differences(state: EngineState, made: Stencil) -> tuple[Array, Array]:
    """The slopes along the axes, and the curvatures, which are NaN unless measured."""
    local, x = state.local, state.x
    ahead, behind = (xp.rounded(x + side * made.rows) - x for side in made[1:])
    ahead, behind = ahead[None, :], behind[None, :]
    up, down = local.rises[0].T, xp.where(state.turn > 0, local.rises[1].T, xp.nan)
    slopes, bends = three_point(ahead, up, behind, down)
    rise, step = (xp.where(xp.isfinite(up), *pair) for pair in ((up, down), (ahead, behind)))
    one_sided = rise / step - local.model.diagonals() * step / 2
    slopes = xp.where(xp.isfinite(slopes), slopes, xp.where(rise == 0, 0, one_sided))
    faint = xp.abs(bends * ahead * behind) <= HEARD * noises(state)[:, None]
    felt = (state.sizes >= 0)[None, :]
    slopes = xp.where(felt & xp.isfinite(slopes), slopes, 0)
    return slopes, xp.where(faint | ~felt, 0, bends)


def _with_slopes(
    local: Responses,
    state: EngineState,
    made: Stencil,
    slopes: Array,
    outputs: Outputs,
    context: Context,
) -> Responses:
    """With new gradients, and what their change shows of the Hessians."""
    model, fit, size = local.model, local.squares, context.size
    if fit is not None:
        model, slopes, fit = squares.into_model(fit, model, slopes, state, outputs)
    step = xp.where((local.age < xp.inf) & ~local.paired, state.x - local.measured_at, 0)
    steps = xp.where(made.ahead != 0, xp.abs(made.ahead) * made.rows, xp.inf)
    misses = slopes - local.measured - model.bends(step)
    errors = outer(noises(state), 1 / steps + 1 / local.steps)
    misses = xp.where((made.ahead != 0)[None, :], misses, 0)
    heard = xp.any(xp.abs(misses) > HEARD * errors, axis=1, keepdims=True)
    model = model.secant(xp.where(heard, misses, 0), step, size)
    return local._replace(
        model=model._replace(slopes=slopes),
        measured=slopes,
        measured_at=state.x,
        age=xp.zeros_like(local.age),
        steps=steps,
        paired=xp.false,
        stairs=local.stairs.after_survey(model._replace(slopes=slopes)),
        squares=fit,
    )


def _with_pairs(local: Responses, state: EngineState, made: Stencil, sound: Array) -> Responses:
    model, unit = local.model, outer(made.rows, made.rows)
    found = second_differences(made, local.rises, model.diagonals().T).transpose(2, 0, 1)
    widths = xp.abs(outer(made.ahead, made.ahead))[None]
    faint = xp.abs(found) * widths <= HEARD * noises(state)[:, None, None]
    found = xp.where(faint, 0, found / unit[None])
    hessians = xp.where(xp.isfinite(found), found, model.hessians)
    model = model._replace(hessians=hessians).with_diagonals(model.diagonals())
    carried = local.measured + model.bends(state.x - local.measured_at)
    model = model._replace(slopes=xp.where(local.age < xp.inf, carried, model.slopes))
    return local._replace(model=model, paired=~sound & (local.age > 0))


def for_sizing(state: EngineState, made: Stencil) -> EngineState:
    """As if f were 1, and did along each axis what the most responsive output does."""
    local, made = state.local, made.as_axes()
    values, rises = local.model.values, local.rises[:2]
    slopes, _ = three_point(made.ahead[:, None], rises[0], made.behind[:, None], rises[1])
    felt = xp.isfinite(slopes) & (state.sizes >= 0)[:, None]
    steepness = xp.sum(xp.where(felt, xp.abs(slopes), 0), axis=0) / sizing_share(values)
    own = (xp.arange(len(values)) == 0) & (values != 0)
    heights = xp.maximum(xp.abs(values), xp.where(own, 0, steepness))
    largest = xp.where(xp.isfinite(rises), xp.abs(rises), 0)
    largest = xp.maximum(largest[0], largest[1])
    most = xp.max(largest, axis=0)
    # A value that is near 0 by chance must not shrink the sizes until a broken limit is mute.
    faint = xp.any((values > 0)[1:] & (most < _FAINT * heights)[1:])
    floored = (values == 0) | (own & faint)
    heights = xp.where(floored, xp.maximum(heights, most / _MODEST), heights)
    heights = xp.where(heights > 0, heights, 1)
    # A verdict must not take a variable for felt because a limit that plays no part feels it.
    playing = (local.penalty.multipliers > 0) | (values > 0) | (state.kicks == 0)
    loudest = (
        xp.where(playing[None, :], largest / heights[None, :], -1).argmax(axis=1).astype(xp.int32)
    )
    chosen = (xp.arange(len(values))[None, :] == loudest[:, None])[None]
    up, down = xp.sum(xp.where(chosen, rises / heights[None, None, :], 0), axis=2)
    # A mute variable leaves its plateau only for a lower penalised value.
    down = xp.where(
        state.sizes < 0, xp.where(state.rises[1] < 0, -1, xp.ones_like(up)) * xp.abs(down), down
    )
    one, noise = xp.ones_like(state.value), noises(state)
    noise = xp.where(state.noise > 0, xp.min(noise / heights), 0)
    return state._replace(value=one, fall=one, noise=noise, rises=xp.stack([up, down]))
