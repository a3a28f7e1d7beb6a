"""The lynx and hare fit, against an independent solver with exact integration."""

import jax
import numpy as np
import pytest

import irjax
from examples import lynx_hare

EXPECTED = {"a": 0.5402, "b": 0.02717, "c": 0.7964, "d": 0.02369, "hare": 34.60, "lynx": 5.845}


def test_the_demo_fits_the_pelts_in_float32(capsys, jax_defaults):
    result = lynx_hare.main()
    fitted = {name: float(value) for name, value in result.x.items()}
    assert result.success
    assert fitted == pytest.approx(EXPECTED, rel=0.01)
    assert float(result.fun) / 42 == pytest.approx(0.048063, rel=0.01)
    assert "evaluations with 2560 steps" in capsys.readouterr().out


def test_the_rounding_of_a_long_integration_seldom_costs_a_fit_more_jacobians(jax_defaults):
    residuals, observed = jax.jit(lynx_hare.residuals, static_argnums=1), lynx_hare.log_pelts()
    options = {"levels": lynx_hare.STEPS, "bounds": irjax.Bounds(log=True), "jit": False}

    def cost(factors):
        start = np.float32(factors * [*lynx_hare.START.values()])
        x0 = dict(zip(lynx_hare.START, start, strict=True))
        return irjax.least_squares(residuals, x0, args=(observed,), **options).cost

    costs = np.array(list(map(cost, np.random.default_rng(0).normal(1, 0.05, (240, 6)))))
    # Two Jacobians, their steps and the brackets take about 22 evaluations.
    assert np.mean(costs < 25) > 0.5
