"""SciPy's constraints that JAX cannot trace, as simulated limits."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize

import irjax


def distance(x):
    return np.sum((x - 2) ** 2)


def within(x, radius):
    return radius - math.hypot(*x)


DISC = {"type": "ineq", "fun": within, "args": (2**0.5,)}


def solve(constraints, fun=distance, x0=(3.0, -1.0), **more):
    return minimize(fun, x0, method=irjax.scipy_method, constraints=constraints, **more)


def assert_solved(result, x):
    assert result.success, result.message
    assert 0 <= result.maxcv < 1e-5
    np.testing.assert_allclose(result.x, x, atol=1e-4)


def test_a_dictionary_keeps_its_sign_and_is_called_once_a_point():
    points = []

    def noted(x, radius):
        points.append(np.array(x))
        x[:] = x[::-1]  # No other function may see that.
        return within(x, radius)

    result = solve(DISC | {"fun": noted})
    assert_solved(result, [1, 1])
    assert len(points) == result.nfev
    multiplier = result.irjax_result.multipliers.ineq["constraints[0].lb"]
    assert multiplier == pytest.approx(2 * 2**0.5, rel=1e-2)


def test_each_row_has_its_own_ends():
    rows = NonlinearConstraint(
        np.array, [-np.inf, 3, 0.5, -np.inf, 0], [1, np.inf, 0.5, np.inf, 1.5]
    )
    assert_solved(solve(rows, x0=np.zeros(5)), [1, 3, 0.5, 2, 1.5])


def test_linear_and_traceable_constraints_stay_cheap():
    constraints = [
        LinearConstraint([0, 0, 1, 0], ub=0.5),
        {"type": "eq", "fun": lambda x: math.hypot(x[0], x[1]) - 2**0.5},
        NonlinearConstraint(lambda x: jnp.exp(x[3]), -np.inf, 1),
    ]
    result = solve(constraints, x0=[3, 1, 0, -1])
    assert_solved(result, [1, 1, 0.5, 0])
    limits = result.irjax_result.constraints
    assert limits.ineq is None and list(limits.eq) == ["constraints[1]"]


def test_a_constraint_gets_the_level_if_it_needs_one():
    limit = DISC | {"fun": lambda x, level, radius: within(x, radius) + 1 / level - 1 / 16}
    result = solve(limit, lambda x, level: distance(x), options={"levels": (1, 4, 16)})
    assert_solved(result, [1, 1])
    assert result.cost < result.nfev


@pytest.mark.parametrize(
    "more",
    [
        {"jac": lambda x: 2 * (x - 2)},
        {"jac": True, "fun": lambda x: (distance(x), 2 * (x - 2))},
        {"options": {"autodiff": True}},
    ],
)
def test_a_gradient_is_set_aside_with_a_warning(more):
    with pytest.warns(OptimizeWarning, match=r"ignores `jac`, since `constraints\[0\]`"):
        assert_solved(solve(DISC, **more), [1, 1])


def test_fun_keeps_its_own_limits_and_auxiliary_output():
    def fun(x):
        return irjax.Constrained(distance(x), x[0] - 0.2), x.sum()

    result = solve(DISC, fun, options={"has_aux": True})
    assert_solved(result, [0.2, 1.4])
    assert result.irjax_result.aux == result.x.sum()


def test_the_objective_reaches_an_executor_as_a_pickle():
    class Pickling(ThreadPoolExecutor):
        def submit(self, function, task, *rest):
            return super().submit(function, pickle.loads(pickle.dumps(task)), *rest)

    with Pickling(2) as pool:
        assert_solved(solve(DISC, options={"executor": pool}), [1, 1])


def test_a_checkpoint_knows_the_ends(tmp_path):
    options = {"checkpoint": tmp_path / "run", "maxfev": 5}
    solve(NonlinearConstraint(np.array, 0, 1), options=options)
    with pytest.raises(ValueError, match="different problem"):
        solve(NonlinearConstraint(np.array, 0, 1.5), options=options)


def test_maxcv_is_the_violation_of_an_impossible_constraint():
    result = solve({"type": "ineq", "fun": lambda x: -1 - float(x @ x)})
    assert result.status == irjax.Status.INFEASIBLE and "constraints[0]" in result.message
    assert result.maxcv == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("constraint", "options", "words"),
    [
        (DISC, {"jit": True}, "Leave `jit` out"),
        (NonlinearConstraint(np.array, [0, 0, 0], 1), {}, "returns 2 numbers"),
        ({"type": "ineq", "fun": lambda x: bool(x[0] > 0)}, {}, "must return real numbers"),
    ],
)
def test_a_faulty_constraint_is_named(constraint, options, words):
    with pytest.raises((TypeError, ValueError), match=rf"`constraints\[0\]`.*{words}"):
        solve(constraint, options=options)
