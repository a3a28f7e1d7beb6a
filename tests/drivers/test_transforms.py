"""The drivers agree with each other, and `jit` and `vmap` keep the savings."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_batching import custom_vmap

import irjax
from irjax import solver
from tests.support.drivers import Compass
from tests.support.problems import LEVELS, bowl, numpy_bowl

X0 = np.array([4.0, 3.0])
ARGS = (np.array([1.0, -2.0]), 3.0, 1.0)
BOX = irjax.Bounds(-5.0, 5.0)
traces, calls, outside = Counter(), Counter(), []


def watched_bowl(x, level, *args):
    """Counts its traces and, on the host, every point that is really evaluated."""
    traces[level] += 1

    def record(points):
        calls[level] += points.size // 2
        outside.extend(points[np.abs(points) > 5])

    @custom_vmap
    def watch(points):
        jax.debug.callback(record, points)
        return points

    watch.def_vmap(lambda size, batched, points: (watch(points), batched[0]))
    return bowl(watch(x), level, *args)


def solve(x0=X0, args=ARGS, bounds=BOX, **options):
    return irjax.minimize(watched_bowl, x0, levels=LEVELS, args=args, bounds=bounds, **options)


def counted(run):
    jax.effects_barrier()
    calls.clear()
    outside.clear()
    result = run()
    jax.block_until_ready(result)
    jax.effects_barrier()
    return result, [calls[level] for level in LEVELS]


@jax.jit
@jax.vmap
def solve_lanes(x0, max_cost):
    return solve(x0, max_cost=max_cost)


def assert_same_run(a, b):
    assert a.status == b.status
    assert list(a.nfev) == list(b.nfev)
    np.testing.assert_allclose(a.x, b.x, atol=1e-6)


def test_a_call_traces_the_objective_once_a_level_and_new_values_compile_nothing(compilations):
    traces.clear()
    solve()
    assert traces == dict.fromkeys(LEVELS, 1)
    compilations.clear()
    other = solve([0, 1], (np.zeros(2), 1.5, 2.0), irjax.Bounds([-1, -2], 3), tol=1e-3, max_cost=70)
    assert other.success
    assert solve(bounds=None).success
    assert traces == dict.fromkeys(LEVELS, 3)
    assert not {"jit(run)", "jit(_run_rows)"} & set(compilations)


@pytest.mark.parametrize("max_cost", [0.5, 1, 2.7, 9, 100])
def test_cost_and_nfev_are_the_calls_that_compiled_code_made(max_cost):
    result, made = counted(lambda: solve(args=(np.array([9.0, 0.0]), 3.0, 1.0), max_cost=max_cost))
    assert list(result.nfev) == made
    assert result.cost == np.dot(made, LEVELS) / LEVELS[-1] <= max_cost
    assert not outside


def test_compiled_plain_and_hand_written_loops_agree():
    state = solver.init(X0, levels=LEVELS, bounds=BOX)
    while state.running:
        request = solver.ask(state)
        rows = zip(np.asarray(request.points), request.wanted, strict=True)
        values = [
            numpy_bowl(x, LEVELS[request.level], *ARGS) if want else np.nan for x, want in rows
        ]
        state = solver.tell(state, values)
    plain = irjax.minimize(numpy_bowl, X0, levels=LEVELS, args=ARGS, bounds=BOX, jit=False)
    assert plain.success
    np.testing.assert_allclose(plain.x, ARGS[0], atol=1e-5)
    assert_same_run(solve(), plain)
    assert_same_run(solver.result(state), plain)


def test_the_two_phases_make_up_a_step_and_steps_make_up_a_run():
    start = solver.init(X0, levels=LEVELS, bounds=BOX, method=Compass())
    assert solver.optimize(start, bowl, ARGS).cost == 0
    restored = solver.restore(start, bowl, ARGS)
    assert list(restored.nfev) == [1, 1, 0]
    state = solver.optimize(restored, bowl, ARGS)
    assert solver.result(state).history.length == 1
    assert solver.result(state).status == irjax.Status.RUNNING
    assert_same_run(solver.result(state), solver.result(solver.step(start, bowl, ARGS)))
    while state.running:
        state = solver.step(state, bowl, ARGS)
    assert_same_run(solver.result(state), solve(method=Compass()))


def test_a_lane_agrees_with_its_solo_run_beside_a_lane_that_starts_at_nan():
    starts = np.array([X0, [np.nan, 0.0], [-3.0, 0.5]])
    batch, _ = counted(lambda: solve_lanes(starts, np.full(3, 1500.0)))
    assert batch.status[1] == irjax.Status.INVALID_INPUT
    assert batch.cost[1] == 0
    for lane in (0, 2):
        assert_same_run(jax.tree.map(lambda a, lane=lane: a[lane], batch), solve(starts[lane]))
    assert not outside


def test_a_level_that_no_lane_wants_is_never_executed():
    starts = np.array([X0, -X0, X0 / 2])
    batch, made = counted(lambda: solve_lanes(starts, np.full(3, 0.9)))
    assert not batch.nfev[:, -1].any()
    assert made[0] > 0
    assert made[-1] == 0

    # Equal lanes want the same points, so none may be evaluated for nothing.
    batch, made = counted(lambda: solve_lanes(np.array([X0] * 3), np.full(3, 1500.0)))
    assert made == list(batch.nfev.sum(axis=0))


def test_traced_levels_pytrees_and_aux_inside_scan_and_shard_map():
    seen = []

    def growth(p, steps, target, name):
        seen.append(name)
        rate = p["rate"] / steps
        value = jax.lax.fori_loop(0, steps, lambda _, v: v * (1 + rate), jnp.ones_like(rate))
        return (value - target) ** 2 + jnp.sum((p["rest"] - 1) ** 2), {"value": value}

    def fit(start, target):
        levels = irjax.Levels((4, 16, 64), traced=True)
        args = (target, "a string")
        result = irjax.minimize(growth, start, levels=levels, args=args, has_aux=True, batch_size=2)
        return result.x, (result.x["rate"], result.aux["value"], result.success)

    def sequence(targets):
        start = {"rate": targets[0] / 4, "rest": jnp.zeros((2, 1)) * targets[0]}
        return jax.lax.scan(fit, start, targets)[1]

    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    spec, targets = jax.sharding.PartitionSpec("i"), np.array([2.0, 3.0])
    spread = jax.shard_map(sequence, mesh=mesh, in_specs=spec, out_specs=spec)
    rates, values, success = jax.jit(spread)(targets)
    assert success.all()
    np.testing.assert_allclose(rates, 64 * (targets ** (1 / 64) - 1), rtol=1e-5)
    np.testing.assert_allclose(values, targets, rtol=1e-5)
    assert 1 <= len(seen) <= 2


def mean_square(x, key):
    return jnp.sum((x - jax.random.normal(key)) ** 2)


@pytest.mark.parametrize("method", ["model", "quasisecant"])
def test_jaxs_strictest_settings_pass(method):
    sampled = irjax.MonteCarlo(mean_square, (16, 256), key=0)
    with jax.numpy_dtype_promotion("strict"):
        plain = irjax.minimize(sampled, jnp.ones(2), method=method)
        traced = jax.eval_shape(lambda x: irjax.minimize(sampled, x, method=method), jnp.ones(2))
    assert plain.success and traced.x.shape == (2,)


@pytest.mark.parametrize("closes_over", [False, True])
def test_no_tracer_leaks(closes_over):
    def solve(centre):
        if closes_over:
            return irjax.minimize(lambda x: jnp.sum((x - centre) ** 2), centre, method=Compass()).x
        return irjax.minimize(jnp.vdot, centre, args=(centre,), method=Compass()).x

    with jax.checking_leaks():
        assert jax.eval_shape(jax.vmap(solve), jnp.ones((3, 2))).shape == (3, 2)
