"""What `tune` promises, on plain Python objectives."""

import pickle
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas
import pytest

import irjax
from irjax import Choice, Integer, Real, Status
from irjax._search.scores import aligned
from tests.support.searches import LEVELS, SPACE, Logged, out_of_memory, points, score, search

CONTINUED = irjax.Levels(LEVELS, incremental=True)


@pytest.fixture(scope="module")
def plain():
    return search()


@pytest.mark.parametrize("key", range(3))
def test_it_finds_the_minimum_of_a_mixed_space(key):
    result = search(max_cost=30, key=key)
    assert result.x == {"rate": pytest.approx(0.01, rel=1e-3), "layers": 7, "rule": "adam"}
    assert result.fun == score(result.x, 27)


def test_it_finds_the_deepest_of_many_basins():
    # Styblinski and Tang's function has 16 local minima in four variables.
    def fun(x, level):
        return sum(t**4 - 16 * t**2 + 5 * t for t in x) / 2 + sum(x) / level

    found = np.array([search(fun, [Real(-5, 5)] * 4, max_cost=60, key=key).x for key in range(4)])
    deep = np.abs(found - np.roots([2, 0, -16, 2.5 + 1 / 27]).min()) < 0.02
    # About half of all keys reach the deepest, and the others one of the four next.
    assert deep.all(axis=1).any() and deep.sum(axis=1).min() >= 3


@pytest.mark.parametrize("key", range(3))
def test_a_minimum_in_a_corner_is_found_although_the_middle_is_expected_to_be_better(key):
    def slope(x, level):
        return sum(x["reals"]) - x["layers"] / 8 + 1 / level

    space = {"reals": [Real(0, 1)] * 3, "layers": Integer(1, 9)}
    result = search(slope, space, max_cost=15, key=key)
    # With too small a budget for the refinement. One random point in 50,000 is as low.
    assert result.x["layers"] == 9 and sum(result.x["reals"]) < 0.1


def test_levels_are_aligned_by_what_most_trials_gain_and_not_by_the_poor_ones():
    trials, levels = np.tile(np.arange(5), 2), np.repeat([0, 1], 5)
    short, long = np.array([1, 2, 30, 50, 70.0]), np.array([1.2, 2, 3, 5, 7])
    for offset in 0, 1e6:
        values = aligned(trials, levels, np.r_[short + offset, long])
        np.testing.assert_allclose(values - offset, np.r_[short, long], atol=1e-9)


def backwards_below(least):
    return lambda x, level: ((x[0] - 0.8) ** 2 + (x[1] - 0.3) ** 2) * (1 if level >= least else -1)


@pytest.mark.parametrize("key", range(3))
def test_cheap_levels_that_rank_backwards_do_not_hide_the_minimum(key):
    result = search(backwards_below(27), [Real(0, 1)] * 2, max_cost=40, key=key)
    assert result.x == pytest.approx([0.8, 0.3], abs=0.02)


@pytest.mark.parametrize("least", [1, 9, 27])
def test_the_local_solver_uses_the_levels_that_do_not_rank_backwards(least):
    table = search(backwards_below(least), [Real(0, 1)] * 2, max_cost=40).table()
    assert table["level"][table["phase"] == "refine"].min() == least


def test_the_end_reads_as_no_failure_and_claims_no_minimum(plain):
    assert plain.status == Status.COMPLETED and not plain.success
    assert "COMPLETED: The search is complete" in str(plain)


@pytest.mark.parametrize("levels", [LEVELS, CONTINUED, (1, 1000), (26, 27), (27,)], ids=str)
@pytest.mark.parametrize("budget", [1, 1.5, 4.2, 25])
def test_the_budget_holds_and_is_used(levels, budget):
    fun, top = Logged(), 1000 if levels == (1, 1000) else 27
    result = search(fun, levels=levels, max_cost=budget)
    reached, spent = {}, 0
    for x, level in fun.calls:
        spent += level - (levels is CONTINUED) * reached.get(x, 0)
        assert levels is not CONTINUED or level > reached.get(x, 0)
        reached[x] = level
    assert result.cost == pytest.approx(spent / top) and budget - 1 < result.cost <= budget
    assert len(set(fun.calls)) == len(fun.calls) == result.nfev.sum()
    assert (tuple(result.x.values()), top) in fun.calls


def test_most_points_are_seen_at_the_cheapest_level_only(plain):
    assert plain.nfev[0] > 5 * plain.nfev[-1]


def test_the_table_has_a_row_for_each_evaluation():
    fun = Logged()
    result = search(fun)
    table = pandas.DataFrame(result.table())
    assert list(table) == ["trial", "level", "fun", "cost", "phase", "x.layers", "x.rate", "x.rule"]
    rows = list(zip(points(result), table.level, strict=True))
    assert [(tuple(x.values()), level) for x, level in rows] == fun.calls
    assert table.fun.tolist() == [score(x, level) for x, level in rows]
    assert table.cost.sum() == pytest.approx(result.cost)
    assert result.fun == table.fun[table.level == 27].min()
    assert table.groupby("trial")["x.rate"].nunique().max() == 1
    np.testing.assert_equal(pickle.loads(pickle.dumps(result)).table(), result.table())


def test_plain_python_gets_plain_values_in_the_structure_of_the_space():
    seen, options = set(), [None, (2, 3), np.tanh, {"a": 1}]

    def fun(x, offset):
        (real, whole), other = x["pair"], x["other"]
        seen.add((type(real), type(whole), any(other is one for one in options)))
        return real + whole + offset

    space = {"pair": (Real(2, 2), Integer(0, 50)), "other": Choice(options)}
    result = search(fun, space, levels=None, args=(0.5,), max_cost=25)
    assert seen == {(float, int, True)}
    assert result.x["pair"] == (2.0, 0) and result.fun == 2.5


def test_the_same_key_gives_the_same_search_in_whichever_order_values_come(plain):
    busy, most = Counter(), []

    def slow(x, level):
        busy[id(x)] = 1
        most.append(len(busy))
        time.sleep(0.001 * (x["layers"] % 4))
        del busy[id(x)]
        return score(x, level)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(search(slow, executor=pool).table(), plain.table())
    assert max(most) == 4
    assert points(search(key=1))[0] != points(plain)[0]


def test_a_guess_is_evaluated_in_full_and_never_lost():
    guess = {"rate": 0.123, "layers": 2, "rule": "lion"}
    result = search(
        lambda x, level: -1 if x == guess and level == 27 else score(x, level), x0=guess
    )
    assert result.x == guess and result.table()["phase"][0] == "guess"


@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
def test_a_diverged_run_is_a_failed_evaluation(failure):
    # Good at first, as a rate that is too high often is.
    def fun(x, level):
        return failure if x["rate"] > 0.003 and level > 3 else score(x, level)

    result = search(fun, max_cost=25)
    assert np.isnan(result.table()["fun"]).any()
    assert result.status == Status.COMPLETED and 3e-4 < result.x["rate"] <= 0.003


@pytest.mark.parametrize("key", range(3))
def test_it_learns_where_runs_fail_only_at_full_precision(key):
    result = search(out_of_memory, max_cost=25, key=key)
    assert result.status == Status.COMPLETED and result.x["layers"] in (2, 3)


def test_a_trial_that_is_likely_to_fail_is_tried_when_nothing_else_is_left():
    def fun(x, level):
        return np.nan if level == 27 and x != 11 else -x

    result = search(fun, Integer(0, 12), levels=(1, 27), max_cost=12.9)
    assert result.x == 11 and result.cost > 11.9


def test_an_exception_can_be_a_failed_evaluation():
    result = search(lambda x, level: score(x, level) * (1 / (x["layers"] < 6)), on_error="fail")
    assert result.x["layers"] == 5


def test_no_value_at_full_precision_is_no_result():
    result = search(lambda x, level: np.nan if level == 27 else score(x, level))
    assert result.status == Status.ALL_FAILED and np.isnan(result.fun)
    assert "narrow `space`" in result.message


def test_a_small_space_is_searched_once_and_the_rest_is_not_spent():
    space = [Integer(0, 3), Choice([5, 6])]
    result = search(lambda x, level: -x[0] * x[1], space, max_cost=100)
    assert result.x == [3, 6] and result.nfev.tolist() == [0, 0, 0, 8]


def test_aux_is_that_of_the_result():
    result = search(lambda x, level: (score(x, level), (x, level)), has_aux=True)
    assert result.aux == (result.x, 27)


def test_a_callback_and_max_time_stop_it(plain):
    stopped = search(callback=lambda result: result.cost > 5)
    assert stopped.status == Status.STOPPED and 5 < stopped.cost < plain.cost
    late = search(lambda x, level: time.sleep(0.02) or 1.0, max_time=0.1, max_cost=np.inf)
    assert late.status == Status.STOPPED and late.nfev.sum() < 20


def test_progress_shows_the_cost(capsys):
    search(progress=True, max_cost=3)
    assert "/3" in capsys.readouterr().err


@pytest.mark.parametrize("levels", [LEVELS, CONTINUED], ids=str)
@pytest.mark.parametrize("calls", [3, 60])
def test_ctrl_c_loses_nothing_and_a_checkpoint_resumes(levels, calls, tmp_path):
    options = {"levels": levels, "checkpoint": tmp_path / "search.jsonl"}
    with pytest.raises(KeyboardInterrupt) as stop:
        search(Logged(fails_at=calls), **options)
    so_far, fun = stop.value.irjax_result, Logged()
    assert so_far.status == Status.STOPPED and len(so_far.table()["fun"]) == calls
    resumed = search(fun, **options)
    np.testing.assert_equal(resumed.table(), search(levels=levels).table())
    assert len(fun.calls) <= resumed.nfev.sum() - calls + 3


@pytest.mark.parametrize("change", [{"max_cost": 24}, {"max_cost": 24, "key": 1}], ids=str)
def test_a_larger_budget_builds_on_the_checkpoint(change, tmp_path):
    path, fun = tmp_path / "search.jsonl", Logged()
    first = search(checkpoint=path)
    second = search(fun, checkpoint=path, **change)
    assert second.fun <= first.fun and 23 < second.cost <= 24
    assert len(fun.calls) <= second.nfev.sum() - first.nfev.sum() + 3


def test_a_checkpoint_of_another_problem_is_refused(tmp_path):
    path = tmp_path / "search.jsonl"
    search(checkpoint=path, max_cost=3)
    with pytest.raises(ValueError, match="space"):
        search(space=SPACE | {"rule": Choice(["adam", "sgd", "lion"])}, checkpoint=path)
    with pytest.raises(ValueError, match="`fun` now gives"):
        search(lambda x, level: score(x, level) + 1, checkpoint=path)


def test_the_plot_has_every_evaluation_against_cost_and_each_variable(plain):
    matplotlib.use("agg")
    figure = irjax.plot(plain)
    assert [axes.get_xlabel() for axes in figure.axes[1:]] == ["x.layers", "x.rate", "x.rule"]
    for axes in figure.axes:
        *marks, star = (collection.get_offsets() for collection in axes.collections)
        assert sum(map(len, marks)) == plain.nfev.sum() and star[0, 1] == plain.fun
    with pytest.raises(ValueError, match="`result` is from `tune`"):
        irjax.audit(plain, score)


def test_minimize_pays_only_the_difference_for_incremental_levels():
    calls = []

    def fun(x, level):
        calls.append((float(x), level))
        return (x - 1 - 1 / level) ** 2

    result = irjax.minimize(fun, 0.0, levels=CONTINUED, jit=False)
    reached, least = {}, 0
    for x, level in calls:
        least += max(level - reached.get(x, 0), 0)
        reached[x] = level
    assert result.success and least / 27 <= result.cost + 1e-9 < result.nfev @ LEVELS / 27


@pytest.mark.parametrize("end", [{"max_cost": np.inf}, {"max_cost": 1e4, "max_time": 600}], ids=str)
def test_a_discrete_space_uses_cheap_levels_when_the_budget_is_not_what_ends_it(end):
    def fun(x, level):
        return (x[0] - 13) ** 2 + (x[1] - 4) ** 2 + 1 / level

    result = search(fun, [Integer(0, 19)] * 2, callback=lambda result: result.cost > 15, **end)
    assert result.x == [13, 4] and result.nfev[0] > 3 * result.nfev[-1]


def test_an_endless_budget_ends_once_every_point_has_had_a_full_run():
    result = search(lambda x, level: -x, Integer(1, 50), max_cost=np.inf, max_time=600)
    assert result.status == Status.COMPLETED and result.nfev[-1] == 50


@pytest.mark.parametrize("guess", [1, 1.0, True, (1,), (1.0,)], ids=repr)
def test_a_guess_is_the_choice_of_its_own_type(guess):
    space = Choice([1, 1.0, True, (1,), (1.0,)])
    result = search(lambda x, level: 0.0, space, x0=pickle.loads(pickle.dumps(guess)), max_cost=1)
    assert repr(result.x) == repr(guess)


def test_a_refinement_that_gains_nothing_gives_its_share_back():
    def rough(x, level):  # Flat but for noise, wherever the values are good.
        noise = np.random.default_rng(abs(hash(tuple(x)))).random()
        return max(sum(t**2 for t in x), 0.1) + 1e-3 * noise

    result = search(rough, [Real(-1, 1)] * 3, levels=CONTINUED, max_cost=100)
    table = result.table()
    assert 0 < table["cost"][table["phase"] == "refine"].sum() < 20 and result.cost > 99
    assert table["phase"][-1] != "refine"
