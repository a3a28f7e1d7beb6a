"""Every method on the same problems, under every driver. Each method compiles once."""

import functools
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_batching import custom_vmap

import irjax
from tests.support.problems import METHODS, SMOOTH_METHODS

NONSMOOTH_METHODS = [method for method in METHODS if method not in SMOOTH_METHODS]
LEVELS = 1, 8, 64
START = np.array([1.5, -1.0, 0.5])
CENTRE = np.array([0.7, 0.4, -0.6])
FIRST = 24  # Calls: the start, its restoration, the probes for noise, the first stencils and steps.
BOWL, VALLEY, RIDGE, NARROW_RIDGE, PEAK = range(5)


def objective(x, level, kind, factor, xp=jnp):
    """Each kind has the least value 1 at `CENTRE`. Cheap levels move that point."""
    a, b, c = x - xp.asarray(CENTRE, x.dtype) + 0.1 * (1 / level - 1 / LEVELS[-1])
    kinds = [
        a**2 + 2 * b**2 + 3 * c**2,
        20 * (b - a**2) ** 2 + a**2 + (c - b) ** 2,
        3 * abs(a - b) + (a + b) ** 2 + c**2,
        300 * abs(a - b + c) + a**2 + b**2 + c**2,
        xp.max(abs(xp.stack([a + b, 2 * (b - c), a + 3 * c]))),
    ]
    return factor * (1 + xp.stack(kinds)[kind])


class Case(NamedTuple):
    kind: int
    lower: tuple = (-np.inf,) * 3
    upper: tuple = (np.inf,) * 3
    solution: tuple = tuple(CENTRE)
    factor: float = 1.0
    max_cost: float = 2000.0


CASES = {
    "bowl": Case(BOWL),
    "valley": Case(VALLEY),
    "boxed": Case(BOWL, (1, -2, -2), (2, 0.1, 2), (1, 0.1, -0.6)),
    "fixed": Case(BOWL, (-2, -1, -2), (2, -1, 2), (0.7, -1, -0.6)),
    "ridge": Case(RIDGE),
    "narrow ridge": Case(NARROW_RIDGE),
    "peak": Case(PEAK),
    # With a = 0.3 on its bound, the bowl pulls b with slope 1.2 and the kink holds it with 3.
    "boxed ridge": Case(RIDGE, (1, -2, -2), (2, 2, 2), (1, 0.7, -0.6)),
    "magnified": Case(VALLEY, factor=2.0**28),
    "diminished": Case(VALLEY, factor=2.0**-28),
    "starved": Case(VALLEY, max_cost=3.0),
}
SOLVABLE = [
    (method, name)
    for method in METHODS
    for name in list(CASES)[: 4 if method in SMOOTH_METHODS else 8]
]


def solve(method, case, fun=objective):
    return irjax.minimize(
        fun,
        jnp.asarray(START, case.lower.dtype),
        levels=LEVELS,
        args=(case.kind, case.factor),
        bounds=irjax.Bounds(case.lower, case.upper),
        max_cost=case.max_cost,
        method=method,
    )


def stacked(dtype):
    kinds, *numbers = zip(*CASES.values(), strict=True)
    return Case(np.array(kinds, np.int32), *(np.array(column, dtype) for column in numbers))


@functools.cache
def lanes(method):
    """A compiled `vmap` over cases, and its first lane's calls at the cheap levels."""
    calls = []

    def watched(x, level, *args):
        def record(points):
            # Lanes lead, and a single point has no axis of rows.
            calls.extend((point, level) for point in np.asarray(points)[0].reshape(-1, len(START)))

        @custom_vmap
        def watch(points):
            jax.debug.callback(record, points)
            return points

        watch.def_vmap(lambda size, batched, points: (watch(points), batched[0]))
        return objective(watch(x) if level < LEVELS[-1] else x, level, *args)

    return jax.jit(jax.vmap(functools.partial(solve, method, fun=watched))), calls


@functools.cache
def batch(method):
    """All cases as the lanes of one compiled `vmap`."""
    results = jax.device_get(lanes(method)[0](stacked(float)))
    return {name: jax.tree.map(lambda a, i=i: a[i], results) for i, name in enumerate(CASES)}


def least_value(case):
    return objective(np.array(case.solution, float), LEVELS[-1], case.kind, 1, np)


def on_host(method, case, dtype=np.float32):
    """A run in plain Python, with every call that it made."""
    calls = []

    def recorded(x, level):
        calls.append((x, level))
        return objective(x, level, case.kind, case.factor, np)

    bounds = irjax.Bounds(dtype(case.lower), dtype(case.upper))
    options = {"levels": LEVELS, "method": method, "max_cost": case.max_cost, "jit": False}
    return irjax.minimize(recorded, dtype(START), bounds=bounds, **options), calls


@pytest.mark.parametrize(("method", "name"), SOLVABLE)
def test_solves_under_vmap(method, name):
    result, case = batch(method)[name], CASES[name]
    assert result.success
    assert result.fun == pytest.approx(least_value(case), abs=1e-4)
    assert result.fun == pytest.approx(objective(result.x, LEVELS[-1], case.kind, 1, np), rel=1e-12)
    np.testing.assert_allclose(result.x, case.solution, atol=1e-2)
    assert np.all(result.nfev > 0)


@pytest.mark.parametrize("method", METHODS)
def test_the_compiled_solver_asks_for_the_same_points_in_float64(method):
    expected, on_the_host = on_host(method, CASES["bowl"], np.float64)
    run, calls = lanes(method)
    jax.effects_barrier()
    calls.clear()
    # Equal lanes never wait for one another, and so evaluate nothing that they did not ask for.
    bowls = jax.tree.map(lambda column: column[[0] * len(CASES)], stacked(float))
    result = jax.device_get(run(bowls))
    jax.effects_barrier()
    points, levels = zip(*calls[:FIRST], strict=True)
    assert list(levels) == [level for _, level in on_the_host[:FIRST]]
    np.testing.assert_allclose(points, [point for point, _ in on_the_host[:FIRST]], atol=2e-5)
    assert result.success[0] and expected.success
    np.testing.assert_allclose([result.x[0], expected.x], [CENTRE] * 2, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_lands_exactly_on_bounds(method):
    assert batch(method)["boxed"].x[:2].tolist() == [1, 0.1]
    assert batch(method)["fixed"].x[1] == -1


@pytest.mark.parametrize("name", ["magnified", "diminished"])
@pytest.mark.parametrize("method", METHODS)
def test_the_units_of_the_objective_do_not_matter(method, name):
    plain, scaled = batch(method)["valley"], batch(method)[name]
    assert scaled.success
    np.testing.assert_allclose(scaled.x, plain.x, atol=1e-4)
    assert scaled.cost == pytest.approx(plain.cost, rel=0.25)


@pytest.mark.parametrize("method", METHODS)
def test_a_small_budget_is_kept_and_goes_to_cheap_levels(method):
    result = batch(method)["starved"]
    assert result.status == irjax.Status.MAX_COST
    assert result.cost <= 3
    assert result.fun < objective(START, LEVELS[-1], VALLEY, 1, np) / 2


@pytest.mark.parametrize(("method", "name"), [pair for pair in SOLVABLE if "narrow" not in pair[1]])
def test_solves_in_plain_python_and_float32(method, name):
    case = CASES[name]
    result, calls = on_host(method, case)
    assert result.success
    assert result.x.dtype == np.float32
    assert result.fun == pytest.approx(least_value(case), abs=1e-3)
    points, levels = map(np.array, zip(*calls, strict=True))
    assert np.all((points >= np.float32(case.lower)) & (points <= np.float32(case.upper)))
    assert result.nfev.tolist() == [np.sum(levels == level) for level in LEVELS]


def in_float32(method, fun):
    bounds = irjax.Bounds(*np.float32([CASES["bowl"].lower, CASES["bowl"].upper]))
    options = {"levels": LEVELS, "bounds": bounds, "method": method, "jit": False}
    return irjax.minimize(lambda x, _: fun(x), np.float32(START), **options)


def test_dense_directions_descend_a_staircase():
    result = in_float32("dense-directions", lambda x: np.sum(np.floor(10 * abs(x - CENTRE))))
    assert result.fun == 0
    assert result.status == irjax.Status.STALLED


@pytest.mark.parametrize("method", NONSMOOTH_METHODS)
def test_a_variable_whose_effect_is_below_rounding_is_found(method):
    sizes = np.float32([1, 1e8, 1])
    result = in_float32(method, lambda x: np.sum(abs(x / sizes - 2)))
    np.testing.assert_allclose(result.x / sizes, 2, atol=1e-3)


@pytest.mark.parametrize("method", NONSMOOTH_METHODS)
def test_a_wall_of_failures_is_not_called_a_minimum(method):
    result = in_float32(method, lambda x: x @ x if x[0] - x[1] > 1 else np.nan)
    assert result.fun < 1
    assert not result.success


@pytest.mark.parametrize("method", METHODS)
def test_exports_for_accelerators(method):
    # Float64 stays enabled, so that any array of the default type would show.
    case = jax.tree.map(lambda column: column[2], stacked(np.float32))
    run = jax.jit(lambda factor: solve(method, case._replace(factor=factor)).x)
    program = jax.export.export(run, platforms=["cuda", "tpu"])(case.factor).mlir_module()
    assert [line for line in program.splitlines() if re.search("xf64>|callback", line)] == []
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert all("HIGHEST" in product for product in products)


def test_gradient_sampling_by_autodiff():
    method = irjax.methods.GradientSampling(autodiff=True)
    run = functools.partial(solve, method)
    for index, (name, case) in enumerate(list(CASES.items())[:8]):
        result = run(jax.tree.map(lambda column, i=index: column[i], stacked(float)))
        assert result.success, name
        assert result.fun == pytest.approx(least_value(case), abs=1e-4), name
    assert result.cost < batch("gradient-sampling")[name].cost


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: irjax.methods.Quasisecant(radius=0), ValueError, "`radius`"),
        (lambda: irjax.methods.DenseDirections(radius=5), ValueError, "`scale`"),
        (lambda: irjax.methods.GradientSampling(samples=4.5), TypeError, "`samples`"),
        (lambda: irjax.methods.GradientSampling(samples=3), ValueError, r"n \+ 1 = 4"),
        (lambda: irjax.methods.GradientSampling(samples=10**7), ValueError, "quasisecant"),
        (lambda: irjax.methods.GradientSampling(autodiff=True), ValueError, "autodiff"),
    ],
)
def test_bad_options_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        irjax.minimize(np.sum, START, method=make(), jit=False)
