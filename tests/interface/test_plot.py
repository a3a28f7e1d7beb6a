"""The picture of a run, on a bowl whose error is known in closed form."""

import numpy as np
import pytest
from matplotlib import pyplot

import irjax

LEVELS = 4, 16, 64, 256


@pytest.fixture(autouse=True)
def no_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def bowl(x, level=LEVELS[-1], offset=0.0):
    y = x - 1 / level
    return np.sum(y**2 + y**4) + offset / level


def solve(offset=0.0, **options):
    return irjax.minimize(bowl, [4.0, -3.0], levels=LEVELS, args=(offset,), jit=False, **options)


def curve(result):
    """The drawn (cost, error) pairs, in order of cost."""
    points = np.vstack([line.get_xydata() for line in irjax.plot(result).axes[0].lines])
    return np.unique(points[~np.isnan(points[:, 0])], axis=0).T


@pytest.mark.parametrize("offset", [-1000.0, 0.0, 1000.0])
def test_the_drawn_error_falls_and_follows_the_true_one_whatever_the_offsets(offset):
    result = solve(offset)
    history, (cost, error) = result.history, curve(result)
    np.testing.assert_array_equal(cost, [0, *history.cost[: history.length]])
    assert np.all(np.diff(error) <= 0) and error[-1] == 0
    true = np.array([bowl(x) for x in [history.x[0], *history.next_x[: history.length]]])
    # The minima of these levels form a series whose first term holds 9/16 of the error or more.
    assert np.count_nonzero(true > 1e-6) >= 3
    np.testing.assert_allclose(error[true > 1e-6], true[true > 1e-6], rtol=0.5)


def test_at_one_precision_the_error_is_exact_and_there_are_no_shares():
    result = irjax.minimize(bowl, [4.0, -3.0], jit=False)
    values = result.history.next_f[: result.history.length]
    np.testing.assert_allclose(curve(result)[1][1:], values - result.fun, rtol=1e-9, atol=1e-20)
    assert len(irjax.plot(result).axes) == 1


@pytest.mark.parametrize("price", [None, 5])
def test_the_bars_split_the_cost_between_the_levels(price):
    spent = dict.fromkeys(LEVELS, 0)

    def counted(x, level):
        spent[level] += level
        return bowl(x, level)

    def gradient(x, level):
        spent[level] += (price - 1) * level
        return 2 * (x - 1 / level) + 4 * (x - 1 / level) ** 3

    options = {"jac": gradient, "gradient_cost": price} if price else {}
    result = irjax.minimize(counted, [4.0, -3.0], levels=LEVELS, jit=False, **options)
    errors, shares = irjax.plot(result).axes
    expected = 100 * np.array([*spent.values()]) / sum(spent.values())
    np.testing.assert_allclose([bar.get_width() for bar in shares.patches], expected)
    names = [label.get_text() for label in shares.get_yticklabels()]
    assert names == ["level 4", "level 16", "level 64", "level 256 (full)"]
    assert [text.get_text() for text in errors.get_legend().texts] == names


@pytest.mark.parametrize("options", [{"history": 1}, {"history": 3}, {"max_cost": 3}])
def test_a_short_history_or_run_is_drawn(options):
    figure = irjax.plot(solve(**options))
    figure.canvas.draw()
    assert np.isfinite([axes.axis() for axes in figure.axes]).all()


def test_what_cannot_be_drawn_is_refused_with_the_cure():
    with pytest.raises(ValueError, match="Raise `history`"):
        irjax.plot(solve(history=0))
    with pytest.raises(ValueError, match="result.best"):
        irjax.plot(irjax.study(bowl, irjax.Each([1.0, 2.0]), jit=False, max_cost=3))
