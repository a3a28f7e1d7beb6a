"""Each example at a small size, with its plot."""

import jax
import numpy as np
import pytest
from scipy import optimize
from scipy.stats import norm

from examples import (
    beam,
    circuit,
    cluster,
    dam_break,
    digits,
    heston,
    mixed_logit,
    penalties,
    plots,
)


def test_mixed_logit_agrees_with_autodiff():
    result, exact, value = mixed_logit.main(draws=(16, 64))
    assert result.success
    assert result.fun == pytest.approx(value, abs=1e-3)
    assert jax.tree.map(float, result.x) == pytest.approx(jax.tree.map(float, exact), rel=0.01)
    assert plots.draw_mixed_logit(result, exact, value).axes[0].lines


def test_heston_recovers_the_parameters_behind_the_quotes_within_its_errors(jax_defaults):
    result = heston.main(levels=heston.LEVELS[:3])
    tolerance = {"variance": 0.01, "long_variance": 0.015, "vol_of_vol": 0.2, "correlation": 0.2}
    assert result.fun.dtype == np.float32
    for name, value in heston.TRUE.items():
        assert abs(result.x[name] - value) < min(tolerance[name], 3 * result.x_stderr[name])
        assert result.x_stderr[name] < tolerance[name]
    assert plots.draw_heston(result).axes[0].lines


def test_heston_quotes_are_black_scholes_prices_at_constant_variance():
    x = {"variance": 0.04, "long_variance": 0.04, "vol_of_vol": 1e-3, "correlation": 0.0}
    at_the_money = 2 * norm.cdf(0.1 * np.sqrt(heston.EXPIRIES)) - 1
    np.testing.assert_allclose(heston.exact_prices(x)[:, 4], at_the_money, rtol=1e-4)


def test_the_circuit_comes_near_the_ground_state():
    result, least, ground = circuit.main()
    energy = circuit.exact_energy(result.x)
    # Pfeuty's free fermions give the open chain's ground state at the critical field.
    assert ground == pytest.approx(1 - 1 / np.sin(np.pi / (4 * circuit.QUBITS + 2)))
    assert ground < least < energy < least + (circuit.exact_energy(circuit.START) - least) / 20
    assert abs(result.fun - energy) < 4 * result.standard_error


def test_a_uniform_beam_obeys_the_equation_of_three_moments():
    depth, spans = 0.5, np.array([beam.PIER, beam.LENGTH - beam.PIER])
    load = beam.LOAD + 9.81 * beam.DENSITY * beam.WIDTH * depth
    moment = -load * np.sum(spans**3) / (8 * beam.LENGTH)
    _, stress, sag = beam.analyse(np.full(len(beam.KNOTS), depth), 768, np.array([beam.PIER]))
    assert stress[0] == pytest.approx(6 * moment / (beam.WIDTH * depth**2), rel=1e-4)
    assert abs(sag[0]) < 1e-12


def test_the_beam_is_as_light_as_slsqp_makes_it(jax_defaults):
    result = beam.main(elements=(12, 48))
    assert result.success
    assert plots.draw_beam(result).axes[0].collections

    def mass(depths):
        return beam.analyse(depths, 48)[0] / 1000

    def margins(depths):
        _, stress, sag = beam.analyse(depths, 48)
        return 1 - jax.numpy.r_[abs(stress) / beam.STRESS, sag / beam.SAG]

    def with_slopes(fun):
        return {"fun": precise(jax.jit(fun)), "jac": precise(jax.jit(jax.jacfwd(fun)))}

    def precise(fun):
        return lambda x: np.asarray(fun(x), float)

    best = optimize.minimize(
        x0=beam.START,
        bounds=optimize.Bounds(*beam.DEPTHS),
        constraints={"type": "ineq", **with_slopes(margins)},
        **with_slopes(mass),
    )
    assert margins(beam.START).min() < -0.5 and margins(result.x).min() > -1e-4
    assert result.fun == pytest.approx(1000 * best.fun, rel=1e-4)


def test_digits_improves_on_the_defaults(float32):
    result, untuned = digits.main(steps=(9, 27, 81), full_runs=15)
    assert result.fun < untuned / 3
    assert result.cost <= 15
    assert result.x["width"] in digits.SPACE["width"].values


def test_the_slopes_of_the_penalties_are_those_of_scipys_minima():
    inner = jax.jit(jax.value_and_grad(penalties.penalised_error), static_argnums=1)

    def by_scipy(log_penalties):
        args = penalties.ROWS[-1], log_penalties
        fit = optimize.minimize(inner, np.zeros(10), args, jac=True, tol=1e-10)
        return penalties.error(fit.x, *penalties.VALIDATION)

    start = penalties.START
    expected = [(by_scipy(start + h) - by_scipy(start - h)) / 0.02 for h in 0.01 * np.eye(10)]
    _, slopes = penalties.with_slopes(jax.numpy.asarray(start))
    np.testing.assert_allclose(slopes, expected, atol=2e-3 * np.abs(expected).max())

    log_penalties, errors = penalties.main(steps=20)
    assert np.all(errors[-1] < errors[0])
    assert plots.draw_penalties(log_penalties, errors).axes[0].lines


def test_the_cluster_fits_the_bar_as_scipy_fits_the_exact_solution():
    def residuals(x):
        return (
            cluster.exact_temperatures(dict(zip(cluster.TRUE, x, strict=True))) - cluster.MEASURED
        )

    expected = optimize.least_squares(residuals, [*cluster.TRUE.values()]).x
    runs = cluster.main(seconds=0)
    assert list(runs) == [None, 12]
    for result, _ in runs.values():
        assert result.success
        np.testing.assert_allclose([result.x[name] for name in cluster.TRUE], expected, rtol=2e-3)
    assert plots.draw_cluster(runs).axes[0].patches


def test_dam_break(optimised):
    fit, bobyqa_values, barrier = dam_break.main(cells=(32, 64))
    assert fit.fun < 1.02 * min(bobyqa_values)
    # The highest barrier uses all the earth at the steepest slope.
    highest = np.sqrt(2 * dam_break.VOLUME * dam_break.STEEPEST / np.pi)
    assert barrier.x["height"] == pytest.approx(highest, rel=0.01)
    assert np.all(dam_break.limits(barrier.x) < 1e-4)
    assert plots.draw_dam_break(fit, bobyqa_values, barrier).axes[0].lines
