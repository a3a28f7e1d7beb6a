"""What a `Constrained` may hold, and the errors for what it may not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import irjax
from irjax import Constrained, solver
from irjax._core.problem import read_problem, start
from irjax._inputs.arguments import SolverOptions
from tests.support.simulated_limits import (
    FUN,
    LEVELS,
    TARGET,
    X0,
    X,
    assert_solved,
    limits,
    on_levels,
    projection,
)

BOTH = pytest.mark.parametrize("jit", [False, True])


def square(x):
    return (x - 2) ** 2


@BOTH
def test_limits_keep_their_pytree_and_lists_are_arrays(jit):
    def fun(x):
        ineq = {"cap": x - 1, "more": ([[-1, -2.0], [x - 3, -x]], -7, None), "none": np.zeros(0)}
        return Constrained(square(x), ineq, eq=[])

    result = irjax.minimize(fun, 0.5, jit=jit)
    found, weights = result.constraints, result.multipliers
    assert result.success and found.value == result.fun == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(found.ineq["more"][0], [[-1, -2], [-2, -1]], atol=1e-4)
    assert found.ineq["more"][1:] == (-7, None) and found.ineq["none"].shape == (0,)
    assert jax.tree.structure(weights) == jax.tree.structure(found) and found.eq == []
    assert weights.value == 1 and weights.ineq["cap"] == pytest.approx(2, abs=1e-2)
    assert not np.any(weights.ineq["more"][0]) and result.constraints_stderr is None


@BOTH
def test_a_constrained_without_limits_is_a_plain_minimum(jit):
    result = irjax.minimize(lambda x: Constrained(square(x)), 0.5, jit=jit)
    assert result.success and result.x == pytest.approx(2, abs=1e-4)
    assert result.constraints.ineq is result.multipliers.eq is None
    assert "limits" not in repr(result) and list(result.table())[-1] == "x"


@BOTH
def test_aux_is_that_of_the_answer_and_not_of_the_least_value(jit):
    result = irjax.minimize(
        lambda x, level: (on_levels(x, level), {"at": x}), X0, levels=LEVELS, has_aux=True, jit=jit
    )
    assert_solved(result)
    np.testing.assert_array_equal(result.aux["at"], result.x)


@pytest.mark.parametrize(
    ("loss", "jit"),
    [
        ("linear", True),
        *((loss, False) for loss in ("linear", "soft_l1", "huber", "cauchy", "arctan")),
    ],
)
def test_a_fit_takes_its_residuals_as_the_value(loss, jit):
    def fun(x):
        return Constrained({"r": x - TARGET}, **limits(x)), x[0]

    result = irjax.least_squares(
        fun, X0, loss=loss, loss_scale=1 + 4 * (loss != "linear"), has_aux=True, jit=jit
    )
    assert result.success and result.aux == result.x[0]
    np.testing.assert_allclose(result.x, X, atol=1e-3)
    np.testing.assert_allclose(result.constraints.value["r"], result.x - TARGET, atol=1e-12)
    assert (result.fun == pytest.approx(FUN, abs=1e-4)) == (loss in ("linear", "huber"))


def test_a_simulator_may_reuse_its_buffers():
    load, balance = np.zeros(2), np.zeros(())

    def fun(x):
        fresh = projection(x)
        load[:], balance[()] = fresh.ineq["load"], fresh.eq
        return Constrained(fresh.value, {"load": load}, balance)

    result = irjax.minimize(fun, X0, jit=False)
    load[:] = 9
    assert_solved(result)


@pytest.mark.parametrize(
    "failure",
    [
        np.nan,
        np.inf,
        Constrained(np.nan),
        Constrained(-9.0, ineq=np.nan),
        Constrained(-9.0, ineq=[-1.0, np.nan]),
        Constrained(-9.0, ineq=[-1.0, np.ma.masked]),
    ],
)
def test_a_failure_in_any_output_or_in_their_place_is_avoided(failure):
    failed = []

    def fun(x):
        if x < 0 or x > 1.2:
            failed.append(x)
            return failure
        return Constrained(square(x), [x - 1, -x])

    result = irjax.minimize(fun, -1e-4, scale=1, jit=False)
    assert failed and result.success and result.x == pytest.approx(1, abs=1e-4)


def test_a_traced_nan_in_one_limit_is_a_failure():
    result = irjax.minimize(
        lambda x: Constrained(square(x), [x - 1, -jnp.sqrt(x) - 1]), -1e-4, scale=1
    )
    assert result.success and result.x == pytest.approx(1, abs=1e-4)


@BOTH
@pytest.mark.parametrize(
    ("cheap", "dear", "error", "words"),
    [
        (
            {"s": np.ones(2)},
            {"s": np.ones(3)},
            ValueError,
            r"`ineq.s` was of shape \(2,\) and is now of shape \(3,\)",
        ),
        ({"s": -1}, {"s": -1, "t": -1}, ValueError, "`ineq.t` was missing"),
        ((np.ones(2),), [np.ones(2)], ValueError, r"`\(ineq, eq\)` was"),
        (-1, "bare", TypeError, "a bare value in another"),
        ("bare", -1, TypeError, "a bare value in another"),
    ],
)
def test_limits_that_change_are_named(cheap, dear, error, words, jit):
    def fun(x, level):
        ineq = cheap if level == 1 else dear
        return square(x) if isinstance(ineq, str) else Constrained(square(x), ineq)

    with pytest.raises(error, match=f"{words}.*Return the same limits") as caught:
        irjax.minimize(fun, 0.5, levels=(1, 10), jit=jit)
    assert jit or caught.value.irjax_result.nfev[0] > 0


@BOTH
@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (lambda x: Constrained(x, {"ok": x < 1}), {}, "truth value as the limit `ineq.ok`"),
        (lambda x: Constrained(x, eq=True), {}, "truth value as the limit `eq`"),
        (lambda x: Constrained(x, square), {}, "must be arrays, but `ineq` is <function"),
        (lambda x: Constrained(x, eq=(x, x * 1j)), {}, "`eq.1`.*complex"),
        (lambda x: Constrained(x * np.ones(2), x), {}, "one number.*least_squares"),
        (lambda x: (Constrained(x, x), 1), {}, "has_aux=True"),
        (lambda x: Constrained((x, 1), x), {"has_aux": True}, r"\(Constrained\(...\), aux\)"),
        (lambda x: Constrained(x, x), {"jac": True}, "`jac=True` cannot"),
        (lambda x: (Constrained(x, x), 1.0), {"jac": True}, "`jac=True` cannot"),
        (lambda x: Constrained(x, x), {"method": "quasisecant"}, "Leave `method` out"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cure(fun, options, words, jit):
    with pytest.raises((TypeError, ValueError), match=words):
        irjax.minimize(fun, 0.5, jit=jit, **options)


def test_limits_never_pass_for_residuals():
    with pytest.raises(TypeError, match="has_aux=True"):
        irjax.least_squares(lambda x: (Constrained(x, x - 1), x), 0.5, jit=False)


@BOTH
def test_a_jac_is_ignored_with_one_warning(jit):
    with pytest.warns(UserWarning, match="`jac` is ignored") as caught:
        result = irjax.minimize(projection, X0, jac=lambda x: 2 * (x - TARGET), jit=jit)
    assert_solved(result)
    assert len(caught) == 1


def test_a_monte_carlo_as_a_constraint_is_pointed_to_constrained():
    risk = irjax.MonteCarlo(lambda x, key: x * jax.random.normal(key), (10, 100), key=0)
    spellings = (
        risk,
        [risk],
        optimize.NonlinearConstraint(risk, 0, 1),
        {"type": "ineq", "fun": risk},
    )
    for given in spellings:
        with pytest.raises(TypeError, match=r"`constraints`.*irjax\.Constrained"):
            irjax.minimize(square, 0.5, constraints=given)
    for given in (risk, [risk]):
        with pytest.raises(TypeError, match=r"`constraints.ineq`.*MonteCarlo.*irjax\.Constrained"):
            irjax.Constraints(ineq=given)


def test_a_loop_of_your_own_refuses_limits():
    state = start(read_problem(X0, SolverOptions()))  # `init` would compile the solver.
    with pytest.raises(TypeError, match="`Constrained`.*irjax.minimize"):
        solver.step(state, projection)
    with pytest.raises(TypeError, match="`Constrained`.*irjax.minimize"):
        solver.tell(state, [projection(X0)])


@BOTH
def test_levels_are_compared_by_their_values(jit):
    def fun(x, level):
        return Constrained(square(x) + 1 / level, [x, np.nan if level == 1 else 0.0])

    found = irjax.compare_levels(fun, 0.5, levels=(1, 2, 4), points=3, jit=jit)
    np.testing.assert_allclose(found.offset, [np.nan, 0.25, 0], atol=1e-12)
    assert found.failed.tolist() == [1, 0, 0]
