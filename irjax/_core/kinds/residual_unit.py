"""The unit in which the solver measures a fit's residuals, so that it can square them.

It is a power of two, and exactly 1 unless the first residuals are extreme: beyond 1e±12 in float32.
Values in the state are sums of squares in that unit.
"""

from dataclasses import replace
from typing import Any

from jax import Array

from irjax._core.solve_state import State
from irjax._core.stages import Stage
from irjax._outputs import COUNT, HEADER, VALUE, Outputs
from irjax.methods._with_rows import GaussNewton
from irjax_kernels import arrays as xp
from irjax_kernels.lanes import once, possibly

# Units are powers of one rung, 2^20 in float32. Residuals within two rungs of 1 need none, and the
# others are brought just inside, since a start may lie any distance above the minimum.
_RUNG = 5 / 32  # As a share of the largest exponent.
_ORDINARY_RUNGS, _ALL_RUNGS = 2, 6


def with_ordinary_loss_scale(outputs: Outputs, dtype: Any) -> Outputs:
    """`outputs` as the method sees them. The scale of a robust loss is in the unit too."""
    return replace(outputs, loss_scale=outputs.loss_scale / _unit_of_loss(outputs, dtype))


def choose_unit(state: State, row: Array) -> State:
    """Set the unit from the `row` of a point that is to become the first iterate."""
    first = state.at(Stage.RESTORE) & ~xp.isfinite(state.iterate.value)
    if state.unit is None or not possibly(first):
        return state
    outputs = state.settings.outputs
    largest = xp.max(xp.abs(outputs.residuals(row, len(state.origin))))
    if outputs.loss == "linear":
        unit = _unit_of(largest)
    else:
        # Far below its scale every loss is the square, so there the scale need not follow.
        unit = xp.minimum(_unit_of(largest / outputs.loss_scale), 1)
        unit = unit * _unit_of_loss(outputs, row.dtype)
    unit = xp.where(first & xp.isfinite(largest), unit, state.unit)
    # A value from a checkpoint is in the user's units, where it may have lost every digit.
    best = xp.where(unit == state.unit, state.best.value, xp.inf)
    change = state.unit / unit
    alpha = state.alpha * change * change
    return state._replace(unit=unit, alpha=alpha, best=state.best._replace(value=best))


def in_unit(state: State, rows: Array) -> Array:
    """The `rows` of a fit with their residuals and Jacobians in the unit, and their values anew."""
    method = state.settings.method
    if state.unit is None or not possibly(state.unit != 1):
        return rows
    assert isinstance(method, GaussNewton)
    columns = xp.arange(rows.shape[1])[None, :]
    rows = xp.where(columns < HEADER, rows, rows * (1 / state.unit))
    values = method.outputs.total(method.outputs.residuals(rows.T, len(state.origin)).T)
    # Only a perfect fit may have the value 0.
    values = xp.where(rows[:, VALUE] > 0, xp.maximum(values, xp.finfo(rows.dtype).tiny), values)
    # A call that has raised leaves a row without residuals.
    values = xp.where(rows[:, COUNT] > 0, values, xp.nan)
    return once(xp.where(columns == VALUE, values[:, None], rows))


def to_user_value(state: State, value: Array) -> Array:
    """A value of the state as the user's dtype has it, which may be 0 or infinity."""
    return value if state.unit is None else value * state.unit * state.unit


def from_user_value(state: State, value: Array) -> Array:
    return value if state.unit is None else value / state.unit / state.unit


def has_outrun_unit(state: State) -> Array:
    """Whether huge residuals have fallen so far that, in their unit, the squares have vanished."""
    if state.unit is None:
        return xp.false
    limits, value = xp.finfo(state.unit.dtype), state.best.value
    return (state.unit > 1) & (value > 0) & (value < limits.tiny / limits.eps)


def _unit_of_loss(outputs: Outputs, dtype: Any) -> float:
    robust = outputs.fits and outputs.loss != "linear"
    return float(_unit_of(dtype.type(outputs.loss_scale))) if robust else 1.0


def _unit_of(size: Array) -> Array:
    """By comparisons, because a trace's `exp2` is not exact."""
    rung, unit = 2.0 ** (_RUNG * xp.finfo(size.dtype).maxexp), xp.ones_like(size)
    for rungs in range(_ORDINARY_RUNGS, _ALL_RUNGS + 1):
        step = rung ** (rungs - _ORDINARY_RUNGS + 1)
        unit = xp.where(size > rung**rungs, step, unit)
        unit = xp.where((size > 0) & (size < rung**-rungs), 1 / step, unit)
    return unit
