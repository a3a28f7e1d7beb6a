"""`workers` fills requests with guesses: fewer of them in a row, and nothing else is given up."""

import re
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import optimize

import irjax
from irjax._host.evaluators.deadline import Deadline
from tests.support.drivers import LEVELS, Meter, assert_same

START = np.array([-1.2, 1.0, 0.7])
LEAST = np.full(3, 1 - 0.1 / LEVELS[-1])


def residuals(x, level):
    y, arrays = x + 0.1 / level, x.__array_namespace__()
    return arrays.concatenate([3 * (y[1:] - y[:-1] ** 2), 1 - y[:-1], 0 * y[:1] + 0.5])


def valley(x, level):
    return (residuals(x, level) ** 2).sum()


def slope(x, level):
    return np.array([valley(x + 1e-30j * e, level).imag / 1e-30 for e in np.eye(3)])


def in_a_ball(x, level):
    """Least at (1, 1, 1) times the radius over the root of 3."""
    return irjax.Constrained(-x.sum(), ineq=(x * x).sum() - 3 * (1 + 0.1 / level) ** 2)


class AtOnce(Executor):
    def submit(self, function, /, *args):
        future = Future()
        future.set_result(function(*args))
        return future


class Log:
    """The calls of a plain Python objective, request by request."""

    def __init__(self, fun):
        self.fun, self.requests = fun, [[]]

    def __call__(self, x, level):
        self.requests[-1].append((level, x.copy()))
        return self.fun(x, level)

    def solve(self, call=irjax.minimize, x0=START, **options):
        options = {"levels": LEVELS, "jit": False, "executor": AtOnce(), **options}
        return call(self, x0, callback=lambda _: self.requests.append([]), **options)

    @property
    def calls(self):
        return [call for request in self.requests for call in request]

    @property
    def nfev(self):
        return [sum(level == each for level, _ in self.calls) for each in LEVELS]

    def waiting(self, workers):
        return sum(-(-len(one) // workers) * one[0][0] / LEVELS[-1] for one in self.requests if one)


KINDS = {
    "values": (valley, {}, LEAST),
    "residuals": (residuals, {"call": irjax.least_squares}, LEAST),
    "jac": (valley, {"jac": slope}, LEAST),
    "limits": (in_a_ball, {}, np.full(3, 1 + 0.1 / LEVELS[-1])),
    "simplex-gradient": (valley, {"method": "simplex-gradient"}, LEAST),
}


@pytest.mark.parametrize("workers", [2, 7, 64])
@pytest.mark.parametrize("kind", KINDS)
def test_finds_the_minimum_and_counts_every_call(kind, workers):
    fun, options, least = KINDS[kind]
    log = Log(fun)
    result = log.solve(workers=workers, **options)
    assert result.success
    np.testing.assert_allclose(result.x, least, atol=1e-4)
    assert list(result.nfev) == log.nfev
    assert max(map(len, log.requests)) <= max(workers, len(START))
    irjax.audit(result)


@pytest.mark.parametrize(
    ("kind", "saving"),
    [("values", 1.5), ("residuals", 1.5), ("limits", 1.1), ("simplex-gradient", 1.5), ("jac", 1)],
)
def test_waits_less(kind, saving):
    fun, options, _ = KINDS[kind]
    plain, wide = Log(fun), Log(fun)
    plain.solve(**options)
    wide.solve(workers=16, **options)
    assert saving * wide.waiting(16) < plain.waiting(16)


def test_a_step_that_overshoots_has_its_shorter_one_in_the_same_request():
    # Newton's first step from 1.5 goes beyond the far side, and the parabola backs off to 0.4.
    log = Log(lambda x, level: np.log(np.cosh(x[0] - 4)))
    log.solve(x0=np.array([5.5]), workers=8, levels=LEVELS[-1:])
    first, *others = (x[0] - 5.5 for _, x in log.requests[2])
    assert log.fun(np.array([5.5 + first]), 0) > log.fun(np.array([5.5]), 0)
    assert sum(abs(step / first - 1 / 3) < 0.01 for step in others) == 2
    # So the next request is a new step from there.
    assert abs(log.requests[3][0][1][0] - 4) < 0.2


def test_a_quadratic_is_solved_by_the_step_after_a_cheap_hessian():
    """That step's gradient came before the Hessian, and is carried over to its frame."""
    matrix = np.array([[1.0, 0.9, 0.5], [0.9, 1.0, 0.7], [0.5, 0.7, 1.0]])
    log = Log(lambda x, level: (x - 1) @ matrix @ (x - 1))
    log.solve(workers=16)
    sizes = [len(request) for request in log.requests]
    hessian = sizes.index(9, 3)
    np.testing.assert_allclose(log.requests[hessian + 1][0][1], 1, atol=1e-2)


def test_one_worker_is_none():
    assert_same(Log(valley).solve(workers=1), Log(valley).solve())


class LastFirst(Executor):
    """Each call ends only after a later one of its request, as far as the threads allow."""

    def __init__(self, pool):
        self.pool, self.turn = pool, 0

    def submit(self, function, /, *args):
        self.turn += 1
        pause = 2e-4 * (-self.turn % 7)
        return self.pool.submit(lambda: (time.sleep(pause), function(*args))[1])


@pytest.mark.parametrize("kind", ["values", "residuals", "limits"])
def test_the_order_of_the_values_does_not_matter(kind):
    fun, options, _ = KINDS[kind]
    with ThreadPoolExecutor(16) as pool:
        shuffled = Log(fun).solve(workers=16, executor=LastFirst(pool), **options)
    assert_same(shuffled, Log(fun).solve(workers=16, **options))


@pytest.mark.parametrize("kind", ["values", "residuals", "jac"])
@pytest.mark.parametrize("budget", [1, 3, 12, 33])
def test_keeps_to_the_budget(kind, budget):
    fun, options, _ = KINDS[kind]
    log = Log(fun)
    result = log.solve(workers=16, max_cost=budget, **options)
    assert list(result.nfev) == log.nfev
    assert np.dot(log.nfev, LEVELS) / LEVELS[-1] <= result.cost <= budget


def test_guesses_nothing_near_the_end_of_the_budget():
    log = Log(valley)
    result = log.solve(workers=16, max_cost=60, levels=LEVELS[-1:])
    assert result.status == irjax.Status.MAX_COST
    sizes = np.array([len(request) for request in log.requests])
    late = np.cumsum(sizes) > 30
    assert sizes[~late].max() > len(START) >= sizes[late].max()


def test_guesses_lie_within_the_bounds():
    lower, upper = np.array([-1.2, 0.0, 0.7]), np.array([0.5, 2.0, 0.7])
    log = Log(valley)
    result = log.solve(workers=64, bounds=irjax.Bounds(lower, upper))
    points = np.array([x for _, x in log.calls])
    assert np.all((lower <= points) & (points <= upper))
    box = optimize.Bounds(lower, upper)
    truth = optimize.minimize(valley, result.x + 0.1, args=LEVELS[-1], bounds=box, tol=1e-14)
    assert result.success
    np.testing.assert_allclose(result.x, truth.x, atol=1e-4)


def test_the_answer_meets_cheap_constraints():
    plane = irjax.Constraints(ineq=lambda x: x.sum() - 2)
    result = Log(valley).solve(workers=16, constraints=plane)
    side = optimize.LinearConstraint(np.ones(3), ub=2)
    truth = optimize.minimize(valley, result.x + 0.1, args=LEVELS[-1], constraints=side, tol=1e-14)
    assert result.success
    assert result.x.sum() <= 2 + 1e-9
    np.testing.assert_allclose(result.x, truth.x, atol=1e-4)


def test_only_a_point_that_is_asked_for_can_raise():
    first = Log(valley)
    expected = first.solve(workers=16)
    last = first.requests[-2]

    def breaking_at(point):
        def fun(x, level):
            if np.array_equal(x, point):
                raise ZeroDivisionError("the mesh collapsed")
            return valley(x, level)

        return Log(fun)

    # The differences around the last step are of no use.
    assert_same(breaking_at(last[-1][1]).solve(workers=16), expected)
    with pytest.raises(ZeroDivisionError):
        breaking_at(last[0][1]).solve(workers=16)
    with pytest.raises(ZeroDivisionError):  # A guess that comes true.
        breaking_at(first.requests[2][-1][1]).solve(workers=16)


@pytest.mark.parametrize("kind", ["values", "residuals", "limits"])
@pytest.mark.parametrize("share", [0.4, 0.95])
def test_a_checkpoint_loses_nothing(kind, share, tmp_path):
    fun, options, _ = KINDS[kind]
    whole = Log(fun)
    expected = whole.solve(workers=16, **options)
    options = options | {"workers": 16, "checkpoint": tmp_path / "run.jsonl"}
    made, limit = [], [int(share * len(whole.calls))]

    def interrupted(x, level):
        if len(made) == limit[0]:
            raise KeyboardInterrupt
        made.append((level, x.tobytes()))
        return fun(x, level)

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            Log(interrupted).solve(executor=pool, **options)
        limit[0] = -1
        resumed = Log(interrupted).solve(executor=pool, **options)
    assert_same((resumed.x, resumed.nfev), (expected.x, expected.nfev))
    # A few are repeated, to see that the objective is still the same.
    assert len(made) <= len(whole.calls) + 3


def test_a_checkpoint_goes_on_with_another_pool(tmp_path):
    options = {"checkpoint": tmp_path / "run.jsonl", "max_cost": 1000}
    first, second = Log(valley), Log(valley)
    stopped = irjax.minimize(
        first,
        START,
        levels=LEVELS,
        jit=False,
        executor=AtOnce(),
        workers=16,
        callback=lambda result: bool(result.nfev[-1] > 0),
        **options,
    )
    resumed = second.solve(workers=4, **options)
    assert resumed.success and resumed.fun <= stopped.fun
    assert len(second.calls) < len(first.calls) / 2


@pytest.mark.parametrize("event", ["max_time", "a dead worker"])
def test_a_wave_that_is_cut_short_loses_no_evaluation(event, tmp_path, monkeypatch):
    whole = Log(valley)
    expected = whole.solve(workers=16)
    last = sum(map(len, whole.requests[:-2])) + 2  # In the middle of the last wave.
    log, options = Log(valley), {"workers": 16, "checkpoint": tmp_path / "run.jsonl"}

    class Dying(AtOnce):
        def submit(self, function, /, *args):
            if len(log.calls) < last:
                return super().submit(function, *args)
            future = Future()
            future.set_exception(BrokenExecutor("a worker has died"))
            return future

    if event == "max_time":
        with monkeypatch.context() as patch:
            patch.setattr(Deadline, "passed", property(lambda _: len(log.calls) >= last))
            so_far = log.solve(max_time=1000, **options)
    else:
        with pytest.raises(BrokenExecutor) as raised:
            log.solve(executor=Dying(), **options)
        so_far = raised.value.irjax_result
    assert list(so_far.nfev) == log.nfev and len(log.calls) == last
    assert so_far.fun == min(valley(x, level) for level, x in log.calls if level == LEVELS[-1])
    resumed = log.solve(**options)
    assert_same((resumed.x, resumed.nfev), (expected.x, expected.nfev))
    assert len(log.calls) <= len(whole.calls) + 3


@pytest.mark.parametrize("kind", ["values", "limits"])
def test_aux_is_that_of_the_answer(kind):
    fun = KINDS[kind][0]
    result = Log(lambda x, level: (fun(x, level), x.copy())).solve(workers=16, has_aux=True)
    np.testing.assert_array_equal(result.aux, result.x)


def test_missing_data_stay_missing():
    def with_a_gap(x, level):
        found = np.append(np.tile(residuals(x, level), level), 9.0) / level**0.5
        return np.ma.masked_array(found, np.arange(len(found)) == len(found) - 1)

    result = Log(with_a_gap).solve(irjax.least_squares, workers=16)
    assert result.success
    np.testing.assert_allclose(result.x, LEAST, atol=1e-4)


def test_noise_from_call_to_call_is_still_noticed():
    rng = np.random.default_rng(0)
    log = Log(lambda x, level: ((x - 1) ** 2).sum() + 0.01 * rng.normal())
    result = log.solve(workers=16, max_cost=300)
    assert result.history.noise is not None
    assert list(result.nfev) == log.nfev
    np.testing.assert_allclose(result.x, 1, atol=0.05)


def test_a_saddle_is_no_success():
    log = Log(lambda x, level: x[0] ** 2 + (x[1] ** 2 - 1) ** 2)
    result = log.solve(x0=np.array([1.0, 0.0]), workers=16)
    np.testing.assert_allclose(np.abs(result.x), [0, 1], atol=1e-4)


@pytest.mark.parametrize("path", ["plain", "jit"])
def test_a_jax_objective_runs_as_one_vmap(path):
    meter, requests = Meter(), []

    def metered(x, level):
        jax.debug.callback(lambda: requests.append(level))
        return meter(valley(x, level), level)

    def solve(x0):
        return irjax.minimize(metered, x0, levels=LEVELS, workers=16)

    result = jax.block_until_ready((solve if path == "plain" else jax.jit(solve))(START))
    jax.effects_barrier()
    assert result.success
    np.testing.assert_allclose(result.x, LEAST, atol=1e-4)
    assert meter.widest == 16
    np.testing.assert_array_equal(meter.read(), result.nfev)
    python = Log(valley)
    python.solve(workers=16)
    assert sum(requests) / LEVELS[-1] <= python.waiting(16) + 1
    irjax.audit(result)


def test_a_batch_exports_for_accelerators_under_strict_promotion():
    def solve(x0, budget):
        options = {"levels": LEVELS, "bounds": irjax.Bounds(-2.0, 2.0), "max_cost": budget}
        return irjax.minimize(valley, x0, workers=16, **options).x

    # Float64 stays enabled, so that any array of the default type would show.
    with jax.numpy_dtype_promotion("strict"):
        export = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda", "tpu"])
        program = export(np.ones((2, 3), np.float32), np.ones(2, np.float32)).mlir_module()
    assert [line for line in program.splitlines() if re.search("xf64>|callback", line)] == []


def test_a_monte_carlo_mean_keeps_its_error_bars():
    def sample(x, key):
        return (x - jax.random.normal(key)) ** 2

    result = irjax.minimize(irjax.MonteCarlo(sample, (64, 4096), key=0), 2.0, workers=8)
    assert result.success
    assert result.x_stderr == pytest.approx(1 / 64, rel=0.3)
    assert abs(result.x) < 4 / 64


@pytest.mark.parametrize("workers", [0, -1, 2.5, "all"])
def test_a_bad_number_is_named(workers):
    with pytest.raises(ValueError, match="`workers` must be a positive integer"):
        Log(valley).solve(workers=workers)


def test_scipys_map_is_refused_with_the_cure():
    options = {"levels": LEVELS, "workers": map}
    with pytest.raises(TypeError, match="Pass the pool as `executor`"):
        optimize.minimize(valley, START, method=irjax.scipy_method, options=options)


@pytest.mark.parametrize("options", [{"executor": None}, {"method": "dense-directions"}])
def test_idle_workers_are_warned_of_and_change_nothing(options):
    with pytest.warns(UserWarning, match="`workers` has no effect"):
        result = Log(valley).solve(workers=16, max_cost=30, **options)
    assert_same(result, Log(valley).solve(max_cost=30, **options))
