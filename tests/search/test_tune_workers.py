"""`tune` with `workers`, on a virtual clock, so that each search repeats."""

import itertools
from collections import Counter

import numpy as np
import pytest

import irjax
from benchmarks.searches.curves import SPREAD, by_chance
from benchmarks.searches.virtual_pool import VirtualPool
from irjax import Choice, Constrained, Integer, Real, Status
from irjax._search.space.search_space import SearchSpace
from irjax._search.surrogate import Sample, Surrogate
from tests.support.searches import LEVELS, SPACE, out_of_memory, points, score, search

CONTINUED = irjax.Levels(LEVELS, incremental=True)
SQUARE = {"a": Real(0, 1), "b": Real(0, 1)}


class Cluster:
    """A full run takes 1 to 10 seconds. Looking at the clock takes a little, as thinking would."""

    def __init__(self, fun=score):
        self._fun, self.calls, self.spans = fun, [], []

    def __call__(self, x, level):
        start, seconds = self._pool.monotonic(), SPREAD ** by_chance(x) * level / LEVELS[-1]
        self._pool.sleep(seconds)
        self.calls.append((tuple(x.values()), level))
        self.spans.append((start, start + seconds))
        return self._fun(x, level)

    def search(self, space=SPACE, **options):
        ticks = itertools.count()
        with VirtualPool(lambda: 1e-5 * next(ticks)) as self._pool:
            return search(self, space, executor=self._pool, **options)

    def busy_at(self, time):
        return sum(start <= time < end for start, end in self.spans)

    def mean_busy(self, until):
        return np.diff(np.minimum(self.spans, until)).sum() / until


@pytest.fixture(autouse=True)
def rare_lessons(monkeypatch):
    """As with an objective so quick that the model cannot keep up. It saves the tests' time."""
    monkeypatch.setattr("irjax._search.stream._THINKING_SHARE", 1e-6)


def test_no_worker_waits_for_another_and_none_starts_after_max_time():
    cluster, rounds = Cluster(), Cluster()
    result = cluster.search(workers=16, max_cost=np.inf, max_time=20)
    assert cluster.mean_busy(20) > 15
    assert max(cluster.busy_at(start) for start, _ in cluster.spans) == 16
    assert max(start for start, _ in cluster.spans) < 20.001 < max(end for _, end in cluster.spans)
    assert result.status == Status.STOPPED and result.nfev.sum() == len(cluster.calls)
    assert result.x == {"rate": pytest.approx(0.01, rel=0.2), "layers": 7, "rule": "adam"}
    assert rounds.search(max_cost=np.inf, max_time=20).cost < result.cost / 2


def test_the_last_of_the_time_goes_to_full_precision():
    cluster = Cluster()
    cluster.search(workers=8, max_cost=np.inf, max_time=20)
    starts = np.array(cluster.spans)[:, 0]
    is_full = np.array([level == 27 for _, level in cluster.calls])
    assert is_full[starts > 17].all() and is_full[starts < 10].mean() < 0.2


@pytest.mark.parametrize("levels", [LEVELS, CONTINUED, (26, 27), (27,)], ids=str)
@pytest.mark.parametrize(("budget", "workers"), [(1, 16), (1.5, 1), (4.2, 3), (12, 64)])
def test_the_budget_holds_and_is_used(levels, budget, workers):
    cluster = Cluster()
    result = cluster.search(levels=levels, max_cost=budget, workers=workers)
    reached, spent = {}, 0
    for x, level in cluster.calls:
        spent += level - (levels is CONTINUED) * reached.get(x, 0)
        assert levels is not CONTINUED or level > reached.get(x, 0)
        reached[x] = level
    assert result.cost == pytest.approx(spent / 27) and budget - 1 < result.cost <= budget
    assert len(set(cluster.calls)) == len(cluster.calls) == result.nfev.sum()
    assert result.status == Status.COMPLETED and (tuple(result.x.values()), 27) in cluster.calls


def test_each_value_goes_to_its_own_point():
    guess = {"rate": 0.123, "layers": 2, "rule": "lion"}
    cluster = Cluster(lambda x, level: (score(x, level), (x, level)))
    result = cluster.search(workers=8, x0=guess, has_aux=True)
    table = result.table()
    assert table["fun"].tolist() == list(map(score, points(result), table["level"]))
    assert result.aux == (result.x, 27) and cluster.calls[0] == ((2, 0.123, "lion"), 27)


@pytest.mark.parametrize("budget", [7.5, 100])
def test_a_small_space_is_searched_once(budget):
    cluster = Cluster(lambda x, level: -x["a"] * x["b"])
    result = cluster.search({"a": Integer(0, 3), "b": Choice([5, 6])}, max_cost=budget, workers=3)
    assert result.x == {"a": 3, "b": 6} and max(Counter(cluster.calls).values()) == 1
    assert budget < 8 or result.nfev.tolist() == [0, 0, 0, 8]


def test_it_learns_where_runs_fail_only_at_full_precision():
    result = Cluster(out_of_memory).search(workers=4, max_cost=30)
    assert result.status == Status.COMPLETED and result.x["layers"] in (2, 3)


def test_the_local_solver_runs_beside_the_search():
    cluster = Cluster()
    result = cluster.search(workers=3, max_cost=50)
    assert result.x == {"rate": pytest.approx(0.01, rel=1e-3), "layers": 7, "rule": "adam"}
    refining = np.flatnonzero(result.table()["phase"] == "refine")
    assert np.any(np.diff(refining) > 1)


@pytest.mark.parametrize("limit", [{"max_cost": 60}, {"max_cost": np.inf, "max_time": 80}], ids=str)
def test_an_equality_is_met_however_many_workers_could_spend_its_budget(limit):
    def fun(x, level):
        return Constrained(-x["a"] - x["b"], eq=x["a"] ** 2 + x["b"] ** 2 - 0.5)

    result = Cluster(fun).search(SQUARE, workers=16 if limit["max_cost"] == 60 else 6, **limit)
    assert abs(result.constraints.eq) < 1e-5
    assert result.x == pytest.approx({"a": 0.5, "b": 0.5}, abs=1e-2)


def test_a_run_under_way_takes_the_doubt_from_its_point_and_leaves_the_mean():
    model, grid = (
        Surrogate(SearchSpace(irjax.Real(0, 1), np.dtype(float))),
        np.array([[0.1], [0.9]]),
    )
    model.condition(Sample(np.array([[0.45], [0.55]]), np.zeros(2), np.array([1.0, -1.0])))

    def doubt():
        return model.draw(grid, 2000, 1, np.random.default_rng(0)).std(axis=0)

    mean, before = model.mean(grid), doubt()
    model.anticipate(grid[1:], np.zeros(1))
    np.testing.assert_allclose(model.mean(grid), mean)
    assert doubt()[0] > 0.9 * before[0] and doubt()[1] < 0.4 * before[1]


def test_the_model_hears_of_the_runs_under_way(monkeypatch):
    heard, anticipate = [], Surrogate.anticipate
    monkeypatch.setattr(Surrogate, "anticipate", lambda *a: heard.append(a[1]) or anticipate(*a))
    Cluster().search(workers=8)
    assert max(map(len, heard)) == 7


@pytest.mark.parametrize("levels", [LEVELS, CONTINUED], ids=str)
@pytest.mark.parametrize(("first", "second"), [(8, 8), (8, None), (None, 8)])
def test_a_checkpoint_resumes_with_nothing_lost(levels, first, second, tmp_path):
    options = {"levels": levels, "checkpoint": tmp_path / "search.jsonl"}
    before, after = Cluster(), Cluster()
    stopped = before.search(workers=first, callback=lambda result: result.cost > 3, **options)
    assert stopped.status == Status.STOPPED and stopped.nfev.sum() == len(before.calls)
    resumed = after.search(workers=second, **options)
    assert resumed.nfev.sum() == len({*before.calls, *after.calls})
    assert len(before.calls) + len(after.calls) <= resumed.nfev.sum() + 3  # These recognise `fun`.
    assert 11 < resumed.cost <= 12


def test_a_search_that_has_ended_resumes_to_its_result(tmp_path):
    options, again = {"workers": 8, "checkpoint": tmp_path / "search.jsonl"}, Cluster()
    first, second = Cluster().search(**options), again.search(**options)
    assert (second.x, second.cost, second.status) == (first.x, first.cost, Status.COMPLETED)
    assert len(again.calls) <= 3


def test_workers_need_an_executor_and_a_count():
    with pytest.warns(UserWarning, match="`workers` has no effect.*`executor`"):
        result = search(workers=4, max_cost=3)
    np.testing.assert_equal(result.table(), search(max_cost=3).table())
    with pytest.raises(ValueError, match="`workers` must be a positive integer"):
        search(workers=-1)
