"""Searches that build on evaluations from elsewhere."""

import csv
import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas
import pytest

import irjax
from irjax import Choice, Integer, Real, Status
from tests.support.searches import BRANCHING, LEVELS, SPACE, Logged, by_rule, points, score, search

ROW = {"level": 27, "fun": -1.0, "x.rate": 0.5, "x.layers": 2, "x.rule": "sgd"}
POINT = {"rate": 0.5, "layers": 2, "rule": "sgd"}


@pytest.fixture(scope="module")
def first():
    return search()


def own_rows(result):
    table = pandas.DataFrame(result.table())
    return table[table.phase != "known"]


def through_csv(table, **options):
    return pandas.read_csv(io.StringIO(pandas.DataFrame(table).to_csv()), **options)


def test_known_evaluations_cost_nothing_and_are_not_repeated(first):
    fun = Logged()
    second = search(fun, known=first, max_cost=6)
    table = pandas.DataFrame(second.table())
    assert sorted(table.fun[table.phase == "known"]) == sorted(first.table()["fun"])
    assert len(fun.calls) == second.nfev.sum() == len(own_rows(second))
    assert 5 < second.cost == pytest.approx(sum(level for _, level in fun.calls) / 27)
    assert not table.round(12).duplicated(["level", "x.layers", "x.rate", "x.rule"]).any()
    assert second.fun <= first.fun


def test_a_known_evaluation_can_be_the_result():
    result = search(known=[ROW], max_cost=2)
    assert (result.x, result.fun, result.status) == (POINT, -1, Status.COMPLETED)


@pytest.mark.parametrize(
    "change",
    [
        {"x.rate": 2.0},
        {"x.rate": 0.0},
        {"x.layers": 2.5},
        {"x.rule": "adagrad"},
        {"level": 81},
        {"level": "coarse"},
        {"x.dropped": 3},
    ],
    ids=str,
)
def test_what_lies_outside_is_never_the_result(change, first):
    result = search(known=[first, [ROW | change, ROW | {"fun": 9}]], max_cost=2)
    assert result.fun == score(result.x, 27) and -1 not in result.table()["fun"]


@pytest.mark.parametrize("levels", [LEVELS, (2, 6, 18)], ids=["same levels", "other levels"])
def test_what_lies_outside_guides_the_search(levels):
    def fun(x, level):
        return sum((t - 0.7) ** 2 for t in x[1:]) + 0.1 * x[0] + 1 / level

    def first_points(**known):
        table = search(fun, [Real(0.5, 1)] + [Real(0, 1)] * 4, max_cost=2, **known).table()
        assert "known" not in table["phase"]
        return np.quantile(table["fun"][table["level"] == 1] - 1.05, 0.25)

    before = search(fun, [Real(0, 0.4)] + [Real(0, 1)] * 4, levels=levels)
    assert first_points(known=before) < first_points() / 2


def test_a_wider_range_and_a_new_choice_are_tried():
    narrow = SPACE | {"rate": Real(1e-5, 1e-3, log=True), "rule": Choice(["sgd", "lion"])}
    result = search(known=search(space=narrow), max_cost=10)
    assert result.x["rule"] == "adam" and 0.005 < result.x["rate"] < 0.02


def test_a_known_run_is_charged_in_full_when_it_goes_to_a_longer_level():
    result = search(known=[ROW], levels=irjax.Levels((27, 81), incremental=True), max_cost=3)
    table = result.table()
    assert table["cost"][table["trial"] == 0].tolist() == [0, 1] and result.cost <= 3


ODD = {
    "rate": Real(1e-3, 1, log=True),
    "layers": Integer(1, 9),
    "shape": Choice([(8,), (8, 8)]),
    "function": Choice([np.tanh, score]),
    "share": Choice(["sqrt", 0.6, 3, None]),
    "bias": Choice([True, False]),
    "inner": BRANCHING["rule"],
}


def odd(x, level):
    value = by_rule({"drop": x["rate"], "rule": x["inner"]}, level) + len(x["shape"]) + x["bias"]
    return np.nan if x["layers"] == 9 else value + (x["share"] is None) + (x["function"] is score)


def as_a_spreadsheet_saves_it(table):
    frame = pandas.DataFrame(table).astype({"x.layers": float, "level": float})
    text = frame.to_csv(float_format="%.15g").replace("True", "TRUE").replace("False", "FALSE")
    header, *rows = text.replace(" at 0x", " at 0x1").splitlines()
    return "\n".join([header.replace(",", ", "), *rows[:5], "," * frame.shape[1], *rows[5:], ""])


@pytest.fixture(scope="module")
def odd_searches():
    before = search(odd, ODD, max_cost=3)
    return before, search(odd, ODD, known=before, max_cost=2)


@pytest.mark.parametrize(
    "travel",
    [
        pandas.DataFrame,
        through_csv,
        lambda table: through_csv(table, dtype=str),
        lambda table: through_csv(table).convert_dtypes(),
        lambda table: pandas.read_csv(io.StringIO(as_a_spreadsheet_saves_it(table))),
        lambda table: csv.DictReader(io.StringIO(as_a_spreadsheet_saves_it(table))),
    ],
    ids=["frame", "csv", "text", "nullable", "spreadsheet", "rows"],
)
def test_a_table_that_has_travelled_gives_the_same_search(travel, odd_searches):
    before, expected = odd_searches
    result = search(odd, ODD, known=travel(before.table()), max_cost=2)
    pandas.testing.assert_frame_equal(*(pandas.DataFrame(r.table()) for r in (result, expected)))


def test_optunas_table_gives_its_finished_trials_as_full_runs():
    nan = np.nan
    trials = {
        "number": [0, 1, 2, 3, 4, 5],
        "value": [-1.0, 5.0, -9.0, nan, nan, nan],
        "params_drop": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
        "params_rule": ["sgd", "adam", "sgd", "sgd", nan, "sgd"],
        "params_sgd_rate": [0.5, nan, 0.5, 0.5, nan, 0.5],
        "params_adam_rate": [nan, 0.01, nan, nan, nan, nan],
        "params_momentum": [0.3, nan, 0.3, 0.3, nan, 0.3],
        "params_warm": [nan, None, nan, nan, nan, nan],
        "state": ["COMPLETE", "COMPLETE", "PRUNED", "FAIL", "FAIL", "RUNNING"],
    }
    result = search(by_rule, BRANCHING, known=pandas.DataFrame(trials), max_cost=1)
    assert result.x == {"drop": 0.1, "rule": {"name": "sgd", "rate": 0.5, "momentum": 0.3}}
    table = pandas.DataFrame(result.table()).query("phase == 'known'")
    np.testing.assert_equal(table.fun.to_numpy(), [-1, 5, nan])
    assert table["x.rule.rate"].tolist() == [0.5, 0.01, 0.5] and set(table.level) == {27}


def renamed(old, new=None):
    return [{new if key == old else key: cell for key, cell in ROW.items() if new or key != old}]


@pytest.mark.parametrize(
    ("known", "error", "words"),
    [
        (renamed("x.rate"), ValueError, "no column `x.rate`. If that variable is new"),
        (renamed("x.rate", "x.rtae"), ValueError, "no column `x.rate`. If `x.rtae` is meant"),
        (renamed("level", "levle"), ValueError, "no column `level`. If `levle` is meant"),
        (renamed("fun", "loss"), ValueError, "no column `fun`.*'loss'"),
        ([{"level;fun": "27;1"}], ValueError, "no column `fun`.*'level;fun'"),
        ([ROW, ROW | {"x.rate": "0,5"}], ValueError, "`x.rate` is '0,5' in row 1 .*no number"),
        ([ROW | {"x.layers": ""}], ValueError, "`x.layers` is '' in row 0 .*Fill it in"),
        ([ROW | {"level": None}], ValueError, "`level` is None .*such as 27"),
        ({"fun": [1, 2], "level": [27]}, ValueError, "must be equally long"),
        ("runs.csv", TypeError, r"pandas.read_csv\(path\)"),
        ([[ROW], 3], TypeError, r"`known\[1\]` must be"),
    ],
)
def test_a_malformed_table_is_refused_with_the_cure(known, error, words):
    with pytest.raises(error, match=words):
        search(Logged(fails_at=0), known=known)


def test_a_result_of_minimize_is_refused():
    with pytest.raises(TypeError, match="not from `tune`"):
        search(known=irjax.minimize(lambda x: x**2, 1.0, jit=False))


def test_a_cell_that_may_mean_two_choices_is_refused():
    space, options = Choice([1, 1.0]), {"levels": None, "max_cost": 2}
    table = search(lambda x: float(isinstance(x, int)), space, **options).table()
    with pytest.raises(ValueError, match=r"may mean any of \[1, 1.0\]. Read that column as text"):
        search(Logged(fails_at=0), space, known=through_csv(table), levels=(1, 2))
    result = search(lambda x: 9.0, space, known=through_csv(table, dtype=str), **options)
    assert repr(result.x) == "1.0" and result.cost == 0


def test_a_column_that_fits_no_choice_is_warned_of():
    with pytest.warns(UserWarning, match="No cell of `x.rule`"):
        search(known=[ROW | {"x.rule": 0}], max_cost=1)


def limited(x, level):
    return irjax.Constrained(score(x, level), {"size": x["layers"] - 4, "pair": np.array([-1, -2])})


def test_known_limits_count():
    before = through_csv(search(limited, max_cost=6).table())
    broken = ROW | {"ineq.size": 1, "ineq.pair[0]": -1, "ineq.pair[1]": -2}
    result = search(limited, known=[before[before.columns[::-1]], [broken]], max_cost=2)
    table = pandas.DataFrame(result.table())
    assert result.x["layers"] == 4 and result.constraints.ineq["pair"].tolist() == [-1, -2]
    assert table.feasible.equals((table["x.layers"] <= 4) & (table.fun != -1))


def test_limits_that_are_not_known_are_asked_for_and_nothing_is_lost():
    with pytest.raises(ValueError, match=r"add the columns \[.*'ineq.size'\]") as stop:
        search(limited, known=[ROW])
    assert stop.value.irjax_result.nfev.sum() > 0


def test_limits_that_are_gone_are_ignored():
    result = search(known=[ROW | {"ineq.size": 1}], max_cost=2)
    assert result.fun == -1 and result.constraints is None


def test_a_checkpoint_resumes_with_what_is_known(first, tmp_path):
    options = {"known": first, "max_cost": 4, "checkpoint": tmp_path / "search"}
    stopped = search(callback=lambda result: result.cost > 1, **options)
    resumed = search(**options)
    np.testing.assert_equal(resumed.table(), search(known=first, max_cost=4).table())
    # What is both known and recorded counts once.
    table = pandas.DataFrame(search(**options | {"known": stopped}).table())
    assert not table.duplicated(["trial", "level"]).any() and table.cost.sum() <= 4 + 1e-9


def test_workers_build_on_what_is_known(first):
    with ThreadPoolExecutor(2) as pool:
        result = search(known=first, max_cost=4, executor=pool, workers=2)
    rows = list(zip(map(repr, points(result)), result.table()["level"], strict=True))
    assert result.fun <= first.fun and 3 < result.cost <= 4 and len(set(rows)) == len(rows)
