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


def panel(result, title):
    (axes,) = [axes for axes in irjax.plot(result).axes if axes.get_title().startswith(title)]
    axes.figure.canvas.draw()
    return axes


def test_the_error_bars_of_a_line_are_those_of_its_closed_form():
    times = np.arange(12.0)
    heights = 3 + 2 * times + np.cos(5 * times)
    fit = irjax.least_squares(
        lambda p: p["a"] + p["b"] * times - heights, {"a": 1.0, "b": 1.0}, jit=False
    )
    slope_first, covariance = np.polyfit(times, heights, 1, cov=True)
    expected = (196 * np.sqrt(np.diag(covariance)) / slope_first)[::-1]
    axes = panel(fit, "Error bars")
    widths = [segment[1, 0] for segment in axes.collections[0].get_segments()]
    np.testing.assert_allclose(widths, expected, rtol=1e-3)
    assert axes.get_yticklabels()[1].get_text().startswith(f"b = {slope_first[0]:.4g} ±")


def test_errors_that_are_not_finite_are_named_and_many_are_cut():
    def residuals(p):
        return np.r_[p[:24] - 1, p[:24] - 1.1 - np.arange(24) / 1e3]

    lower = np.r_[2, np.zeros(24)]
    fit = irjax.least_squares(residuals, np.full(25, 3.0), bounds=irjax.Bounds(lower), jit=False)
    axes = panel(fit, "Error bars: the 20 least certain of 25")
    assert axes.get_yticklabels()[-1].get_text() == f"x[24] = {fit.x[24]:.4g} (not determined)"
    assert np.isfinite(axes.axis()).all()


def marked(axes):
    return {
        c.lines[0].get_marker(): c.lines[0].get_xydata().round(4).tolist() for c in axes.containers
    }


def test_limits_are_drawn_in_their_own_units_and_those_that_bind_are_marked():
    def design(x):
        many = {f"spare {index}": x[0] - 10 - index for index in range(8)}
        return irjax.Constrained(x @ x, ineq=many | {"width": 1e3 * (np.array([1, -1]) - x)})

    result = irjax.minimize(design, [0.0, 2.0], jit=False)
    drawn = marked(panel(result, "ineq.width"))
    np.testing.assert_allclose([drawn["o"], drawn["."]], [[[0, 0]], [[1, -1000]]], atol=0.1)
    assert len(irjax.plot(result).axes) == 1 + 6


def test_a_broken_limit_is_marked_and_meeting_one_counts_as_a_gain():
    hopeless = irjax.minimize(lambda x: irjax.Constrained(x, eq=x * x + 1), 1.0, jit=False)
    np.testing.assert_allclose(marked(panel(hopeless, "eq"))["X"], [[0, 1]], atol=1e-2)
    uphill = irjax.minimize(lambda x: irjax.Constrained(x * x, ineq=2 - x), 0.5, jit=False)
    assert uphill.fun > 0.25 and curve(uphill)[1][0] > 1


def test_a_noisy_run_shows_the_standard_error_of_its_value():
    random = np.random.default_rng(0)
    result = irjax.minimize(
        lambda x: bowl(x) + 0.01 * random.normal(), [1.0, -1.0], max_cost=200, jit=False
    )
    (band,) = panel(result, "How the error fell").patches
    assert band.get_height() == pytest.approx(result.standard_error)
