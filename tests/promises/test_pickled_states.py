"""A loop of one's own goes on from the `solver.State` that any release has pickled."""

import lzma
import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import irjax
from irjax import solver
from tests.support.drivers import ROOT
from tests.support.stored_states import CASES, go_on, summary

STORED = {
    path.parent.name: pickle.loads(lzma.decompress(path.read_bytes()))
    for path in sorted(ROOT.glob("tests/data/*/states.pickle.xz"))
}
each_release = pytest.mark.parametrize("release", ["e175567", "2226c80"])


@each_release
@pytest.mark.parametrize("name", CASES)
def test_a_state_has_the_result_that_its_release_gave(release, name):
    pickled, expected = STORED[release][name]
    state = pickle.loads(pickled)
    found = summary(state)
    assert type(state) is solver.State
    for field, value in expected.items():
        for own, theirs in zip(*map(jax.tree.leaves, (found[field], value)), strict=True):
            if theirs.dtype.kind == "f":
                np.testing.assert_allclose(own, theirs, rtol=1e-12, err_msg=field)
            else:
                np.testing.assert_array_equal(own, theirs, field)


@each_release
@pytest.mark.parametrize("name", ["under way", "named", "constrained", "quasisecant"])
def test_an_unfinished_solve_goes_on_to_its_minimum(release, name):
    state = pickle.loads(STORED[release][name][0])
    before, result = solver.result(state), solver.result(go_on(state))
    assert result.success and np.all(result.nfev >= before.nfev)
    x = result.x["point"] if name == "named" else result.x
    np.testing.assert_allclose(x, CASES[name].answer, atol=1e-3)
    assert irjax.audit(result) > 0


@each_release
def test_the_work_so_far_is_not_done_again(release):
    state, new = (pickle.loads(STORED[release][name][0]) for name in ("under way", "new"))
    request = solver.ask(state)
    np.testing.assert_allclose(request.points[0], solver.result(state).x)
    assert np.linalg.norm(request.points[0] - solver.ask(new).points[0]) > 1


def test_a_state_loads_before_irjax_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).nfev.sum())"
    pickled, expected = STORED["e175567"]["under way"]
    command, settings = [sys.executable, "-c", script], os.environ | {"JAX_ENABLE_X64": "1"}
    done = subprocess.run(command, input=pickled, env=settings, capture_output=True, check=True)
    assert int(done.stdout) == expected["nfev"].sum() > 0
