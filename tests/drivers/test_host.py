"""A plain call: the solver runs on the host, and is the one that `jit` compiles."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax import Status, solver
from irjax._host.solver_run import SolverRun
from irjax.methods import Method, Request, Step, Verdict
from tests.support.drivers import assert_same
from tests.support.problems import LEVELS, METHODS, Logged, bowl, numpy_bowl

X0, BOX = np.array([4.0, 3.0]), irjax.Bounds(-5, 5)
ARGS = (np.array([1.0, -2.0]), 3.0, 1.0)


def solve(fun=numpy_bowl, x0=X0, **options):
    return irjax.minimize(fun, x0, **{"levels": LEVELS, "args": ARGS, "jit": False} | options)


@pytest.mark.parametrize("method", METHODS)
def test_the_compiled_solver_asks_for_the_same_points_in_float32(method):
    """test_method_grid.py does the same in float64, where it has compiled every method anyway."""
    options = {"levels": LEVELS, "bounds": BOX, "method": method, "key": 3}
    on_host, compiled = Logged(numpy_bowl), Logged(numpy_bowl)
    expected = solve(on_host, np.float32(X0), **options)
    with jax.enable_x64(False):
        state = solver.init(np.float32(X0), **options)
        while state.running:
            request = jax.device_get(solver.ask(state))
            rows = zip(request.points, request.wanted, strict=True)
            level = LEVELS[request.level]
            values = [compiled(x, level, *ARGS) if wanted else np.nan for x, wanted in rows]
            state = solver.tell(state, np.float32(values))
        result = jax.device_get(solver.result(state))
    # The start, its restoration, the probes for noise, and the first stencils and steps.
    first = 24
    assert [rest[0] for rest in compiled.rest[:first]] == [r[0] for r in on_host.rest[:first]]
    np.testing.assert_allclose(compiled.points[:first], on_host.points[:first], atol=0.04)
    assert result.success and expected.success
    np.testing.assert_allclose([result.x, expected.x], [ARGS[0]] * 2, atol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_plain_python_compiles_nothing_and_never_starts_a_backend(method):
    script = f"""if True:
        import sys, numpy as np, irjax
        result = irjax.minimize(
            lambda x, level: np.sum((x - 1 / level) ** 2), [1.0, 2.0], levels=(1, 8), key=1,
            bounds=irjax.Bounds(1e-3, 9, log=True), method={method!r}, jit=False,
        )
        assert result.success and str(result) and irjax.audit(result)
        assert not {{"optax", "scipy"}} & sys.modules.keys()
    """
    # With this platform, any use of a device raises.
    environment = os.environ | {"JAX_PLATFORMS": "none-such"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_a_jax_objective_is_all_that_is_compiled(jax_defaults, compilations):
    def fun(x, level, *args):
        return bowl(x["point"], level, *args)

    result = solve(fun, {"point": X0}, jit=True)
    # One program for a point and one for a stencil, at each level.
    assert len(compilations) == 2 * len(LEVELS)
    solve(fun, {"point": -X0}, jit=True, args=(X0, 1.0, 2.0), bounds=BOX, tol=1e-2, key=5)
    assert len(compilations) == 2 * len(LEVELS)
    assert result.success and result.x["point"].dtype == result.fun.dtype == np.float32
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


def test_the_result_has_the_types_of_a_compiled_one():
    def run(x0):
        def fun(p, level):
            return bowl(p["x"], level, *ARGS) + p["y"] ** 2, (p["y"] > 0, jax.random.key(0))

        return irjax.minimize(fun, x0, levels=LEVELS, has_aux=True)

    x0 = {"x": X0, "y": np.float32(1)}
    shapes = jax.tree.map(lambda a: (a.shape, a.dtype), (run(x0), jax.eval_shape(run, x0)))
    assert jax.tree.leaves(shapes[0]) == jax.tree.leaves(shapes[1])


@pytest.mark.parametrize("method", METHODS)
def test_numpy_widens_nothing_and_warns_of_nothing(method, monkeypatch):
    def types(state):
        # Noise changes the default to a regression, whose sample grows on the host.
        grows = state.settings.noisy
        return [(grows or leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(state)]

    def checked(run, *arguments):
        before = run.state
        tell(run, *arguments)
        assert run.state.settings != before.settings or types(run.state) == types(before)

    def faulty(x, level, *args):
        return np.nan if rng.random() < 0.1 else numpy_bowl(x, level, *args) + 1e-4 * rng.normal()

    tell, rng = SolverRun.tell, np.random.default_rng(0)
    monkeypatch.setattr(SolverRun, "tell", checked)
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        for fun, max_cost in (numpy_bowl, 200), (faulty, 200), (faulty, 15):
            solve(fun, np.float32(X0), bounds=BOX, method=method, max_cost=max_cost)


def test_the_objective_keeps_its_own_warnings():
    with pytest.warns(RuntimeWarning, match="invalid value"):
        irjax.minimize(lambda x: np.sqrt(x - 2), 1.0, jit=False, max_cost=2)


def test_closed_over_values_are_traced_although_no_argument_is():
    def solution(a):
        return irjax.minimize(lambda x: (x - a) ** 2, 1.0, max_cost=1).fun

    assert jax.eval_shape(jax.vmap(solution), np.ones(3)).shape == (3,)
    with pytest.raises(TypeError, match="`max_time`.*cannot run inside"):
        jax.grad(lambda a: irjax.minimize(lambda x: (x - a) ** 2, 1.0, max_time=9).x)(2.0)


def test_threads_solve_at_once_beside_a_trace():
    meeting = threading.Barrier(3)

    def in_step(x, level, *args):
        if np.all(x == X0) and level == LEVELS[0]:
            meeting.wait(timeout=60)
        return numpy_bowl(x, level, *args)

    def traced(x0):
        meeting.wait(timeout=60)
        return solve(bowl, x0, jit=True).x

    with ThreadPoolExecutor(2) as pool:
        runs = {name: pool.submit(solve, in_step, method=name) for name in METHODS[::3]}
        assert jax.eval_shape(traced, X0).shape == X0.shape
    for name, run in runs.items():
        assert_same(run.result(), solve(method=name))


@dataclass(frozen=True)
class RandomSearch(Method):
    """Written as users write: with `.at`, `jax.random`, and a key in its state."""

    def width(self, n):
        return 1

    def init(self, context, key):
        return key, 0.5, context.x

    def ask(self, state, context):
        key, drawn = jax.random.split(state[0])
        radius = jnp.where(context.restarted, 0.5, state[1])
        axis = jax.random.randint(drawn, (), 0, len(context.x))
        x = context.x.at[axis].add(radius * jax.random.normal(drawn, dtype=radius.dtype))
        return (key, radius, x), Request(x[None], jnp.ones(1, bool), context.level)

    def tell(self, state, context, values):
        radius = state[1] * jnp.where(values[0] < context.value, 1.5, 0.9)
        verdict = jnp.where(radius < 1e-3, Verdict.CONVERGED, Verdict.WORKING)
        return (state[0], radius, state[2]), Step(state[2], values[0], verdict)


def restored_level(choice):
    return jnp.zeros(2, int).at[1].set(choice.restored_level)[1]


@pytest.mark.parametrize(
    "options",
    [
        {"method": RandomSearch(), "trial_level": restored_level},
        {"constraints": irjax.Constraints(ineq=lambda x: x.at[0].set(0) - 4)},
    ],
)
def test_users_code_is_compiled_once_and_in_float64(options, jax_defaults, compilations):
    result = solve(bounds=irjax.Bounds(-9, 9), **options)
    assert result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, ARGS[0], atol=0.05)
    assert 0 < len(compilations) <= 5
    compilations.clear()
    solve(x0=X0 / 2, bounds=BOX, key=1, **options)
    assert not compilations


def test_debug_nans_blames_the_objective_alone(jax_defaults):
    with jax.debug_nans(True):
        assert irjax.minimize(lambda x: (x - 1) ** 2, 0.0).x == pytest.approx(1, abs=1e-3)
        with pytest.raises(FloatingPointError, match="log"):
            irjax.minimize(jnp.log, -1.0)


def test_without_jit_a_debugger_sees_numbers():
    seen = []
    with jax.disable_jit():
        irjax.minimize(lambda x: seen.append(float(x)) or (x - 1) ** 2, 3.0)
    assert seen[0] == 3 and min(abs(x - 1) for x in seen) < 1e-3


def test_ctrl_c_ends_a_plain_call_with_its_result_so_far(monkeypatch):
    def interrupted(run, *arguments):
        tell(run, *arguments)
        if run.state.nfev[-1] > 3:
            os.kill(os.getpid(), signal.SIGINT)

    tell, handler = SolverRun.tell, signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(SolverRun, "tell", interrupted)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(bowl, jit=True)
    finally:
        signal.signal(signal.SIGINT, handler)
    result = caught.value.irjax_result
    assert result.status == Status.STOPPED
    assert result.fun == pytest.approx(numpy_bowl(np.asarray(result.x), LEVELS[-1], *ARGS))


@pytest.fixture
def slow_bowl(monkeypatch):
    """An objective that takes one second a call, on a clock of its own."""
    fun = Logged(numpy_bowl)
    monkeypatch.setattr("irjax._host.evaluators.deadline.monotonic", lambda: len(fun.values))
    return fun


@pytest.mark.parametrize("seconds", [0, 5, 6, 47])
def test_max_time_starts_no_more_evaluations_and_loses_none(seconds, slow_bowl):
    result = solve(slow_bowl, max_time=seconds)
    assert result.status == Status.STOPPED and "`max_time`" in result.message
    assert result.nfev.sum() == len(slow_bowl.values) == seconds


def test_max_time_with_an_executor_and_a_checkpoint_ends_as_one_run_would(slow_bowl, tmp_path):
    with ThreadPoolExecutor(1) as pool:
        for _ in range(20):
            result = solve(slow_bowl, max_time=15, executor=pool, checkpoint=tmp_path / "run")
    assert_same(result, solve())
    # Each resumption repeats up to three evaluations, to recognise the objective.
    assert 30 < result.nfev.sum() <= len(slow_bowl.values) <= result.nfev.sum() + 3 * 19


def test_max_time_stops_a_compiled_objective_and_a_study(slow_bowl):
    assert solve(bowl, jit=True, max_time=0).nfev.sum() <= 1
    starts = irjax.Each([X0, -X0])
    lanes = irjax.study(slow_bowl, starts, levels=LEVELS, args=ARGS, jit=False, max_time=21)
    assert list(lanes.status) == [Status.STOPPED] * 2 and lanes.nfev.sum() == 21
    with pytest.raises(ValueError, match="`max_time` must be a number of seconds"):
        solve(max_time="1h")
