import json
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import irjax
from irjax import Each, Status
from irjax._host.pruning import LaneSummary, clearly_behind
from tests.support.drivers import CENTRE, LEVELS, OPTIONS, X0, Compass, Meter, assert_same, bowl

METER = Meter()
PRICES = np.array(LEVELS) / LEVELS[-1]
BOX = irjax.Bounds(-4.0, 4.0)
CENTRES = np.random.default_rng(0).uniform(-1, 1, (300, 2))


def wells(x, level, centre, depth):
    """`bowl`, with a false minimum near every other point of a grid if `depth` is large."""
    return bowl(x, level, centre) + depth * (1 - jnp.cos(3 * (x - centre - 0.1 / level))).sum()


def metered(x, level, centre, depth):
    return METER(wells(x, level, centre, depth), level)


def run(centres, x0=X0, depth=0.0, **options):
    """Studies of more than 256 lanes share one compilation, with many steps to a full round."""
    METER.read()
    args = (Each(centres), np.float64(depth))
    return irjax.study(metered, x0, args=args, block_size=8, **OPTIONS | options)


def on_host(fun, x0=X0, **options):
    return irjax.study(fun, x0, jit=False, **OPTIONS | options)


def test_each_lane_is_its_solo_run_across_waves():
    centres = np.random.default_rng(1).uniform(-1, 1, (600, 2))
    result = run(centres)
    assert result.success.all()
    np.testing.assert_allclose(result.x, centres + 0.1 / 16, atol=5e-3)
    for lane in (0, 511, 599):
        solo = irjax.minimize(bowl, X0, args=(centres[lane],), jit=False, **OPTIONS)
        np.testing.assert_array_equal(result.nfev[lane], solo.nfev)
        np.testing.assert_array_equal(result.x[lane], solo.x)


def test_a_step_that_does_not_divide_the_batch_serves_each_lane_once():
    args = (Each(CENTRES[:130]),)  # In 144 slots, for steps of 32.
    result = irjax.study(bowl, X0, args=args, block_size=9, **OPTIONS)
    for lane in range(110, 130):
        solo = irjax.minimize(bowl, X0, args=(CENTRES[lane],), jit=False, **OPTIONS)
        np.testing.assert_array_equal(result.nfev[lane], solo.nfev)


def test_finished_lanes_stop_costing():
    slow = np.arange(300) % 100 == 7
    centres = np.where(slow[:, None], 1e4, CENTRES)  # Too far for the budget.
    result = run(centres, max_cost=Each(np.where(slow, 1500, 500)))
    assert result.cost[slow].min() > 20 * result.cost[~slow].mean()
    assert METER.widest == 8 * 4
    executed, wanted = METER.read(), result.nfev.sum(axis=0)
    assert np.all((wanted <= executed) & (executed <= 4 / 3 * wanted))
    assert executed @ PRICES < 1.1 * result.cost.sum()


def test_new_values_compile_nothing(caplog):
    run(CENTRES, bounds=irjax.Bounds(-9, 9))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        run(CENTRES[:280] + 1, Each(CENTRES[:280]), tol=Each(np.full(280, 0.01)), bounds=BOX)
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_options_differ_between_lanes():
    index = np.arange(300)
    upper, budgets = np.linspace(-0.5, 0.0, 300), np.where(index % 2, 3, 500)
    bounds = irjax.Bounds(-2.0, Each(upper))
    result = run(np.tile(CENTRE, (300, 1)), bounds=bounds, max_cost=Each(budgets))
    assert np.all(result.cost <= budgets)
    np.testing.assert_array_equal(result.success, index % 2 == 0)
    np.testing.assert_array_equal(result.x[::2], np.c_[upper, upper][::2])


def test_multi_start_finds_the_deepest_well_and_retiring_saves_most_of_the_cost():
    options = {"x0": [3.0, -3.0], "depth": 2.0, "bounds": BOX, "starts": 300}
    everything = run(CENTRE[None], **options)
    assert everything.fun[0] > 1
    np.testing.assert_allclose(everything.best.x, CENTRE + 0.1 / 16, atol=5e-3)
    some = run(CENTRE[None], retire=True, **options)
    retired = some.status == Status.RETIRED
    assert_same(some.best, everything.best)
    assert not np.any(retired & (everything.fun < 1))
    assert np.mean(some.nfev[retired, -1] == 0) > 0.7
    assert METER.read() @ PRICES < 0.35 * everything.cost.sum()


def test_only_a_gap_that_levels_cannot_close_retires_a_lane():
    def behind(value, shift):
        on = np.ones(len(value), bool)
        lanes = LaneSummary(on, np.ones(len(value), int), np.array(value), np.array(shift), 0, 0)
        return clearly_behind(lanes, on, 1).tolist()

    values = [0.0, 0.1, 5.0, 5.0]
    assert behind(values, [0.0, 0.1, -0.1, 0.1]) == [False, False, True, True]
    assert behind(values, [100.0, 100.1, 99.9, 100.1]) == [False, False, True, True]
    assert behind(values, [0.0, 0.1, -0.1, -3.0]) == [False, False, True, False]
    assert behind(np.arange(8.0), np.zeros(8)) == [False] * 2 + [True] * 6


def test_starts_fill_the_box_evenly_on_each_scale():
    bounds = irjax.Bounds([1e-4, -2.0], [1.0, 2.0], log=[True, False])
    starts = irjax.study(np.sum, [0.5, 0.0], bounds=bounds, starts=17, max_cost=1, jit=False).x
    np.testing.assert_allclose(starts[0], [0.5, 0.0], rtol=1e-15)
    unit = np.c_[np.log10(starts[1:, 0]) / 4 + 1, starts[1:, 1] / 4 + 0.5]
    assert len({tuple(cell) for cell in (4 * unit).astype(int)}) == 16


def test_a_callback_watches_and_stops_a_study(capsys):
    seen = []

    def watch(result):
        seen.append(result.cost)
        return len(seen) == 12

    result = run(CENTRES, callback=watch, progress=True)
    assert np.all(result.status == Status.STOPPED)
    assert np.all(np.diff(np.sum(seen, axis=1)) > 0)
    np.testing.assert_array_equal(result.cost, seen[-1])
    assert f"cost={result.cost.sum():.4g}, level=" in capsys.readouterr().err


def test_an_interrupted_study_resumes_to_the_same_result(tmp_path):
    def interrupt(result):
        if np.mean(result.success) > 0.3:
            raise KeyboardInterrupt

    path, whole = tmp_path / "study.jsonl", run(CENTRES)
    needed = METER.read().sum()
    with pytest.raises(KeyboardInterrupt) as caught:
        run(CENTRES, checkpoint=path, callback=interrupt)
    partial, spent = caught.value.irjax_result, METER.read().sum()
    assert set(partial.status) == {Status.CONVERGED, Status.STOPPED}
    np.testing.assert_array_equal(partial.x[partial.success], whole.x[partial.success])
    assert_same(run(CENTRES, checkpoint=path), whole)
    # One evaluation identifies each lane's objective, and two more the first lane's.
    assert METER.read().sum() == needed - spent + len(CENTRES) + 2
    assert_same(run(CENTRES, checkpoint=path), whole)
    assert METER.read().sum() == len(CENTRES) + 2


def test_a_larger_budget_runs_only_the_lanes_that_ran_out(tmp_path, monkeypatch):
    monkeypatch.setattr("irjax._checkpoints.checkpoint._FREE_BYTES", 1e5)
    monkeypatch.setattr("irjax._checkpoints.checkpoint._BYTES_A_SECOND", 0)
    path, short = tmp_path / "study.jsonl", np.arange(300) < 10
    first = run(CENTRES, checkpoint=path, max_cost=Each(np.where(short, 5, 500)))
    np.testing.assert_array_equal(first.success, ~short)
    records = [json.loads(line) for line in path.read_text().splitlines()]
    recorded = sum(len(record["evaluations"]["f"]) for record in records[1:-1])
    assert 0 < recorded < first.nfev.sum() / 5
    second = run(CENTRES, checkpoint=path, max_cost=1000)
    assert second.success.all()
    assert METER.read().sum() < 4 / 3 * second.nfev[short].sum()


def test_discrete_choices_are_lanes():
    def simulator(x, level, kind, log):
        log.append(kind)
        return bowl(x, level, CENTRE) + {"steel": 2, "wood": 1}[kind], {"kind": kind}

    log = []
    args = (Each(["steel", "wood"]), log)
    result = on_host(simulator, args=args, bounds=BOX, starts=2, has_aux=True)
    np.testing.assert_allclose(result.fun, [2, 2, 1, 1], atol=1e-4)
    assert result.best_lane >= 2
    assert result.best.aux == {"kind": "wood"}
    assert log.count("wood") == result.nfev[2:].sum()


def test_each_compiled_choice_traces_the_solver_once(monkeypatch, tmp_path):
    def fun(x, norm, data):
        residual = x["point"] - data["at"]
        return norm(residual).sum() + 1, norm(residual + 2)

    traces, step = [], irjax._compiled.packing.take_step
    monkeypatch.setattr(
        "irjax._compiled.packing.take_step", lambda *a: traces.append(a) or step(*a)
    )
    points = [[lane / 4, 1.0] for lane in range(36)]
    args = Each([jnp.square, jnp.abs] * 18), Each([{"at": point} for point in points])
    options = {"method": Compass(), "has_aux": True, "key": Each(range(36)), "block_size": 1}
    for _ in range(2):  # The second result comes from the file.
        x0, path = {"point": X0.astype(np.float32)}, tmp_path / "study.jsonl"
        result = irjax.study(fun, x0, args=args, checkpoint=path, **options)
        assert len(traces) == 2 and result.x["point"].dtype == np.float32
        np.testing.assert_array_equal(result.x["point"], points)
        np.testing.assert_array_equal(result.aux, [[4, 4], [2, 2]] * 18)
    assert list(result.table())[-3:] == ["nfev", "x.point[0]", "x.point[1]"]


def test_best_prefers_full_precision_and_the_table_suits_pandas():
    result = on_host(
        lambda x, level, offset: bowl(x, level, CENTRE) + offset,
        args=(Each([np.nan, -5.0, 2.0, 1.0]),),
        max_cost=Each([500, 0.5, 500, 500]),
    )
    assert result.best_lane == 3
    assert jax.jit(lambda result: result.best.fun)(result) == result.fun[3]
    assert "in lane 3" in repr(result)
    table = pandas.DataFrame(result.table())
    assert list(table.status) == ["ALL_FAILED", "MAX_COST", "CONVERGED", "CONVERGED"]
    np.testing.assert_array_equal(table[["x[0]", "x[1]"]], result.x)
    np.testing.assert_array_equal(table["nfev[16]"], result.nfev[:, 2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"starts": 4}, "`bounds` must be finite"),
        ({"starts": 0}, "`starts` must be a positive integer"),
        ({"block_size": 0.5}, "`block_size` must be a positive integer"),
        ({"tol": Each([0.1] * 3)}, "differ in length: 2 in `x0`, 3 in `tol`"),
        ({"tol": Each([0.1, -1.0])}, "(?s)`tol` must be 0 or more.*entry 1"),
        ({"x0": Each([[0.0, 0.0], [0.0, np.nan]])}, "(?s)`x0` must be finite.*entry 1"),
        ({"x0": Each([[0.0, 0.0], [0.0]])}, "Entry 1 .* does not fit"),
        ({"levels": Each([(1, 2), (1, 3)])}, "`levels` cannot differ"),
        ({"levels": None, "retire": True}, "at least two `levels`"),
        ({"mesh": "cpu"}, "`mesh` must be a `jax.sharding.Mesh`"),
        ({"mesh": "cpu", "jit": False}, "pass an `executor`"),
        ({"budget": 3}, "no argument 'budget'"),
        ({"callback": 3}, "`callback` must be a function"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"x0": Each(CENTRES[:2]), "args": (CENTRE,), **OPTIONS, **change}
    with pytest.raises((TypeError, ValueError), match=message):
        irjax.study(bowl, **arguments)


def test_misuse_of_each_is_named():
    with pytest.raises(ValueError, match="`Each` is empty"):
        Each([])
    with pytest.raises(TypeError, match="one entry a lane"):
        Each(3.0)
    with pytest.raises(TypeError, match="Pass it to `irjax.study`"):
        irjax.minimize(bowl, X0, args=(Each(CENTRES),), **OPTIONS)
    with pytest.raises(TypeError, match=r"vmap\(minimize\)"):
        jax.jit(lambda x0: irjax.study(bowl, x0))(X0)


def test_a_few_lanes_are_plain_calls_and_compile_no_solver(monkeypatch):
    def fun(x, level, centre, power):
        return bowl(x, level, centre) ** {"flat": 2, "round": 1}[power], x - centre

    monkeypatch.delattr("irjax._compiled.segments.segment")
    centres, powers = CENTRES[:18], ["flat", "round"] * 9
    options = {"levels": LEVELS, "has_aux": True, "history": 0}
    result = irjax.study(fun, X0, args=(Each(centres), Each(powers)), **options)
    np.testing.assert_allclose(result.x[1::2], centres[1::2] + 0.1 / 16, atol=1e-6)
    for lane in (0, 17):
        solo = irjax.minimize(fun, X0, args=(centres[lane], powers[lane]), **options)
        assert_same(jax.tree.map(lambda a, i=lane: a[i], result), jax.device_get(solo))
    for more in {"starts": 17}, {"starts": 2, "block_size": 16}:
        with pytest.raises(AttributeError, match="segment"):
            irjax.study(bowl, X0, args=(CENTRE,), bounds=BOX, **OPTIONS, **more)


@pytest.mark.parametrize("blocks", [(None, None), (None, 2), (2, None)], ids=str)
def test_a_few_lanes_retire_and_resume_wherever_they_began(blocks, tmp_path):
    def lanes(**more):
        starts, args = Each([[3.0, -3.0], [0.5, 0.5], [-2.0, 3.0]]), (CENTRE, np.float64(2))
        return irjax.study(wells, starts, args=args, retire=True, **OPTIONS, **more)

    path, whole = tmp_path / "study.jsonl", lanes()
    assert whole.status.tolist() == [Status.RETIRED, Status.CONVERGED, Status.RETIRED]
    first = lanes(checkpoint=path, block_size=blocks[0], callback=lambda r: r.nfev.sum() > 40)
    assert np.all(first.status == Status.STOPPED)
    resumed = lanes(checkpoint=path, block_size=blocks[1])
    np.testing.assert_array_equal(resumed.x, whole.x)
    np.testing.assert_array_equal(resumed.nfev, whole.nfev)
