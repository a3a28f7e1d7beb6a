"""How a result shows its limits."""

import dataclasses
import pickle
import re

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import irjax
from irjax import Constrained, Status
from irjax._status import Cause
from tests.support.simulated_limits import (
    LEVELS,
    MULTIPLIERS,
    NAMES,
    VALUES,
    X0,
    assert_solved,
    flat,
    on_levels,
)


@pytest.fixture(scope="module")
def result():
    return irjax.minimize(on_levels, X0, levels=LEVELS, jit=False)


def apart(x, gap=1.0):
    """The least infeasible point is 0, where `near` is broken by `gap`."""
    return Constrained((x - 3) ** 2, {"far": x - 9, "near": x**2 + gap})


def test_print_and_table_show_each_limit_with_its_multiplier(result):
    printed = re.findall(r"(\S+) += (\S+) +multiplier (\S+)", repr(result))
    assert tuple(line[0] for line in printed) == NAMES
    shown = np.array([line[1:] for line in printed], float).T
    np.testing.assert_allclose(shown, [VALUES, MULTIPLIERS], atol=1e-2)
    table = result.table()
    assert [table[name][0] for name in NAMES] == flat(result.constraints).tolist()
    weights = "ineq_multiplier.load[0]", "ineq_multiplier.load[1]", "eq_multiplier"
    assert [table[name][0] for name in weights] == flat(result.multipliers).tolist()


def test_standard_errors_have_the_structure_of_the_limits(result):
    errors = np.array([0.1, 0.2, 0.3])
    sampled = dataclasses.replace(result, standard_error=np.float64(0.5), _limit_errors=errors)
    assert sampled.constraints_stderr.value == 0.5
    assert flat(sampled.constraints_stderr).tolist() == errors.tolist()
    assert sampled.table()["eq_stderr"] == 0.3 and "± 0.2 " in repr(sampled)


def test_a_thousand_limits_are_summarised_by_those_that_matter():
    caps = 1 + np.abs(np.arange(1000) - 700)
    result = irjax.minimize(lambda x: Constrained((x - 2) ** 2, x - caps), 0.0, jit=False)
    text = repr(result)
    assert len(text.splitlines()) < 20 and "and 990 more, none of them" in text
    assert float(re.search(r"ineq\[700\].*multiplier (\S+)", text)[1]) == pytest.approx(2, abs=1e-2)
    assert result.table()["ineq[0]"] == pytest.approx(-700, abs=1e-3)


def test_the_message_names_the_broken_limit_and_what_to_try():
    result = irjax.minimize(apart, 2.0, jit=False)
    assert result.status == Status.INFEASIBLE and result.x == pytest.approx(0, abs=1e-2)
    assert re.search("`ineq.near` is 1, but must be at most 0.*loosen", result.message)
    assert re.search(r"ineq.near .*\(broken\)", repr(result))
    short = irjax.minimize(lambda x: Constrained(x, eq=x - 9), 2.0, max_cost=1, jit=False)
    assert short.status == Status.INFEASIBLE
    assert re.search("`eq` is -7, but must be 0.*raise `max_cost`", short.message)


def test_a_run_that_is_stopped_outside_the_limits_says_so():
    result = irjax.minimize(apart, 2.0, callback=lambda _: True, jit=False)
    assert result.status == Status.STOPPED and "`ineq.near` is 5," in result.message


def test_a_stall_advises_no_method_that_would_refuse_the_limits(result):
    for cause in Cause:
        stalled = dataclasses.replace(result, status=np.int32(Status.STALLED), _cause=cause)
        assert "method" not in stalled.message


def test_the_best_lane_is_feasible_or_else_nearest_to_that():
    mixed = irjax.study(apart, 2.0, args=irjax.Each([3.0, -0.01, 1.0]), jit=False)
    assert mixed.best_lane == 1 and mixed.success.tolist() == [False, True, False]
    assert [" is 3," in text for text in mixed.message] == [True, False, False]
    assert jax.tree.map(lambda column: column[::2], mixed).best_lane == 1


def test_a_result_pickles_plots_and_passes_through_jit(result):
    again = pickle.loads(pickle.dumps(result))
    assert_solved(again)
    assert repr(again) == repr(result)
    inside = jax.jit(lambda r: (r.constraints, r.multipliers, r.best_lane))(result)
    np.testing.assert_array_equal(flat(inside[1]), flat(result.multipliers))
    figure = irjax.plot(result)
    assert figure.axes[0].lines
    pyplot.close(figure)


def test_a_result_without_limits_has_none():
    plain = irjax.minimize(lambda x: x**2, 1.0, jit=False)
    assert plain.constraints is plain.multipliers is plain.constraints_stderr is None
