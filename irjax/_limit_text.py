"""A result's limits in words: its message, its printed lines and its columns."""

from typing import Any

import numpy as np

from irjax._constrained import Limits
from irjax._status import LIMIT_CAUSES, LIMIT_MESSAGES, Cause, Status

_MOST_PRINTED = 20
_PRINTED_OF_MANY = 10


def message(
    text: str, status: int, cause: int, broken: int, values: Any, limits: Limits, search: bool
) -> str:
    """That of one lane, which would be `text` without limits."""
    if not search:
        text = LIMIT_MESSAGES.get(Status(status), text)
    if status == Status.STALLED:
        text = LIMIT_CAUSES.get(Cause(cause), text)
    if broken < 0 or not np.isfinite(values[broken]):
        return text
    wanted = "at most 0" if broken < limits.inequalities else "0"
    found = f"`{limits.names[broken]}` is {values[broken]:.3g}, but must be {wanted}."
    if status != Status.INFEASIBLE:
        return f"{text} At `x`, {found}"
    if search:
        cure = "Raise `max_cost`, widen `space`, or loosen that limit."
    elif cause == Cause.BUDGET:
        cure = "The budget ran out: raise `max_cost`, or go on from this result's `x`."
    else:
        cure = (
            "It may conflict with other limits, `bounds` or `constraints`. Check its sign, loosen "
            "it, or start elsewhere."
        )
    return f"No point that meets the limits was found. At `x`, the nearest to that, {found} {cure}"


def lines(limits: Limits, values: Any, multipliers: Any, errors: Any, broken: int) -> list[str]:
    """One for each limit, or of many for those that matter most."""
    values, shown = np.asarray(values), np.arange(limits.size)
    multipliers = np.full(limits.size, np.nan) if multipliers is None else np.asarray(multipliers)
    active = np.abs(multipliers) > 0
    if limits.size > _MOST_PRINTED:
        excess = np.where(shown < limits.inequalities, values, np.abs(values))
        shown = np.sort(np.lexsort((-excess, ~active, shown != broken))[:_PRINTED_OF_MANY])
    width, texts = max((len(limits.names[index]) for index in shown), default=0), []
    for index in shown:
        text = f"{limits.names[index]:<{width}} = {values[index]:<12.6g}"
        if errors is not None:
            text += f" ± {float(errors[index]):<8.2g}"
        if not np.isnan(multipliers[index]):
            text += f" multiplier {multipliers[index] + 0:.6g}"
        texts.append((text + " (broken)" * bool(index == broken)).rstrip())
    if len(shown) < limits.size:
        rest = active.sum() - active[shown].sum()
        texts.append(
            f"and {limits.size - len(shown):,} more, {rest or 'none'} of them with a multiplier; "
            "see `table()`"
        )
    return texts


def columns(limits: Limits, values: Any, multipliers: Any, errors: Any) -> dict[str, np.ndarray]:
    """Under names such as `ineq.stress[0]` and `ineq_multiplier.stress[0]`."""
    found: dict[str, np.ndarray] = {}
    for suffix, flat in (("", values), ("_multiplier", multipliers), ("_stderr", errors)):
        if flat is not None:
            names = (name.replace("eq", "eq" + suffix, 1) for name in limits.names)
            found |= dict(zip(names, np.moveaxis(np.asarray(flat), -1, 0), strict=True))
    return found
