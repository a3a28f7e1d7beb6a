"""The runs that release 0.2.0 stored stay useful: with gradients, fits, studies and searches."""

import pickle
import shutil

import numpy as np
import pytest

import irjax
from irjax import Status
from tests.support import stored_calls as calls
from tests.support.checkpoint_files import evaluations, least_recorded, records, round_otherwise
from tests.support.drivers import ROOT
from tests.support.problems import Logged
from tests.support.stored_problems import CENTRES, LEVELS, X0

STORED = ROOT / "tests" / "data" / "2226c80"
ANSWERS = CENTRES + 1 - 1 / LEVELS[-1]
FIELDS = "x", "fun", "status", "cost", "nfev", "njev", "residuals", "covariance", "x_stderr"
RECOGNITION = 3  # The most evaluations that a lane repeats to recognise its objective.


@pytest.fixture(scope="module")
def results():
    return pickle.loads((STORED / "results.pickle").read_bytes())


def copy(name, folder):
    return shutil.copy(STORED / f"{name}.jsonl", folder)


@pytest.mark.parametrize("name", calls.SOLVES)
def test_a_finished_run_stands(name, results, tmp_path):
    (fun, call), path, stored = calls.SOLVES[name], copy(name, tmp_path), results[name]
    result = call(logged := Logged(fun), checkpoint=path)
    for field in FIELDS:
        if getattr(stored, field) is not None:
            np.testing.assert_array_equal(getattr(result, field), getattr(stored, field), field)
    np.testing.assert_array_equal(result.history.f, stored.history.f)
    # A fit's residuals are not among the stored results, and take one more.
    assert len(logged.values) <= (RECOGNITION + 1) * np.size(result.fun)
    assert len(evaluations(path)) == len(evaluations(STORED / f"{name}.jsonl"))


@pytest.mark.parametrize("name", calls.SOLVES)
@pytest.mark.parametrize("moved", [False, True], ids=["as stored", "other points"])
def test_an_unfinished_run_goes_on_from_its_stored_work(name, moved, tmp_path):
    (fun, call), path = calls.SOLVES[name], copy(f"half_{name}", tmp_path)
    if moved:
        round_otherwise(path)
    before = evaluations(path)
    least = [least_recorded(path, lane) for lane in sorted({done.lane for done in before})]
    assert len(records(path, "results")) < len(least)

    result = call(fun, checkpoint=path)
    assert np.all(result.success) and np.all(result.fun <= least)
    np.testing.assert_allclose(np.atleast_2d(result.x), ANSWERS[: len(least)], atol=1e-4)
    after = evaluations(path)
    # A restart sets aside its point's values on two levels, and counts those that it asks for.
    assert 0 <= len(after) - result.nfev.sum() <= 2 * len(least)
    # The way down the valley is on file, so that only the work near its end is left.
    distances = [np.linalg.norm(done.x - ANSWERS[done.lane]) for done in after[len(before) :]]
    assert np.quantile(distances, 0.75) < 0.1 * np.linalg.norm(X0 - ANSWERS[0])


def test_a_finished_search_stands(results, tmp_path):
    result = calls.tune(logged := Logged(calls.score), checkpoint=copy("tune", tmp_path))
    stored = results["tune"]
    assert (result.x, result.fun, result.cost) == (stored.x, stored.fun, stored.cost)
    assert result.status == Status.COMPLETED and len(logged.values) <= RECOGNITION


@pytest.mark.parametrize("key", [0, 1], ids=["as stored", "other points"])
def test_an_unfinished_search_spends_only_the_rest_of_its_budget(key, tmp_path):
    path = copy("half_tune", tmp_path)
    before, least = evaluations(path), least_recorded(path)
    result = calls.tune(logged := Logged(calls.score), checkpoint=path, key=key)
    assert result.status == Status.COMPLETED and result.fun <= least
    assert {done.f for done in before} <= set(result.table()["fun"])
    spent = sum(LEVELS[done.level] for done in before) / LEVELS[-1]
    assert spent < result.cost <= calls.SEARCH_BUDGET
    assert len(logged.values) <= result.nfev.sum() - len(before) + RECOGNITION


@pytest.mark.parametrize("name", ["solve", "jac", "fit", "fit_jac"])
def test_a_pickled_solve_loads_whole(name, results):
    result = results[name]
    np.testing.assert_allclose(result.x, ANSWERS[0], atol=1e-4)
    assert result.success and result.levels == irjax.Levels(LEVELS) and "at 256" in str(result)
    assert irjax.audit(result) == result.history.length > 0
    assert result.njev.any() == name.endswith("jac")


@pytest.mark.parametrize("name", ["fit", "fit_jac"])
def test_a_pickled_fit_has_its_residuals_and_errors(name, results):
    result, at_answer = results[name], (ANSWERS[0], LEVELS[-1], CENTRES[0])
    jacobian = calls.jacobian(*at_answer)
    covariance = np.linalg.inv(jacobian.T @ jacobian) / (len(jacobian) - len(X0))
    np.testing.assert_allclose(result.residuals, calls.residuals(*at_answer), atol=1e-4)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(result.x_stderr**2, np.diag(covariance), rtol=1e-3)
    assert "±" in str(result)


def test_a_pickled_study_and_search_have_their_tables(results):
    study, search = results["study"], results["tune"]
    np.testing.assert_allclose(study.table()["x[0]"], ANSWERS[:, 0], atol=1e-4)
    assert study.best.fun == study.fun.min() and "3 CONVERGED" in str(study)
    assert list(search.table()["fun"]) == [done.f for done in evaluations(STORED / "tune.jsonl")]
    assert search.fun == calls.score(search.x, LEVELS[-1]) and "adam" in str(search)


def test_a_pickled_result_keeps_its_names_and_the_cause_of_its_stall(results):
    named, stalled = results["named"], results["stalled"]
    assert named.x["rate"] == pytest.approx(1 / LEVELS[-1]) and named.aux == {"level": LEVELS[-1]}
    assert stalled.status == Status.STALLED and "kink" in stalled.message
