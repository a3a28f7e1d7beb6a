"""Every driver finds out that the objective has limits, and loses no evaluation over it."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import irjax
from irjax import Constrained, Each, Status
from irjax._host import jobs
from tests.support.simulated_limits import (
    LEVELS,
    X0,
    Counted,
    assert_solved,
    flat,
    on_levels,
    projection,
)

CAPACITIES = np.array([1.0, 2.0, 5.0])


def assert_follows_capacities(result):
    half = np.minimum(CAPACITIES, 4) / 2
    assert np.all(result.success)
    np.testing.assert_allclose(result.x[:, 0], half, atol=1e-4)
    np.testing.assert_allclose(result.multipliers.ineq["load"][:, 0], 2 * (2 - half), atol=1e-2)
    np.testing.assert_allclose(flat(result.constraints)[:, 0], 2 * half - CAPACITIES, atol=1e-4)
    assert result.multipliers.value.tolist() == [1, 1, 1]


@pytest.mark.parametrize("jit", [False, True])
def test_limits_bounds_and_cheap_constraints_hold_together(jit):
    cheap = irjax.Constraints(ineq=lambda x: x[1] - 0.5)
    bounds = irjax.Bounds(upper=np.array([1.25, 9, 9]))
    options = {"levels": LEVELS, "bounds": bounds, "constraints": cheap, "jit": jit}
    result = irjax.minimize(on_levels, X0, **options)
    assert result.success
    np.testing.assert_allclose(result.x, [1.25, 0.5, 0.25], atol=1e-4)


@pytest.mark.parametrize("failures", [0, 1, 4])
@pytest.mark.parametrize("failure", [np.nan, RuntimeError("diverged")])
def test_evaluations_before_the_limits_show_are_counted_and_not_repeated(failures, failure):
    fun = Counted(on_levels, failures, failure)
    result = irjax.minimize(fun, X0, levels=LEVELS, jit=False, on_error="fail")
    assert_solved(result)
    assert result.nfev.tolist() == [sum(c[1] == level for c in fun.calls) for level in LEVELS]
    assert len(set(fun.calls[: failures + 2])) == failures + 2


@pytest.mark.parametrize("budget", [0.1, 1, 1.2, 1.5, 2.5, 4])
def test_a_tight_budget_is_kept_and_counted_across_the_discovery(budget):
    fun = Counted(on_levels, 2)
    result = irjax.minimize(fun, X0, levels=LEVELS, max_cost=budget, jit=False)
    assert result.nfev.sum() == len(fun.calls) and result.cost <= budget


def test_noise_does_not_change_the_method():
    rng = np.random.default_rng(0)

    def noisy(x):
        return Constrained(np.sum((x - 2) ** 2) + 1e-2 * rng.normal(), x - 1)

    result = irjax.minimize(noisy, np.zeros(2), jit=False, max_cost=300)
    assert result.history.noise is None and "regression" not in result.message


def test_executors_give_the_serial_answer():
    serial = irjax.minimize(projection, X0, jit=False)
    spawn = multiprocessing.get_context("spawn")
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, spawn)):
        with pool:
            result = irjax.minimize(projection, X0, jit=False, executor=pool)
        assert_solved(result)
        assert result.x.tolist() == serial.x.tolist() and result.nfev == serial.nfev


def test_a_callback_sees_the_limits_from_the_first_success_on(capsys):
    seen = []
    fun = Counted(projection, 2)
    result = irjax.minimize(fun, X0, jit=False, callback=seen.append, progress=True)
    assert_solved(result)
    assert [each.constraints is None for each in seen[:3]] == [True, True, False]
    for each in seen[2:]:
        np.testing.assert_array_equal(flat(each.constraints)[-1], projection(each.x).eq)
    assert "best=2.562" in capsys.readouterr().err


def test_an_exception_carries_a_point_with_its_own_limits():
    def fun(x):
        if len(counted.calls) == 9:
            raise RuntimeError("licence")
        return projection(x)

    counted = Counted(fun)
    with pytest.raises(RuntimeError) as caught:
        irjax.minimize(counted, X0, jit=False)
    result = caught.value.irjax_result
    assert result.nfev == 8 and result.fun == projection(result.x).value
    assert result.constraints.eq == projection(result.x).eq


def test_a_solve_runs_under_jit_and_vmap():
    def solve(capacity):
        result = irjax.minimize(on_levels, X0, levels=LEVELS, args=capacity)
        return result, result.multipliers.eq

    result, inside = jax.jit(jax.vmap(solve))(CAPACITIES)
    assert_follows_capacities(result)
    np.testing.assert_allclose(inside, 1.5, atol=1e-2)


def test_a_solve_with_limits_cannot_be_differentiated():
    with pytest.raises(NotImplementedError, match="`Constrained`.*stop_gradient"):
        jax.grad(lambda capacity: irjax.minimize(projection, X0, args=capacity).fun)(2.0)


@pytest.mark.parametrize("jit", [False, True])
def test_a_study_solves_each_lane_beside_one_that_always_fails(jit):
    result = irjax.study(
        projection, X0, args=Each(np.append(np.nan, CAPACITIES)), jit=jit, block_size=16
    )
    assert_follows_capacities(jax.tree.map(lambda column: column[1:], result))
    assert result.status[0] == Status.ALL_FAILED and "or a limit" in result.message[0]
    assert np.isnan(flat(result.constraints)[0]).all() and result.best_lane == 3
    assert result.table()["eq_multiplier"].shape == (4,)


def test_lanes_that_ended_before_the_limits_showed_keep_their_results(monkeypatch):
    monkeypatch.setattr(jobs, "BLOCKS_A_BATCH", 1)
    fun = Counted(lambda x, works: projection(x) if works else np.nan)
    result = irjax.study(fun, X0, args=Each([0] * 17 + [1]), jit=False)
    assert result.status.tolist() == [Status.ALL_FAILED] * 17 + [Status.CONVERGED]
    assert result.nfev.sum() == len(fun.calls) and np.isnan(result.constraints.eq[:17]).all()
    assert_solved(result.best)


def test_a_study_in_which_every_lane_fails_says_so():
    result = irjax.study(projection, X0, args=Each([np.nan, np.nan]), jit=False)
    assert result.status.tolist() == [Status.ALL_FAILED] * 2


def test_lanes_need_limits_of_one_shape():
    others = {"bare value": lambda x: x @ x, "ineq.load": lambda x: Constrained(x @ x, x)}
    for words, other in others.items():
        for funs in ([projection, other], [other, projection]):
            with pytest.raises(
                (TypeError, ValueError), match="every point, level and lane"
            ) as caught:
                irjax.study(Each(funs), X0, jit=False)
            assert words in str(caught.value) or "`ineq` was" in str(caught.value)
