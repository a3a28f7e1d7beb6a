"""The local model with limits: one quadratic for the value, and one for each side of a limit.

A stencil gives all their gradients at once, and a cheap level all their Hessians. The gradients are
carried from level to level and from step to step, so that a point which breaks a limit is put right
for one evaluation.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array

from irjax._constrained import Limits
from irjax._outputs import COUNT, VALUE
from irjax.methods._engine.local import squares
from irjax.methods._engine.local.rows import FromRows
from irjax.methods._engine.local.squares import Squares
from irjax.methods._engine.local.stairs import SPAN, Stairs
from irjax.methods._engine.state import Depth, EngineState, Phase, length_of
from irjax.methods._engine.stencil import (
    Stencil,
    fitted,
    hessian_turns,
    second_differences,
    sizing_share,
)
from irjax.methods._penalty import Penalty
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, select, when
from irjax_kernels.linalg import matvec, outer
from irjax_kernels.quadratics import Quadratics
from irjax_kernels.stencil import three_point

# Gradients serve a verdict within this many times `tol`.
_CURRENT = 30
# A miss of the model counts from this many times its error.
_HEARD = 5
# A trial that misses by this many times its length is too far up a wall to show a curvature.
_WALL = 10
# At full precision a broken limit is put right without new gradients if they are from within the
# first distance, and while each correction leaves at most the second share.
_NEAR, _CONTRACTION = 0.03, 0.3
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


def is_last_chance(context: Context) -> Array:
    """Whether the budget cannot pay for new gradients, a step and its correction."""
    return context.full_precision & (context.allowance < len(context.x) + 3)


@dataclass(frozen=True)
class FromLimits(FromRows):
    extrapolates: ClassVar[bool] = False

    @property
    def limits(self) -> Limits:
        assert self.outputs.limits is not None
        return self.outputs.limits

    # What it keeps of points.

    def init(self, context: Context) -> Responses:
        x, n, count = context.x, len(context.x), 1 + self.limits.sides
        slopes, hessians = (xp.zeros_like(x, shape=(count, *[n] * rank)) for rank in (1, 2))
        values = slopes[:, 0]
        return Responses(
            model=Quadratics(values, slopes, hessians),
            x=x,
            known=xp.false,
            penalty=Penalty.at_first(values),
            home=values,
            centre=values,
            rises=xp.zeros_like(x, shape=(hessian_turns(n), n, count)),
            measured=slopes,
            measured_at=x,
            age=xp.full_like(context.tol, xp.inf),
            steps=xp.ones_like(x),
            paired=xp.false,
            bent=xp.false,
            corrects=xp.false,
            stairs=Stairs.none(values),
            squares=squares.empty(x, self.outputs) if self.outputs.fits else None,
        )

    def enter(self, state: EngineState, context: Context) -> EngineState:
        row, known = self.row_at_entry(context)
        local = self._arrived(state.local, state.x, self.outputs.responses(row), row)
        local = local._replace(
            known=known,
            age=local.age + xp.inf,
            corrects=xp.false,
            stairs=local.stairs.on_new_level(),
        )
        carried = state.measures(Depth.FORWARD)
        return state._replace(local=local, depth=xp.where(carried, Depth.NOTHING, state.depth))

    def take_point(
        self, state: EngineState, row: Array, step: Array, arrives: Array, context: Context
    ) -> Responses:
        old, found = state.local, self.outputs.responses(row)
        searching = state.at(Phase.SEARCH) & (row[VALUE] < xp.inf)
        local = old._replace(
            centre=xp.where(state.at(Phase.CENTRE), found, old.centre),
            bent=xp.false,
            corrects=xp.false,
        )
        local = masked(
            searching, lambda _: self._learnt(state, found, step, arrives, context), local
        )
        age = old.age + length_of(step, context.size)
        moved = self._arrived(local, state.x + step, found, row)._replace(known=xp.true, age=age)
        return select(arrives, moved, local)

    def before_kick(self, state: EngineState, home: Array, context: Context) -> Responses:
        """A kick starts from `home`, which is x if it is the first."""
        local: Responses = state.local
        back = local._replace(
            model=local.model.moved(home - local.x)._replace(values=local.home),
            x=home,
            known=xp.false,
            age=local.age + length_of(home - local.x, context.size),
        )
        return select(state.kicks == 0, local._replace(home=local.model.values), back)

    def _arrived(self, local: Responses, x: Array, values: Array, row: Array) -> Responses:
        model = local.model.moved(x - local.x)._replace(values=values)
        fit = local.squares and local.squares._replace(
            residuals=self.outputs.residuals(row, len(x)), length=row[COUNT]
        )
        return local._replace(model=model, x=x, squares=fit)

    def _learnt(
        self, state: EngineState, found: Array, step: Array, arrives: Array, context: Context
    ) -> Responses:
        """With fresh gradients a failure shows a curvature. With old ones a step shows a slope."""
        local: Responses = state.local
        model, penalty, size = local.model, local.penalty, context.size
        misses, length = found - model.values - model.rises(step[None])[0], length_of(step, size)
        shown = xp.where(penalty.multipliers > 0, misses / penalty.scales, 0)
        stairs = masked(
            ~arrives & (local.age == 0),
            lambda s: s.after_failure(local.model, found, shown, length),
            local.stairs,
        )
        errors = self._noises(state) * (1 + xp.sum(xp.abs(step) / local.steps))
        misses = xp.where(xp.abs(misses) > _HEARD * errors, misses, 0)
        wall = xp.abs(misses) > _WALL * length * penalty.scales
        relevant = (xp.arange(len(found)) == 0) | (found > 0)
        bends = (local.age == 0) & ~arrives & ~xp.any(wall & relevant)
        model = masked(bends, lambda m: m.bent_by(xp.where(wall, 0, misses), step, size), model)
        model = masked((local.age > 0) & arrives, lambda m: m.tilted_by(misses, step, size), model)

        before = xp.where(local.age == 0, length, penalty.violation(model.values))
        near = (local.age + length < _NEAR) | xp.isinf(local.age)
        pays = (near & (penalty.violation(found) < _CONTRACTION * before)) | is_last_chance(context)
        corrects = arrives & pays & context.full_precision & ~penalty.is_met(found)
        bent = bends & (state.tries == 0)
        return local._replace(model=model, bent=bent, corrects=corrects, stairs=stairs)

    def decrease(self, state: EngineState, row: Array) -> Array:
        """Noise and curvature show in the Lagrangian, where the penalised value has a kink."""
        local = state.local
        smooth = local.penalty.lagrangian(local.model.values - self.outputs.responses(row))
        smooth = xp.where(row[VALUE] < xp.inf, smooth, -xp.inf)
        return xp.where(state.at(Phase.PROBE, Phase.BRACKET), smooth, state.value - row[VALUE])

    def lacks_centre(self, state: EngineState) -> Array:
        lacking: Array = ~state.local.known
        return lacking

    def is_stale(self, state: EngineState, context: Context) -> Array:
        stale: Array = state.local.age > _CURRENT * context.tol
        return stale

    def is_blind(self, state: EngineState) -> Array:
        """Whether no gradient has been measured on this level yet."""
        return xp.isinf(state.local.age)

    def can_wait_for_hessian(self, state: EngineState, level: Array, context: Context) -> Array:
        """Meeting the limits comes first: a correction that is due, and the steps still to pay."""
        gradient, hessian = self.prices(state)
        price = hessian * xp.look_up(context.prices, level)
        price += 2 * gradient * xp.look_up(context.prices, context.level)
        return ~(self.is_blind(state) | state.measures(Depth.NOTHING)) & (
            price <= context.allowance
        )

    def is_good_for_more(self, state: EngineState) -> Array:
        corrects: Array = state.local.corrects
        return corrects

    def is_bent(self, state: EngineState) -> Array:
        bent: Array = state.local.bent
        return bent

    def owed(self, state: EngineState) -> Array:
        """What is still to gain by meeting the limits, if the model knows a way to."""
        penalty, values = state.local.penalty, state.local.model.values
        mendable = state.curvature.consistent & ~penalty.is_met(values)
        return xp.where(mendable, penalty.weight * penalty.violation(values), 0)

    def height_of_penalty(self, state: EngineState) -> Array:
        """That of the terms which cancel in it where a limit is just met, at the least weight."""
        penalty = state.local.penalty
        pressing = xp.max(penalty.shares(state.local.model.values)) >= -penalty.tolerance
        return xp.where(pressing, xp.minimum(penalty.weight, penalty.scales[0]), 0)

    # Noise.

    def _roundings(self, state: EngineState) -> Array:
        """Of each response. A limit that is just met is a difference of larger terms."""
        model = state.local.model
        terms = xp.abs(model.values) + matvec(xp.abs(model.slopes), xp.abs(state.x))
        return xp.epsilon(terms) * terms

    def _noises(self, state: EngineState) -> Array:
        """What a probe has seen is put down to each response alike, in its own scale."""
        penalty = state.local.penalty
        seen = state.noise / penalty.lagrangian(penalty.scales) * penalty.scales
        return xp.maximum(2 * self._roundings(state), seen)

    def rounding(self, state: EngineState) -> Array:
        penalty, roundings = state.local.penalty, self._roundings(state)
        pressing = penalty.shares(state.local.model.values) >= -penalty.tolerance
        share = xp.max(xp.where(pressing, penalty.shares(roundings), 0))
        return super().rounding(state) + roundings[0] + penalty.weight * share

    # Surveys.

    def is_on_stairs(self, state: EngineState) -> Array:
        local: Responses = state.local
        return local.stairs.matter(local.penalty.shares(local.model.values))

    def stencil(self, state: EngineState, context: Context) -> Stencil:
        made = super().stencil(state, context)
        widths = xp.maximum(xp.abs(made.ahead), SPAN * context.size / made.rows)
        return masked(
            self.is_on_stairs(state), lambda _: fitted(made.rows, widths, state.x, context), made
        )

    def _rises(self, state: EngineState, rows: Array, context: Context) -> Array:
        local = state.local
        centre = xp.where(state.borrowing(context), local.centre, local.model.values)
        rises = self.outputs.responses(rows) - centre[None, :]
        return xp.where(rows[:, VALUE, None] < xp.inf, rises, xp.nan)

    def rises(self, state: EngineState, rows: Array, context: Context) -> Array:
        smooth = state.local.penalty.lagrangian(self._rises(state, rows, context))
        return xp.where(state.measures(Depth.SIZES), rows[:, VALUE] - state.value, smooth)

    def record(self, state: EngineState, made: Stencil, rows: Array, context: Context) -> Responses:
        local: Responses = state.local
        rises = xp.replace_row(local.rises, state.turn, self._rises(state, rows, context))
        fit = local.squares
        if fit is not None:
            own = (self.turns(state) > 0) & ~state.borrowing(context)
            fit = masked(own, lambda f: squares.with_turn(f, state, made, rows, self.outputs), fit)
        return local._replace(rises=rises, squares=fit)

    def finish(
        self, state: EngineState, made: Stencil, evaluated: Array, context: Context
    ) -> Responses:
        def measure(local: Responses) -> Responses:
            slopes, bends = self._differences(state, made)
            paired = state.measures(Depth.HESSIAN)
            # A wide stencil's slopes are too coarse to step by, and another level's are wrong.
            sound = ~paired | (context.full_precision & ~state.borrowing(context))
            local = masked(
                sound, lambda a: self._with_slopes(a, state, made, slopes, context), local
            )
            if local.squares is not None:
                bends = xp.where((xp.arange(len(bends)) > 0)[:, None] | paired, bends, xp.nan)
            local = local._replace(model=local.model.with_diagonals(bends))
            return when(paired, lambda a: self._with_pairs(a, state, made, sound), local)

        return when(context.active & evaluated, measure, state.local)

    def _differences(self, state: EngineState, made: Stencil) -> tuple[Array, Array]:
        """The slopes along the axes, and the curvatures, which are NaN unless measured."""
        local, x = state.local, state.x
        ahead, behind = (xp.rounded(x + side * made.rows) - x for side in made[1:])
        ahead, behind = ahead[None, :], behind[None, :]
        up, down = local.rises[0].T, xp.where(state.turn > 0, local.rises[1].T, xp.nan)
        slopes, bends = three_point(ahead, up, behind, down)
        rise, step = (xp.where(xp.isfinite(up), *pair) for pair in ((up, down), (ahead, behind)))
        one_sided = rise / step - local.model.diagonals() * step / 2
        slopes = xp.where(xp.isfinite(slopes), slopes, xp.where(rise == 0, 0, one_sided))
        faint = xp.abs(bends * ahead * behind) <= _HEARD * self._noises(state)[:, None]
        felt = (state.sizes >= 0)[None, :]
        slopes = xp.where(felt & xp.isfinite(slopes), slopes, 0)
        return slopes, xp.where(faint | ~felt, 0, bends)

    def _with_slopes(
        self, local: Responses, state: EngineState, made: Stencil, slopes: Array, context: Context
    ) -> Responses:
        """With new gradients, and what their change shows of the Hessians."""
        model, fit, size = local.model, local.squares, context.size
        if fit is not None:
            model, slopes, fit = squares.into_model(fit, model, slopes, state, self.outputs)
        step = xp.where((local.age < xp.inf) & ~local.paired, state.x - local.measured_at, 0)
        steps = xp.where(made.ahead != 0, xp.abs(made.ahead) * made.rows, xp.inf)
        misses = slopes - local.measured - model.bends(step)
        errors = outer(self._noises(state), 1 / steps + 1 / local.steps)
        misses = xp.where((made.ahead != 0)[None, :], misses, 0)
        heard = xp.any(xp.abs(misses) > _HEARD * errors, axis=1, keepdims=True)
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

    def _with_pairs(
        self, local: Responses, state: EngineState, made: Stencil, sound: Array
    ) -> Responses:
        model, unit = local.model, outer(made.rows, made.rows)
        found = second_differences(made, local.rises, model.diagonals().T).transpose(2, 0, 1)
        widths = xp.abs(outer(made.ahead, made.ahead))[None]
        faint = xp.abs(found) * widths <= _HEARD * self._noises(state)[:, None, None]
        found = xp.where(faint, 0, found / unit[None])
        hessians = xp.where(xp.isfinite(found), found, model.hessians)
        model = model._replace(hessians=hessians).with_diagonals(model.diagonals())
        carried = local.measured + model.bends(state.x - local.measured_at)
        model = model._replace(slopes=xp.where(local.age < xp.inf, carried, model.slopes))
        return local._replace(model=model, paired=~sound & (local.age > 0))

    def for_sizing(self, state: EngineState, made: Stencil) -> EngineState:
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
        loudest = (largest / heights[None, :]).argmax(axis=1).astype(xp.int32)
        chosen = (xp.arange(len(values))[None, :] == loudest[:, None])[None]
        up, down = xp.sum(xp.where(chosen, rises / heights[None, None, :], 0), axis=2)
        # A mute variable leaves its plateau only for a lower penalised value.
        down = xp.where(
            state.sizes < 0, xp.where(state.rises[1] < 0, -1, xp.ones_like(up)) * xp.abs(down), down
        )
        one, noise = xp.ones_like(state.value), self._noises(state)
        noise = xp.where(state.noise > 0, xp.min(noise / heights), 0)
        return state._replace(value=one, fall=one, noise=noise, rises=xp.stack([up, down]))
