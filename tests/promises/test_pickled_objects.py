"""What users make to describe a problem loads from the pickles of every release, and works."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

import irjax
from tests.support import stored_states
from tests.support.drivers import ROOT
from tests.support.stored_objects import objects
from tests.support.stored_problems import CENTRES, LEVELS, X0, valley

FILES = {path.parent.name: path for path in sorted(ROOT.glob("tests/data/*/objects.pickle"))}
PICKLES = {release: pickle.loads(path.read_bytes()) for release, path in FILES.items()}
TODAY = objects()
each_release = pytest.mark.parametrize("release", PICKLES)


def load(release, name):
    try:
        return pickle.loads(PICKLES[release][name])
    except (ModuleNotFoundError, AttributeError) as error:
        if "'jax._src." in str(error):
            pytest.skip("This JAX cannot load the random key that another has pickled.")
        raise


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in PICKLES for name in PICKLES[r]])
def test_a_pickle_loads_as_the_same_object_made_today(release, name):
    loaded, made = load(release, name), TODAY[name]
    assert type(loaded) is type(made) and repr(loaded) == repr(made)
    assert repr(pickle.loads(pickle.dumps(loaded))) == repr(made)
    assert set(dir(made)) <= set(dir(loaded))


@each_release
def test_pickled_limits_and_methods_solve(release):
    options = {"levels": LEVELS, "args": (CENTRES[0],), "jit": False}
    for name in "SimplexGradient", "DenseDirections", "Quasisecant", "GradientSampling":
        loaded, made = (
            irjax.minimize(valley, X0, method=method, max_cost=2, **options)
            for method in (load(release, name), TODAY[name])
        )
        assert loaded.x.tolist() == made.x.tolist()
    result = irjax.minimize(np.sum, [1.0, 2.0], bounds=load(release, "Bounds"), jit=False)
    np.testing.assert_allclose(result.x, [0.1, 1])


@each_release
@pytest.mark.parametrize("name", ["Each of arrays", "Each of a list"])
def test_pickled_lanes_solve(release, name):
    def distance(x, centre):
        return np.sum((x - centre) ** 2)

    lanes = load(release, name)
    found = irjax.study(distance, X0, args=(lanes,), jit=False)
    np.testing.assert_allclose(found.x, CENTRES, atol=1e-5)
    assert irjax.study(np.sum, lanes, jit=False, max_cost=1).x.tolist() == CENTRES.tolist()


@each_release
def test_pickled_choices_solve(release):
    methods = load(release, "Each of choices")
    result = irjax.study(lambda x: (x - 2) ** 2, 0.0, method=methods, jit=False)
    np.testing.assert_allclose(result.x, [2, 2], atol=1e-4)


@each_release
@pytest.mark.parametrize("name", ["MonteCarlo", "Training"])
def test_a_pickled_objective_gives_its_values(release, name):
    loaded, made = load(release, name), TODAY[name]
    assert loaded.levels == made.levels
    assert loaded(0.1, made.levels.values[0]) == made(0.1, made.levels.values[0])


@each_release
def test_what_a_rule_and_a_method_are_handed_loads(release):
    choice, context = pickle.loads(FILES[release].with_name("received.pickle").read_bytes())
    assert choice == irjax.solver.LevelChoice(3, 0, 1, False, 0.5)
    assert type(context) is irjax.methods.Context
    np.testing.assert_allclose(context.to_user(context.x), stored_states.X0)


@each_release
def test_every_class_of_a_release_has_a_pickle(release):
    names = json.loads(FILES[release].with_name("interface.json").read_text())
    classes = {short for name in names if (short := name.split(".")[-1])[0].isupper()}
    stored = {name.split()[0] for name in PICKLES[release]}
    # Method is abstract, and the others have files of their own.
    assert classes - stored == {"Method", "Result", "State", "Context", "LevelChoice"}


def test_a_pickle_of_a_moved_class_loads_before_irjax_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    command, stored = [sys.executable, "-c", script], PICKLES["e175567"]["Bounds"]
    done = subprocess.run(command, input=stored, capture_output=True, check=True)
    assert done.stdout.decode().strip() == repr(TODAY["Bounds"])
