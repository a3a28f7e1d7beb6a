"""A checkpoint answers its own problem, and no other."""

import os
import types
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import irjax
from tests.support.drivers import OPTIONS, X0, Compass, assert_same


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def distance(x, target):
    return ((x - target) ** 2).sum()


@dataclass
class Data:
    target: float

    def misfit(self, x, level):
        return distance(x, self.target)


def from_a_file(target, folder):
    (folder / "target").write_text(str(target))
    return {"fun": lambda x, level: distance(x, float((folder / "target").read_text()))}


VARIANTS = {
    "dataclass": lambda t, _: {"fun": lambda x, n, c: distance(x, c.target), "args": (Data(t),)},
    "key": lambda t, _: {"fun": lambda x, n, c: distance(x, min(c)), "args": ({t: 0},)},
    "bound method": lambda t, _: {"fun": Data(t).misfit},
    "keyword default": lambda t, _: {"fun": lambda x, level, *, target=t: distance(x, target)},
    "top level": lambda t, _: {"fun": lambda x, level: distance(x, t if level == 16 else 1)},
    "tilt": lambda t, _: {"fun": lambda x, n: distance(x, 1) + (n == 16) * (t - 1) * (x[0] - 1)},
    "file": from_a_file,
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_changed_problem_is_refused_and_the_same_is_not(name, path):
    def solve(target):
        given = VARIANTS[name](target, path.parent)
        return irjax.minimize(x0=X0, jit=False, checkpoint=path, **given, **OPTIONS)

    first = solve(1)
    with pytest.raises(ValueError, match="different problem"):
        solve(5)
    assert_same(solve(1), first)


@pytest.mark.parametrize("jit", [False, True])
def test_a_small_change_shows_beside_a_large_offset_in_float32(jit, path):
    def solve(target):
        def fun(x):
            return np.float32(1e4) + distance(x, np.float32(target))

        return irjax.minimize(fun, np.zeros(2, np.float32), jit=jit, checkpoint=path)

    solve(1)
    with pytest.raises(ValueError, match="different problem"):
        solve(1.05)


def test_a_change_in_one_lane_of_a_study_shows(path):
    def solve(*targets):
        lanes = irjax.Each([Data(target).misfit for target in targets])
        return irjax.study(lanes, X0, jit=False, checkpoint=path, **OPTIONS)

    solve(1, 2, 3)
    with pytest.raises(ValueError, match="different problem"):
        solve(1, 2, 4)


@pytest.mark.parametrize(("before", "after"), [(2, 0.5), (0.5, 0.8)])
def test_a_result_stands_only_under_its_constraints(before, after, path):
    limit, calls = types.SimpleNamespace(), []
    constraint = {"type": "ineq", "fun": lambda x: limit.most - x[0]}

    def solve(most):
        limit.most = most
        calls.clear()
        return optimize.minimize(
            lambda x: calls.append(x) or distance(x, 1),
            [0.0, 0.0],
            method=irjax.scipy_method,
            constraints=constraint,
            options={"checkpoint": path},
        )

    np.testing.assert_allclose(solve(before).x, [min(before, 1), 1], atol=1e-5)
    changed = solve(after)
    assert changed.success
    np.testing.assert_allclose(changed.x, [after, 1], atol=1e-5)
    assert solve(after).nfev == changed.nfev and len(calls) <= 3


@pytest.mark.parametrize("jit", [False, True])
def test_auxiliary_output_is_that_of_the_present_objective(jit, path):
    def solve(aux):
        def fun(x, level):
            return distance(x, 0.5), aux(x)

        return irjax.minimize(fun, X0, jit=jit, has_aux=True, checkpoint=path, **OPTIONS)

    solve(lambda x: {"b": x + 1, "c": 2 * x})
    result = solve(lambda x: {"a": -x, "b": x + 1, "c": 3 * x})
    np.testing.assert_allclose([result.aux[key][0] for key in "abc"], [-0.5, 1.5, 1.5])


def test_a_file_of_failures_does_not_outlive_their_cause(path):
    def fun(x, level):
        return distance(x, float(os.environ.get("IRJAX_TEST_LICENCE", "nan")))

    options = {"jit": False, "checkpoint": path, **OPTIONS}
    assert irjax.minimize(fun, X0, **options).status == irjax.Status.ALL_FAILED
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IRJAX_TEST_LICENCE", "2")
        assert irjax.minimize(fun, X0, **options).x.tolist() == [2, 2]


def test_a_random_simulator_is_the_same_problem_until_its_mean_moves(path):
    rng = np.random.default_rng(0)

    def solve(target):
        def fun(x, level):
            return distance(x, target) + 1e-2 * rng.normal()

        return irjax.minimize(fun, X0, jit=False, checkpoint=path, **OPTIONS)

    first = solve(1)
    for _ in range(20):
        assert_same(solve(1), first)
    with pytest.raises(ValueError, match="different problem"):
        solve(2)


def relu_loss(params, batch):
    inputs, targets = batch
    hidden = jax.nn.relu(jax.nn.relu(inputs @ params[0]) @ params[1])
    return jnp.mean((hidden @ params[2] - targets) ** 2)


def test_a_chaotic_training_resumes_from_any_line(path, jax_defaults):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(128, 4)).astype(np.float32)
    params = [rng.normal(size=s).astype(np.float32) / 3 for s in [(4, 16), (16, 16), 16]]
    data = inputs, np.sin(2 * inputs).sum(1)
    training = irjax.Training(
        relu_loss, data, optax.adam, (100, 400), params=params, key=0, batch_size=16
    )
    options = {"bounds": irjax.Bounds(1e-4, 1, log=True), "checkpoint": path, "method": Compass()}
    irjax.minimize(training, 0.1, max_cost=25, **options)
    lines = path.read_bytes().splitlines(keepends=True)
    for count in range(2, len(lines)):
        path.write_bytes(b"".join(lines[:count]))
        resumed = irjax.minimize(training, 0.1, max_cost=25, max_time=0, **options)
        assert resumed.nfev.sum() >= count - 1
