"""The minimiser of a convex quadratic in a box."""

from collections.abc import Callable

from jax import Array

from irjax_kernels import arrays as xp
from irjax_kernels.lanes import loop
from irjax_kernels.linalg import diagonal, diagonal_matrix, dot, matvec, restrict, solve_positive

_MAX_SWAPS = 20
_MAX_RAISES = 5
_SLACK = 1.3


def box_step(gradient: Array, curvature: Array, lower: Array, upper: Array) -> Array:
    """Minimise `gradient @ s + s @ curvature @ s / 2` over `lower <= s <= upper`, which holds 0.

    A primal-dual active-set iteration, which changes many bounds at once and so ends in a few
    solves. It can cycle, so the best feasible point is kept, starting from a Cauchy point.
    """

    def model(step: Array) -> Array:
        return dot(step, gradient + matvec(curvature, step) / 2)

    def swap(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, low, high, best, least = carry
        free = ~(low | high)
        held = xp.where(low, lower, xp.where(high, upper, 0))
        pull = xp.where(free, gradient + matvec(curvature, held), 0)
        step = xp.where(free, -solve_positive(restrict(curvature, free), pull), held)
        residual = gradient + matvec(curvature, step)
        new_low = xp.where(free, step < lower, low & (residual >= 0)) | (lower == upper)
        new_high = xp.where(free, step > upper, high & (residual <= 0)) & ~new_low
        changed = xp.any((new_low != low) | (new_high != high))
        step = xp.clip(step, lower, upper)
        value = model(step)
        better = (value < least) | (~changed & xp.isfinite(value))
        best, least = xp.where(better, step, best), xp.where(better, value, least)
        return count + 1, changed, new_low, new_high, best, least

    descent = xp.clip(-gradient / diagonal(curvature), lower, upper)
    fall, bend = -dot(gradient, descent), dot(descent, matvec(curvature, descent))
    cauchy = descent * xp.where(bend > fall, fall / bend, 1)
    low = (lower == upper) | ((lower == 0) & (gradient > 0))
    high = (upper == 0) & (gradient < 0) & ~low
    start: tuple[Array, ...] = (xp.int32(0), xp.true, low, high, cauchy, model(cauchy))
    return loop(lambda carry: carry[1] & (carry[0] < _MAX_SWAPS), swap, start)[4]


def regularised_step(
    solve: Callable[[Array], Array], curvature: Array, size: Array, radius: Array
) -> Array:
    """`solve(curvature + sigma / size**2)`, with sigma raised from 0 until the step fits `radius`.

    The step is measured as `max(abs(step) / size)`, and may end a little longer than `radius`.
    """

    def too_long(carry: tuple[Array, Array, Array]) -> Array:
        count, _, step = carry
        return (count == 0) | (
            (count < _MAX_RAISES) & (xp.max(xp.abs(step) / size) > _SLACK * radius)
        )

    def raise_sigma(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, sigma, step = carry
        # If the step were an eigenvector, this sigma would shorten it to the radius exactly.
        length = xp.max(xp.abs(step) / size)
        unit = step / length
        eigenvalue = dot(unit, matvec(curvature, unit)) / xp.sum((unit / size) ** 2) + sigma
        sigma = xp.where(count == 0, 0, sigma + xp.abs(eigenvalue) * (length / radius - 1))
        return count + 1, sigma, solve(curvature + diagonal_matrix(sigma / size**2))

    step = loop(too_long, raise_sigma, (xp.int32(0), xp.zeros_like(radius), 0 * size))[2]
    return step * xp.minimum(1, _SLACK * radius / xp.max(xp.abs(step) / size))
