"""Settings for the whole suite."""

import os

import jax
import pytest
from hypothesis import settings

# JAX 0.10 still has XLA's older emitters, which compile the solver in half the time.
if jax.__version_info__ < (0, 11):
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"

jax.config.update("jax_enable_x64", True)

# Most of the suite's time goes into compiling small programs, and this nearly halves it.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Workers take whole files in turn. With the slowest first, they finish together.
SLOWEST = """method_grid host docs least_squares transforms gradients examples constraints success
hostile monte_carlo tune compiled_search stored"""


def pytest_collection_modifyitems(items):
    ranks = {f"test_{name}": rank for rank, name in enumerate(SLOWEST.split())}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


@pytest.fixture
def optimised():
    """XLA's optimisations, for a test that spends its time in the objective."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def jax_defaults(optimised, float32):
    """What users have."""


@pytest.fixture
def compilations():
    """A list that gains the name of every program that XLA compiles."""
    names = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)
