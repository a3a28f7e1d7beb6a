"""Inputs beside named variables go to the variable that the user meant, or say where they went."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import irjax

START = {"rate": 1.0, "delay": 1.0}
SERIES = pd.Series(START)
UPPER = pd.Series({"delay": 10, "rate": 2})


def named(x):
    return (x["rate"] - 5) ** 2 + (x["delay"] - 5) ** 2


def flat(x):
    assert type(x) is np.ndarray
    return np.sum((x - 5) ** 2)


@pytest.mark.parametrize("bounds", [[(0, 2), (0, 10)], optimize.Bounds(0, [2, 10])])
def test_flat_bounds_beside_unsorted_keys_warn_and_show_the_cure(bounds):
    with pytest.warns(UserWarning, match=r"delay gets \(0, 2\), rate gets \(0, 10\)") as caught:
        result = irjax.minimize(named, START, bounds=bounds, jit=False)
    assert result.x["delay"] == 2 and caught[0].filename == __file__
    cure = eval(str(caught[0].message).split("`")[-2])
    assert irjax.minimize(named, START, bounds=cure, jit=False).x["rate"] == 2


def test_other_flat_inputs_and_calls_warn_too():
    nested, pairs = {"a": [{"z": 1.0, "y": np.ones(2)}]}, [(0, 2), (0, 3), (0, 4)]
    with pytest.warns(UserWarning, match=r"a.0.y\[1\] gets \(0, 3\), a.0.z gets \(0, 4\)"):
        irjax.minimize(lambda x: 0.0, nested, bounds=pairs, jit=False, max_cost=1)
    with pytest.warns(UserWarning, match="columns of `constraints`.*delay, rate"):
        row = optimize.LinearConstraint([1, 0], ub=2)
        irjax.minimize(named, START, constraints=row, jit=False, max_time=0)
    with pytest.warns(UserWarning, match="delay gets"):
        irjax.study(named, irjax.Each([START] * 2), bounds=pairs[:2], jit=False, max_cost=1)


def test_nothing_is_said_where_the_order_does_not_matter():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert irjax.minimize(named, START, bounds=[(0, 2)] * 2, jit=False).success
        in_order = dict(sorted(START.items()))
        assert irjax.minimize(named, in_order, bounds=[(0, 2), (0, 9)], jit=False).success


@pytest.mark.parametrize(
    "bounds",
    [
        irjax.Bounds(0, UPPER),
        irjax.Bounds(upper=UPPER[["rate"]]),
        irjax.Bounds(upper=UPPER.to_dict()),
        irjax.Bounds(upper=pd.Series([2, 10])),
        pd.DataFrame({"low": 0, "high": UPPER}),
        pd.Series({"delay": (0, 10), "rate": (0, 2)}),
    ],
)
def test_bounds_are_matched_to_a_series_by_label(bounds):
    result = irjax.minimize(flat, SERIES, bounds=bounds, jit=False)
    np.testing.assert_allclose(result.x, [2, 5], atol=1e-5)


def test_labels_match_in_scales_trees_tables_and_lanes():
    scale = pd.Series({"delay": 8, "rate": 2})
    assert irjax.minimize(flat, SERIES, scale=scale, jit=False).history.scale.tolist() == [2, 8]
    bounds = irjax.Bounds(upper=UPPER)
    assert irjax.minimize(named, START, bounds=bounds, jit=False).x["rate"] == 2
    table = irjax.minimize(flat, pd.DataFrame([SERIES] * 2), bounds=bounds, jit=False)
    np.testing.assert_allclose(table.x, [[2, 5]] * 2, atol=1e-5)
    inner = irjax.Bounds(upper=(UPPER, None))
    tree = irjax.minimize(lambda x: flat(x[0]) + x[1] ** 2, (SERIES, 1.0), bounds=inner, jit=False)
    np.testing.assert_allclose(tree.x[0], [2, 5], atol=1e-5)
    starts = irjax.Each([SERIES, pd.Series({"delay": 7.0, "rate": 0.5})])
    lanes = irjax.study(flat, starts, bounds=bounds, jit=False, max_cost=1)
    assert lanes.x.tolist() == [[1, 1], [0.5, 7]]


def test_a_misspelt_label_is_refused():
    with pytest.raises(ValueError, match="`bounds.upper` has the labels.*rte"):
        irjax.minimize(flat, SERIES, bounds=irjax.Bounds(0, UPPER.rename({"rate": "rte"})))
