import pytest

from examples import own_method


def test_a_users_method_gets_levels_and_bounds():
    result = own_method.main()
    assert result.success
    # The second rate would have to be near log 3, which is beyond its bound.
    assert result.x[0] == pytest.approx(1024 * (2 ** (1 / 1024) - 1), abs=1e-4)
    assert result.x[1] == 1
    assert result.nfev[0] > 0 and result.cost < sum(result.nfev)
