"""The check of a device, which must fail where results differ."""

import numpy as np
import pytest

from benchmarks.accelerator import agreement


@pytest.mark.parametrize(
    ("found", "passes"),
    [
        ((True, {"x": [1.001, -2]}), True),
        ((True, {"x": [1.02, -2]}), False),
        ((True, {"x": [np.nan, -2]}), False),
        ((False, {"x": [1, -2]}), False),
    ],
)
def test_a_result_must_be_near_and_a_success(found, passes):
    check = agreement.compare("a call", found, (True, {"x": [1, -2]}))
    assert check.passes == passes
    assert ("**no**" in str(agreement.table([check]))) != passes


def test_a_call_that_goes_wrong_in_float32_alone_is_found(monkeypatch):
    def cancelling(wrap):
        return True, wrap(lambda x: (x + 1e-9) - 1)(1.0)

    monkeypatch.setitem(agreement.CALLS, "cancelling", cancelling)
    assert not agreement.check("cancelling").passes
