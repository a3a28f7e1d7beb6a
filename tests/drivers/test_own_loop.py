"""`irjax.solver` with gradients and residuals makes the same runs as the calls above it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax import solver
from tests.support.drivers import Compass

LEVELS, TIMES = (4, 64), np.linspace(0, 1, 6)
X0 = {"height": np.array(1.0), "rates": np.array([-0.5, 0.5])}


def residuals(p, level):
    times = TIMES[:: 2 if level == LEVELS[0] else 1]
    model = p["height"] * jnp.exp(p["rates"][0] * times) + p["rates"][1] * times**3
    return model - 2 * np.exp(-times) + 0.01 * np.cos(9 * times) + 1 / level


def misfit(p, level):
    return jnp.sum(residuals(p, level) ** 2)


def by_hand(state, fun):
    """The result, and how many derivatives `ask` wanted on each level."""
    values = jax.jit(jax.vmap(fun, (0, None)), static_argnums=1)
    slopes = jax.jit(jax.vmap(jax.jacfwd(fun), (0, None)), static_argnums=1)
    njev = np.zeros(len(LEVELS), int)
    while state.running:
        request = solver.ask(state)
        at = request.points, LEVELS[request.level]
        njev[request.level] += request.derivative * request.wanted.sum()
        state = solver.tell(state, values(*at), slopes(*at) if request.derivative else None)
    return solver.result(state), njev


@pytest.mark.parametrize(("jac", "count"), [(True, None), (False, 6), (True, 6)])
def test_ask_and_tell_make_the_run_of_a_plain_call(jac, count):
    call, fun = (irjax.least_squares, residuals) if count else (irjax.minimize, misfit)
    expected = call(fun, X0, levels=LEVELS, jac="autodiff" if jac else None)
    result, njev = by_hand(solver.init(X0, levels=LEVELS, jac=jac, residuals=count), fun)
    assert result.success and irjax.audit(result, fun)
    assert list(result.njev) == list(njev) and njev.any() == jac
    # A plain fit spends one more evaluation, on the residuals that it returns.
    assert result.cost == pytest.approx(float(expected.cost) - bool(count), rel=0.2)
    chex.assert_trees_all_close(result.x, expected.x, atol=1e-4)
    chex.assert_trees_all_close(result.x_stderr, expected.x_stderr, rtol=1e-2)


@pytest.mark.parametrize(("fun", "count"), [(misfit, None), (residuals, 6)])
def test_step_differentiates_the_objective(fun, count):
    state = solver.init(X0, levels=LEVELS, jac=True, residuals=count)
    state = solver.optimize(solver.restore(state, fun), fun)
    assert solver.result(state).history.length == 1
    while state.running:
        state = solver.step(state, fun)
    result = solver.result(state)
    assert result.success and result.njev.all() and irjax.audit(result, fun)


def test_a_method_for_values_gets_the_sum_of_squares():
    options = {"levels": LEVELS, "method": Compass(), "max_cost": 40}
    fit, _ = by_hand(solver.init(X0, residuals=6, **options), residuals)
    plain, _ = by_hand(solver.init(X0, **options), misfit)
    chex.assert_trees_all_close((fit.x, fit.fun, fit.nfev), (plain.x, plain.fun, plain.nfev))


def test_a_budget_that_ends_between_two_steps_ends_the_run():
    state = solver.init(X0, levels=LEVELS, method=Compass(), max_cost=0.01)
    assert not state.running and not solver.ask(state).wanted.any()
    state = solver.init(X0, levels=LEVELS, method=Compass(), max_cost=0.1)
    assert solver.result(solver.restore(state, misfit)).status == irjax.Status.MAX_COST


def test_outputs_that_do_not_fit_are_refused_with_the_cure():
    with pytest.raises(TypeError, match="`jac` must be True or False.*`tell`"):
        solver.init(X0, jac=jax.grad(misfit))
    with pytest.raises(ValueError, match="`residuals` must be a positive integer"):
        solver.init(X0, residuals=0)

    plain = solver.init(X0, levels=LEVELS, method=Compass())
    with pytest.raises(ValueError, match="pass `residuals` to `init`"):
        solver.tell(plain, np.ones((6, 4)))

    fit = solver.init(X0, levels=LEVELS, residuals=6, jac=True)
    width = len(solver.ask(fit).wanted)
    jacobians = np.ones((width, 6, 3))
    with pytest.raises(ValueError, match="a vector of 6 residuals"):
        solver.tell(fit, np.ones(width), jacobians)
    with pytest.raises(ValueError, match="has 7 residuals.*`residuals=6`"):
        solver.tell(fit, np.ones((width, 7)), jacobians)
    with pytest.raises(ValueError, match="has 12 residuals"):
        solver.step(fit, lambda p, level: jnp.tile(residuals(p, level), 2))
    with pytest.raises(ValueError, match=rf"must have the shape \({width}, 6, 3\)"):
        solver.tell(fit, np.ones((width, 6)), jacobians.swapaxes(1, 2))
    with pytest.raises(ValueError, match="needs `gradients`"):
        jax.jit(solver.tell)(fit, np.ones((width, 6)))

    smooth = solver.init(X0, levels=LEVELS, jac=True)
    with pytest.raises(ValueError, match="needs `gradients`"):
        by_hand_without_gradients(smooth)
    with pytest.raises(TypeError, match="only the value"):
        solver.step(smooth, jax.value_and_grad(misfit))


def by_hand_without_gradients(state):
    while state.running:
        state = solver.tell(state, jnp.ones(len(solver.ask(state).wanted)))
