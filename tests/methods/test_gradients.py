"""`minimize` with `jac`."""

import warnings
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import irjax
from irjax import Status
from tests.support.drivers import assert_same

LEVELS = (16, 64, 256, 1024, 4096)
PRICES = np.array(LEVELS) / LEVELS[-1]
X0 = np.array([-1.2, 1.0, 1.0])
ANSWER = np.ones(3) - 1 / LEVELS[-1]

pytestmark = pytest.mark.filterwarnings("error:`jac` was")


def valley(x, level):
    y = x + 1 / level
    return (100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2).sum()


def slope(x, level):
    return optimize.rosen_der(x + 1 / level)


def both(x, level):
    return valley(x, level), slope(x, level)


def solve(fun=valley, x0=X0, **options):
    return irjax.minimize(fun, x0, **{"levels": LEVELS, "jit": False, "jac": slope} | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fun": both, "jac": True},
        {"jit": True, "jac": "autodiff"},
        {"jit": True, "jac": jax.grad(valley)},
        {"x0": [0.2, 3, 1], "bounds": irjax.Bounds(0, 5, log=True)},
    ],
)
def test_every_form_of_jac_walks_the_valley_on_cheap_levels(options):
    result = solve(**options)
    assert result.success and result.cost < 35 and irjax.audit(result, options.get("fun", valley))
    np.testing.assert_allclose(result.x, ANSWER, atol=2e-5)


@pytest.mark.parametrize("returned", [False, True])
def test_calls_are_counted_and_priced(returned):
    values, gradients = Counter(), Counter()

    def jac(x, level):
        gradients[level] += 1
        return slope(x, level)

    def fun(x, level):
        values[level] += 1
        return (valley(x, level), jac(x, level)) if returned else valley(x, level)

    result = solve(fun, jac=returned or jac, gradient_cost=5)
    assert result.nfev.tolist() == [values[level] for level in LEVELS]
    assert result.njev.tolist() == [gradients[level] for level in LEVELS]
    assert result.cost == pytest.approx(PRICES @ (result.nfev + 4 * result.njev))
    for budget in 0.5, 2, 5, 9:
        short = solve(fun, jac=returned or jac, gradient_cost=5, max_cost=budget)
        assert short.cost <= budget and (short.nfev[-1] > 0 or budget < (5 if returned else 1))


def test_a_gradient_may_be_a_pytree_beside_aux():
    def fun(x):
        return (x["a"] - 1) ** 2 + jnp.sum((x["b"] - 2) ** 4 + x["b"] ** 2), x["a"]

    x0 = {"a": 0.0, "b": np.zeros((2, 2))}
    result = irjax.minimize(jax.value_and_grad(fun, has_aux=True), x0, jac=True, has_aux=True)
    root = optimize.brentq(lambda b: 4 * (b - 2) ** 3 + 2 * b, 0, 2)
    np.testing.assert_allclose(result.x["b"], root, rtol=1e-5)
    assert result.success and result.aux == pytest.approx(1, abs=1e-5)


def test_bounds_and_constraints():
    bounded = solve(bounds=irjax.Bounds(upper=[0.5, None, None]))
    ball = solve(constraints=irjax.Constraints(ineq=lambda x: jnp.sum(x**2) - 1), x0=np.zeros(3))
    for result, limits in (
        (bounded, {"bounds": [(None, 0.5), (None, None), (None, None)]}),
        (ball, {"constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x}}),
    ):
        peer = optimize.minimize(both, [0.5] * 3, LEVELS[-1], "SLSQP", True, tol=1e-14, **limits)
        assert result.success
        np.testing.assert_allclose(result.x, peer.x, atol=1e-4)


def test_a_hundred_thousand_variables():
    rng = np.random.default_rng(0)
    centre, weights = rng.normal(size=100_000), rng.uniform(1, 4, 100_000)

    def fun(x, level):
        error = x - centre - 1 / level
        return weights @ error**2, 2 * weights * error

    result = solve(fun, np.zeros_like(centre), jac=True, levels=LEVELS[::2])
    assert result.success and result.cost < 100
    np.testing.assert_allclose(result.x, centre + 1 / LEVELS[-1], atol=1e-4)


@pytest.mark.parametrize("levels", [None, LEVELS])
def test_a_saddle_with_a_zero_gradient_is_left(levels):
    def fun(x, level=1):
        return (x[0] * x[1] - 1) ** 2 + 1 / level, 2 * (x[0] * x[1] - 1) * x[::-1]

    for x0 in [0.0, 0.0], [0.5, -0.5]:
        result = solve(fun, x0, jac=True, levels=levels)
        assert result.success and np.prod(result.x) == pytest.approx(1, abs=1e-4)


def digital(x, key):
    return (x - 1) ** 2 + 2 * (jax.random.normal(key) < x)


def test_autodiff_of_a_digital_payoff_is_found_out():
    objective = irjax.MonteCarlo(digital, (256, 1024, 4096, 16384, 65536), key=0)
    with pytest.warns(UserWarning, match="went on without it"):
        result = irjax.minimize(objective, 2.0, jac="autodiff")
    best = optimize.minimize_scalar(lambda x: (x - 1) ** 2 + 2 * stats.norm.cdf(x)).x
    assert result.x == pytest.approx(best, abs=0.05) and "went on without it" in result.message
    assert not result.njev[-2:].any()


@pytest.mark.parametrize("levels", [LEVELS[-1:], LEVELS])
@pytest.mark.parametrize(
    "wrong",
    [
        lambda x, n: -slope(x, n),
        lambda x, n: 0 * x,
        lambda x, n: np.nan * x,
        lambda x, n: slope(x, n) * [1, 1, 0],
        lambda x, n: slope(x, n) + [0, 2, 0],
    ],
)
def test_a_wrong_gradient_costs_evaluations_but_not_the_answer(wrong, levels):
    with pytest.warns(UserWarning, match="went on without it"):
        result = solve(jac=wrong, levels=levels)
    assert result.success
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-3)


def test_kinks_do_not_discredit_a_gradient():
    data = np.random.default_rng(0).normal(size=(LEVELS[-1], 2))

    def fun(x, rows):
        return np.abs(x - data[:rows]).mean(), np.sign(x - data[:rows]).mean(0) / 2

    result = solve(fun, [2.0, -1.0], jac=True)
    np.testing.assert_allclose(result.x, np.median(data, axis=0), atol=2e-3)


@pytest.mark.parametrize(
    "jumps",
    [
        lambda x, level: np.floor(40 * x[0]) / level**2,
        lambda x, level: np.floor(1e6 * x[0]) / 1e5 * (level <= LEVELS[1]),
    ],
)
def test_jumps_that_dearer_levels_shed_do_not_either(jumps):
    def stepped(x, level):
        return valley(x, level) + jumps(x, level)

    assert solve(stepped).njev[-1] > 0


def test_curvature_comes_from_cheap_levels():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(LEVELS[-1], 5)) @ (np.eye(5) + 2)
    labels = np.sign(features[:, 0] / 4 + rng.logistic(size=LEVELS[-1]))

    def fun(w, rows):
        signed = labels[:rows, None] * features[:rows]
        return np.logaddexp(0, -signed @ w).mean(), -special.expit(-signed @ w) @ signed / rows

    result = solve(fun, np.zeros(5), jac=True)
    peer = optimize.minimize(fun, np.zeros(5), LEVELS[-1], "L-BFGS-B", True, tol=1e-12)
    assert result.success and result.fun == pytest.approx(peer.fun, abs=1e-9)
    assert result.nfev[-1] <= peer.nfev / 2


@pytest.mark.parametrize("options", [{}, {"jit": True, "jac": "autodiff"}])
def test_a_checkpoint_resumes(options, tmp_path):
    path = tmp_path / "run.jsonl"
    stopped = solve(checkpoint=path, callback=lambda result: result.nfev[-1] > 1, **options)
    assert stopped.status == Status.STOPPED
    assert_same(solve(checkpoint=path, **options), solve(**options))


def test_scipy_passes_its_jac_on():
    options = {"method": irjax.scipy_method, "options": {"levels": LEVELS}}
    result = optimize.minimize(valley, X0, jac=slope, **options)
    assert result.njev > 0 and result.cost == solve().cost
    assert optimize.minimize(valley, X0, jac=optimize.rosen_der, **options).njev == 0


def test_under_vmap_a_lane_with_a_wrong_gradient_goes_on_alone():
    def fun(x, level, honest):
        return valley(honest * x + (1 - honest) * jax.lax.stop_gradient(x), level)

    def lane(honest):
        return irjax.minimize(fun, X0, args=(honest,), levels=LEVELS[3:], jac="autodiff")

    with jax.numpy_dtype_promotion("strict"), warnings.catch_warnings(action="error"):
        results = jax.vmap(lane)(jnp.array([1.0, 0.0]))
    np.testing.assert_allclose(results.x, [ANSWER] * 2, atol=1e-3)
    assert ["without it" in message for message in results.message] == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jac": "backprop"}, "`jac='backprop'` is not known"),
        ({"jac": "autodiff"}, "needs a JAX objective"),
        ({"jac": True}, r"must return a pair \(value, derivative\)"),
        ({"jac": lambda x, level: x[:2]}, "a gradient like `x0`"),
        ({"gradient_cost": 0.5}, "`gradient_cost` must be at least 1"),
        ({"fun": both}, "`jac=True`"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**options)


def test_a_method_that_cannot_use_jac_says_so():
    with pytest.warns(UserWarning, match="Quasisecant makes no use of `jac`"):
        result = solve(both, jac=True, method="quasisecant", max_cost=9)
    assert result.cost <= 9 and result.fun < valley(X0, LEVELS[-1])
