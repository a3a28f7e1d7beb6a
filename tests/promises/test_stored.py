"""What another release, or another machine, has stored stays useful."""

import pickle
import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import irjax
from irjax import Status
from tests.support import stored_problems as problems
from tests.support.checkpoint_files import least_recorded, records, round_otherwise
from tests.support.drivers import ROOT, assert_same
from tests.support.problems import Logged
from tests.support.stored_problems import CENTRES, LEVELS, valley

STORED = ROOT / "tests" / "data" / "e175567"
ANSWERS = CENTRES + 1 - 1 / LEVELS[-1]
CALLS = []


def counted(x, level, centre):
    CALLS.append(level)
    return valley(x, level, centre)


def copy(name, folder):
    CALLS.clear()
    return shutil.copy(STORED / f"{name}.jsonl", folder)


def test_a_finished_solve_stands(tmp_path):
    path = copy("finished", tmp_path)
    result, (stored,) = (
        problems.solve(counted, jit=False, checkpoint=path),
        records(path, "results"),
    )
    assert [result.x.tolist(), result.nfev.tolist()] == [*stored["x"], *stored["nfev"]]
    assert result.success and irjax.audit(result) == stored["history.length"][0]
    assert len(CALLS) <= 3  # Only to recognise the objective.


def test_a_finished_study_stands(tmp_path):
    path = copy("study", tmp_path)
    result, (stored,) = problems.study(checkpoint=path), records(path, "results")
    assert [result.x.tolist(), result.cost.tolist()] == [stored["x"], stored["cost"]]


@pytest.mark.parametrize(("name", "jit"), [("half", False), ("half_compiled", True)])
def test_a_half_finished_solve_goes_on_from_its_best_point(name, jit, tmp_path):
    path = copy(name, tmp_path)
    recorded = [level for record in records(path, "evaluations") for level in record["level"]]
    least, result = least_recorded(path), problems.solve(jit=jit, checkpoint=path)
    assert result.success and result.fun <= least
    np.testing.assert_allclose(result.x, ANSWERS[0], atol=1e-4)
    levels = [level for record in records(path, "evaluations") for level in record["level"]]
    assert result.nfev.tolist() == np.bincount(levels).tolist()
    # The way down the valley, which is on file, is not walked again.
    (restart,) = records(path, "restart")
    assert valley(np.array(restart["x"]), LEVELS[-1], CENTRES[0]) == pytest.approx(least)
    assert len(levels) - len(recorded) < problems.solve(jit=False).nfev.sum() / 2


@pytest.mark.parametrize("jit", [False, True])
def test_a_half_finished_study_goes_on_in_every_lane(jit, tmp_path):
    path = copy("half_study", tmp_path)
    round_otherwise(path)
    least = [least_recorded(path, lane) for lane in range(3)]
    result = problems.study(jit=jit, checkpoint=path, block_size=16)
    assert result.success.all() and np.all(result.fun <= least)
    np.testing.assert_allclose(result.x, ANSWERS, atol=1e-4)
    assert sorted(restart["lane"] for restart in records(path, "restart")) == [0, 1, 2]


def test_a_restarted_run_is_itself_resumed_exactly(tmp_path):
    path = copy("half", tmp_path)
    whole = problems.solve(counted, jit=False, checkpoint=path)
    needed, path = len(CALLS), copy("half", tmp_path)
    problems.solve(counted, jit=False, checkpoint=path, callback=lambda _: len(CALLS) > 15)
    assert_same(problems.solve(counted, jit=False, checkpoint=path), whole)
    assert len(CALLS) == needed + 3  # The second resumption recognises the objective again.


@pytest.mark.parametrize(
    "change", [{"max_cost": 2}, {"max_cost": 30}, {"tol": 0.3}, {"method": "quasisecant"}]
)
def test_other_options_never_return_worse_than_the_file_holds(change, tmp_path):
    path = copy("finished", tmp_path)
    least, result = least_recorded(path), problems.solve(jit=False, checkpoint=path, **change)
    assert result.fun <= least and result.fun == valley(result.x, LEVELS[-1], CENTRES[0])
    assert result.cost <= change.get("max_cost", np.inf)


def test_a_recorded_point_outside_the_constraints_is_not_the_best(tmp_path):
    def run(**options):
        disc = irjax.Constraints(ineq=lambda x: jnp.sum(x**2) - 1)
        return irjax.minimize(fun, [0.0, 0.0], constraints=disc, jit=False, **options)

    fun, path = Logged(lambda x: -np.sum(x)), tmp_path / "run.jsonl"
    run(checkpoint=path, callback=lambda result: result.fun < -1.414 and result.cost > 8)
    assert min(fun.values) < -np.sqrt(2) - 1e-10
    round_otherwise(path)
    result = run(checkpoint=path)
    assert result.success and result.fun == pytest.approx(-np.sqrt(2), abs=1e-10)


def test_pickled_results_load_whole():
    results = pickle.loads((STORED / "results.pickle").read_bytes())
    for result in results["plain"], results["compiled"]:
        assert result.status == Status.CONVERGED and result.aux == {"level": LEVELS[-1]}
        assert result.x["rate"] == pytest.approx(1 / LEVELS[-1], abs=1e-6)
        assert irjax.audit(result) == result.history.length > 0
        assert "at 256" in str(result)
    np.testing.assert_allclose(results["study"].table()["x[0]"], ANSWERS[:, 0], atol=1e-4)
    assert results["study"].levels == irjax.Levels(LEVELS)
