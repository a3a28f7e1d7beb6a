"""A program for release 0.1.0, which uses all its public names and passes there too.

Never edit it to suit a later release.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib import pyplot
from scipy import optimize

import irjax
from irjax import methods, solver

LEVELS = 4, 16, 64
CENTRE = np.array([1.0, 2.0])
ANSWER = CENTRE + 1 / LEVELS[-1]


def bowl(x, level, centre=CENTRE):
    return ((x - centre - 1 / level) ** 2).sum() + 1


def test_minimize_with_every_argument_and_all_of_its_result(tmp_path):
    def with_aux(x, level, centre):
        return bowl(x, level, centre), level

    def trial_level(choice: solver.LevelChoice):
        return jnp.where(choice.exhausted, choice.restored_level, choice.level)

    seen = []
    with ThreadPoolExecutor(2) as pool:
        result = irjax.minimize(
            with_aux,
            [3.0, 3.0],
            levels=irjax.Levels(LEVELS, cost=[1, 4, 16], error=[0.5, 0.1, 0], traced=False),
            args=(CENTRE,),
            bounds=irjax.Bounds(0.1, 10, log=[True, False]),
            constraints=None,
            method="Model",
            max_cost=300,
            tol=1e-6,
            key=0,
            jit=False,
            has_aux=True,
            scale=1.0,
            alpha=1e-10,
            trial_level=trial_level,
            history=50,
            batch_size=None,
            executor=pool,
            on_error="fail",
            progress=True,
            callback=seen.append,
            checkpoint=tmp_path / "run.jsonl",
        )
    assert isinstance(result, irjax.Result) and isinstance(seen[0], irjax.Result)
    assert result.success and result.status == irjax.Status.CONVERGED and result.message
    np.testing.assert_allclose([*result.x, result.fun], [*ANSWER, 1], atol=1e-5)
    assert (result.aux, result.standard_error, result.levels.values) == (64, None, LEVELS)
    assert result.cost == pytest.approx(result.nfev @ [1, 4, 16] / 16)

    history = result.history
    rows = [f"{at}{name}" for at in ("", "restored_", "next_") for name in ("level", "f", "h")]
    for name in *rows, "x", "next_x", "trial_level", "theta", "step", "cost":
        assert len(getattr(history, name)) == 50
    assert history.dropped == 0 < history.r < 1 and history.scale.shape == (2,)
    assert (history.alpha, history.power) == (1e-10, 2) and history.beta >= 0
    assert irjax.audit(result, with_aux, args=(CENTRE,), has_aux=True, beta=1e3) == history.length

    pyplot.switch_backend("agg")
    irjax.plot(result).savefig(tmp_path / "run.png")
    pyplot.close("all")
    assert (tmp_path / "run.png").stat().st_size


@dataclass(frozen=True)
class Compass(methods.Method):
    def width(self, n):
        return 2 * n

    def init(self, context: methods.Context, key):
        return jnp.ones((), context.x.dtype)

    def ask(self, radius, context):
        radius = jnp.where(context.restarted, 1.0, radius)
        points = self.poll(radius, context)
        return radius, methods.Request(points, jnp.ones(len(points), bool), context.level)

    def tell(self, radius, context, values):
        best = jnp.argmin(values)
        done = radius < context.tol
        verdict = jnp.where(done, methods.Verdict.CONVERGED, methods.Verdict.WORKING)
        step = methods.Step(self.poll(radius, context)[best], values[best], verdict)
        return jnp.where(values[best] < context.value, radius, radius / 2), step

    def poll(self, radius, context):
        steps = radius * jnp.eye(len(context.x))
        return context.x + jnp.concatenate([steps, -steps])


@pytest.mark.parametrize(
    "method",
    [
        methods.Model(surrogate=None),
        methods.SimplexGradient(),
        methods.DenseDirections(radius=0.5),
        methods.Quasisecant(radius=0.5),
        methods.GradientSampling(radius=0.5, samples=4, autodiff=False),
        Compass(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_each_method(method):
    result = irjax.minimize(bowl, [0.0, 0.0], levels=LEVELS, method=method, jit=False)
    assert result.success
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-3)


def test_constraints():
    both = irjax.Constraints(eq=lambda x: x[0] - x[1], ineq=lambda x: x[0] - 1)
    result = irjax.minimize(bowl, [0.0, 0.0], levels=LEVELS, constraints=both, jit=False)
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-5)


def test_a_study():
    centres = irjax.Each(np.array([CENTRE, CENTRE + 9]))
    options = {"levels": LEVELS, "bounds": irjax.Bounds(0, 5), "jit": False}
    result = irjax.study(bowl, [3.0, 3.0], args=(centres,), starts=2, retire=False, **options)
    np.testing.assert_allclose(result.table()["x[0]"], [ANSWER[0]] * 2 + [5] * 2, atol=1e-4)
    assert result.best_lane < 2 and result.best.fun == pytest.approx(1)


def test_monte_carlo():
    def sample(x, key):
        return (x - jax.random.normal(key)) ** 2

    key = jax.random.key(0)
    objective = irjax.MonteCarlo(sample, (64, 256), key=key, of_mean=jnp.sqrt, chunk_size=32)
    draws = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(key, i)))(jnp.arange(256))
    draws, result = np.asarray(draws), irjax.minimize(objective, 1.0)
    assert result.x == pytest.approx(draws.mean(), abs=1e-4) and result.standard_error > 0
    assert objective(result.x, objective.levels.values[-1]) == pytest.approx(draws.std())


def test_training():
    def loss(weight, batch):
        return jnp.mean((weight - batch) ** 2)

    training = irjax.Training(loss, jnp.ones(4), optax.sgd, (1, 2), params=jnp.zeros(()), key=0)
    assert training(0.25, 2) == pytest.approx(0.5**4)
    result = irjax.minimize(training, 0.1, bounds=irjax.Bounds(1e-3, 0.4, log=True))
    assert training.train(result.x) == pytest.approx(1 - 0.2**2)


def test_scipy_and_the_comparison_of_levels():
    options = {"method": irjax.scipy_method, "options": {"levels": LEVELS}}
    np.testing.assert_allclose(optimize.minimize(bowl, [0, 0], **options).x, ANSWER, atol=1e-5)
    report = irjax.compare_levels(bowl, [5.0, 5.0], levels=LEVELS, points=5, spread=0.1, jit=False)
    assert report.offset[0] < report.offset[1] < report.offset[2] == 0


def test_loops_of_your_own():
    state = solver.init([0.0, 0.0], levels=LEVELS[1:], method=Compass())
    assert isinstance(state, solver.State)
    state = solver.step(solver.optimize(solver.restore(state, bowl), bowl), bowl)
    assert state.cost > 0 and state.nfev.shape == (2,)
    while state.running:
        request = solver.ask(state)
        values = [bowl(x, LEVELS[1:][request.level]) for x in np.asarray(request.points)]
        state = solver.tell(state, jnp.where(request.wanted, np.array(values), jnp.nan))
    np.testing.assert_allclose(solver.result(state).x, ANSWER, atol=1e-3)
