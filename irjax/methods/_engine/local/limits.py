"""The local model with limits: one quadratic for the value, and one for each side of a limit.

A stencil gives all their gradients at once, and a cheap level all their Hessians. The gradients are
carried from level to level and from step to step, so that a point which breaks a limit is put right
for one evaluation.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from irjax._constrained import Limits
from irjax._outputs import COUNT, VALUE
from irjax.methods._engine.local import responses, squares
from irjax.methods._engine.local.responses import Responses
from irjax.methods._engine.local.rows import FromRows
from irjax.methods._engine.local.stairs import SPAN, Stairs
from irjax.methods._engine.state import Depth, EngineState, Phase, length_of
from irjax.methods._engine.stencil import Stencil, fitted, hessian_turns
from irjax.methods._penalty import Penalty
from irjax.methods._protocol import Context
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import masked, select, when
from irjax_kernels.programs.quadratics import Quadratics

# Gradients serve a verdict within this many times `tol`.
_CURRENT = 30
# A trial that misses by this many times its length is too far up a wall to show a curvature.
_WALL = 10
# At full precision a broken limit is put right without new gradients if they are from within the
# first distance, and while each correction leaves at most the second share.
_NEAR, _CONTRACTION = 0.03, 0.3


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
        errors = responses.noises(state) * (1 + xp.sum(xp.abs(step) / local.steps))
        misses = xp.where(xp.abs(misses) > responses.HEARD * errors, misses, 0)
        wall = xp.abs(misses) > _WALL * length * penalty.scales
        relevant = (xp.arange(len(found)) == 0) | (found > 0)
        bends = (local.age == 0) & ~arrives & ~xp.any(wall & relevant)
        # A Hessian from this very point was right, and the step too long. It may show a saddle.
        exact = (state.hessians > 0) & (state.gradients == 0) & (state.source == context.level)
        bends &= ~(exact & penalty.is_met(found))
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

    def worth_of_hessian(self, state: EngineState) -> Any:
        """Half as much, since the active limits settle much of each step."""
        return super().worth_of_hessian(state) / 2

    # Noise.

    def rounding(self, state: EngineState) -> Array:
        penalty, roundings = state.local.penalty, responses.roundings(state)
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
        def measure(_: Responses) -> Responses:
            return responses.measured(state, made, self.outputs, context)

        return when(context.active & evaluated, measure, state.local)
