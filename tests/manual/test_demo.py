"""The lynx and hare fit, against an independent solver with exact integration."""

import pytest

from examples import lynx_hare

EXPECTED = {"a": 0.5402, "b": 0.02717, "c": 0.7964, "d": 0.02369, "hare": 34.60, "lynx": 5.845}


def test_the_demo_fits_the_pelts_in_float32(capsys, jax_defaults):
    result = lynx_hare.main()
    fitted = {name: float(value) for name, value in result.x.items()}
    assert result.success
    assert fitted == pytest.approx(EXPECTED, rel=0.01)
    assert float(result.fun) / 42 == pytest.approx(0.048063, rel=0.01)
    assert "evaluations with 2560 steps" in capsys.readouterr().out
