import errno
import json
import os
import resource
import shutil
import signal
import time
import zlib
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
import pytest

import irjax
from irjax import Status
from tests.scripts import solve_to_be_killed
from tests.support.drivers import (
    CENTRE,
    OPTIONS,
    ROOT,
    X0,
    Compass,
    Meter,
    assert_same,
    bowl,
    launch,
)

METER = Meter()
CALLS = []
PROBES = 3  # The most evaluations with which a resumed run recognises its objective.
SAMPLE = ROOT / "tests" / "data" / "checkpoint_v1.jsonl"


def simulator(x, level, centre):
    CALLS.append((level, *x))
    return bowl(x, level, centre)


def metered(x, level, centre):
    return METER(bowl(x, level, centre), level)


def solve(jit=False, fun=None, x0=X0, **options):
    CALLS.clear()
    METER.read()
    options = OPTIONS | {"args": (CENTRE,)} | options
    return irjax.minimize(fun or (metered if jit else simulator), x0, jit=jit, **options)


def evaluations():
    """Those of the last `solve`."""
    return len(CALLS) + METER.read().sum()


def recorded(path):
    lines = [json.loads(line) for line in path.read_bytes().split(b"\n")[:-1]]
    return sum(len(line["evaluations"]["f"]) for line in lines if "evaluations" in line)


def after(count):
    return lambda result: result.nfev.sum() >= count


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


both_drivers = pytest.mark.parametrize("jit", [False, True])


def test_watching_does_not_change_a_compiled_solve(capsys):
    watched = solve(True, progress=True)
    assert f"cost {float(watched.cost):.4g}/1500" in (bar := capsys.readouterr().err)
    assert f"level=16, best={float(watched.fun):.6g}" in bar
    assert isinstance(watched.x, jax.Array)
    assert_same(watched, solve(True))
    np.testing.assert_allclose(watched.x, CENTRE + 0.1 / 16, atol=5e-3)


@both_drivers
def test_a_callback_sees_the_best_point_and_can_stop(jit):
    seen = []

    def watch(result):
        seen.append(result)
        if result.nfev[-1] > 5:
            raise StopIteration
        return 17  # Not a truth value.

    result = solve(jit, callback=watch)
    assert result.status == Status.STOPPED and not result.success
    assert all(earlier.status == Status.RUNNING for earlier in seen)
    assert 5 < result.nfev[-1] <= 9 and result.nfev.sum() == evaluations()
    assert result.fun == seen[-1].fun == pytest.approx(bowl(np.asarray(result.x), 16, CENTRE))


@both_drivers
def test_ctrl_c_leaves_the_best_point_and_a_file_to_resume_from(jit, path):
    def interrupt(result):
        if result.nfev[-1] > 5:
            os.kill(os.getpid(), signal.SIGINT)

    whole = solve(jit)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(jit, checkpoint=path, callback=interrupt)
    finally:
        signal.signal(signal.SIGINT, handler)
    partial = caught.value.irjax_result
    assert partial.status == Status.STOPPED
    assert partial.fun == pytest.approx(bowl(np.asarray(partial.x), 16, CENTRE))
    assert_same(solve(jit, checkpoint=path), whole)
    assert evaluations() == whole.nfev.sum() - partial.nfev.sum() + PROBES


@both_drivers
def test_a_larger_budget_reuses_what_is_recorded(jit, path):
    whole = solve(jit)
    assert solve(jit, checkpoint=path, max_cost=whole.cost - 5).status == Status.MAX_COST
    assert_same(solve(jit, checkpoint=path), whole)
    assert 0 < evaluations() < whole.nfev.sum() / 2
    assert_same(solve(jit, checkpoint=path), whole)
    assert evaluations() == PROBES


@both_drivers
def test_a_file_cut_at_any_byte_resumes(jit, path):
    whole = solve(jit, checkpoint=path)
    data = path.read_bytes()
    for length in (0, 9, 60, len(data) - 1, *np.random.default_rng(0).integers(len(data), size=4)):
        path.write_bytes(data[:length])
        kept = recorded(path)
        assert_same(solve(jit, checkpoint=path), whole)
        assert min(kept, 1) <= evaluations() - (whole.nfev.sum() - kept) <= min(kept, PROBES)
        assert path.read_bytes() == data


def test_a_damaged_line_is_skipped(path):
    whole = solve()
    solve(checkpoint=path, callback=after(30))
    lines, kept = path.read_bytes().split(b"\n"), recorded(path)
    lines[5] = lines[5].replace(b'"f":[', b'"f":[-')
    path.write_bytes(b"\n".join(lines))
    with pytest.warns(UserWarning, match="1 damaged"):
        assert_same(solve(checkpoint=path), whole)
    assert evaluations() == whole.nfev.sum() - kept + 1 + PROBES


@contextmanager
def disk_of(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@both_drivers
def test_a_full_disk_is_reported_and_the_run_resumes(jit, path):
    whole = solve(jit)
    with pytest.raises(OSError, match="make room") as caught, disk_of(3000):
        solve(jit, checkpoint=path)
    assert caught.value.errno == errno.EFBIG and path.stat().st_size == 3000
    assert caught.value.irjax_result.nfev.sum() > recorded(path) > 0
    assert_same(solve(jit, checkpoint=path), whole)


def test_kill_at_random_moments_repeats_no_recorded_evaluation(path, tmp_path, capsys):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    whole, made = solve(), []
    needed = set(CALLS)
    for delay in np.random.default_rng(0).uniform(0.1, 0.3, 2):
        process = launch("solve_to_be_killed.py", path, **cache)
        try:
            made.append(process.stdout.readline())
            with pytest.raises(RuntimeError, match="in use by another run"):
                solve(checkpoint=path)
            time.sleep(delay)
        finally:
            process.kill()
        made += process.stdout.readlines()
        process.communicate()
    kept = recorded(path)
    assert 0 < kept < whole.nfev.sum()
    assert len(made) - 2 - PROBES <= kept  # Each kill cuts one call short.
    assert_same(solve(fun=solve_to_be_killed.simulator, checkpoint=path), whole)
    last = capsys.readouterr().out.splitlines()
    assert 0 < len(last) - (whole.nfev.sum() - kept) <= PROBES
    assert {tuple(map(float, line.split())) for line in made + last} == needed


@both_drivers
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"x0": X0 + 1}, "`x0`"),
        ({"x0": X0.astype(np.float32)}, "`dtype`"),
        ({"args": (CENTRE + 1e-12,)}, "`args`"),
        ({"levels": (1, 4, 32)}, "`levels`"),
        ({"bounds": irjax.Bounds(-5, 5)}, "`bounds`"),
        ({"fun": lambda x, level, centre: 1.001 * bowl(x, level, centre)}, "`fun` now gives"),
    ],
)
def test_the_file_of_another_problem_is_refused_and_untouched(jit, change, reason, path):
    solve(jit, checkpoint=path, callback=after(20))
    path.write_bytes(data := path.read_bytes()[:-3])
    with pytest.raises(ValueError, match=f"different problem: .*{reason}"):
        solve(jit, checkpoint=path, **change)
    assert path.read_bytes() == data


def test_a_changed_constant_of_a_simulator_is_noticed(path):
    def shifted(shift):
        calls = 0

        def fun(x, level, centre):
            nonlocal calls
            calls += 1
            return simulator(x, level, centre + shift)

        return fun

    solve(fun=(counting := shifted(0)), checkpoint=path)
    solve(fun=counting, checkpoint=path)
    assert evaluations() == PROBES  # A counter is no constant.
    with pytest.raises(ValueError, match="different problem"):
        solve(fun=shifted(1), checkpoint=path)


def test_edited_code_with_the_same_values_is_accepted(path):
    whole = solve(fun=bowl, checkpoint=path)
    assert_same(solve(checkpoint=path), whole)
    assert evaluations() == PROBES


def test_a_tighter_tolerance_goes_on(path):
    def quartic(x, level, centre):
        return simulator(x, level, centre) + bowl(x, level, centre) ** 2

    whole = solve(fun=quartic, method="model", tol=1e-5)
    solve(fun=quartic, method="model", checkpoint=path)
    assert_same(solve(fun=quartic, method="model", checkpoint=path, tol=1e-5), whole)
    assert evaluations() < whole.nfev.sum()


def test_a_tolerance_that_changes_the_path_goes_on_from_the_best_point(path):
    whole, rough = solve(tol=1e-5), solve(checkpoint=path)
    result = solve(checkpoint=path, tol=1e-5)
    assert result.success and result.fun < rough.fun
    np.testing.assert_allclose(result.x, CENTRE + 0.1 / 16, atol=5e-5)
    assert evaluations() - PROBES == result.nfev.sum() - rough.nfev.sum() < whole.nfev.sum() / 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x,y\n1,2\n", "not an irjax checkpoint"),
        (b'{"format":"irjax-checkpoint","version":2,"more":1}\n', "version 2.*Upgrade"),
        (b'{"format":"irjax-checkpoint","version":1,"pro\n', "first line .* is damaged"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_and_untouched(content, message, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        solve(checkpoint=path)
    assert path.read_bytes() == content


def test_a_noisy_simulator_replays_exactly(path):
    def noisy(seed):
        rng = np.random.default_rng(seed)
        return lambda x, level, centre: simulator(x, level, centre) + 1e-3 * rng.normal()

    first = solve(fun=noisy(0), checkpoint=path, callback=after(80))
    assert len(set(CALLS)) < len(CALLS)
    assert_same(solve(fun=noisy(1), checkpoint=path, callback=after(80)), first)
    assert len(CALLS) < 4 * PROBES  # Each probe also measures the noise.


@pytest.mark.parametrize("plain", [True, False])
def test_auxiliary_output_survives(plain, path):
    def with_aux(x, level, centre):
        aux = {"x": (x, level), 3: ["text", None]} if plain else {*x}
        return simulator(x, level, centre), aux

    whole = solve(fun=with_aux, has_aux=True, checkpoint=path)
    again = solve(fun=with_aux, has_aux=True, checkpoint=path)
    np.testing.assert_equal(again.aux, whole.aux)
    assert evaluations() == PROBES


def test_a_monte_carlo_solve_resumes_with_its_nested_samples(path):
    def sample(x, key):
        return ((x - jax.random.key_data(key) / 2.0**32) ** 2).sum()

    def run(key=0, **options):
        objective = irjax.MonteCarlo(sample, (8, 32), key=key)
        return irjax.minimize(objective, X0, method=Compass(), tol=1e-3, **options)

    whole = run(checkpoint=path.with_suffix(".whole"))
    run(checkpoint=path, callback=lambda result: result.nfev[-1] > 3)
    assert_same(run(checkpoint=path), whole)
    with mock.patch("irjax._compiled.objective.MOST_SAMPLED_VARIABLES", 0):  # No error bars.
        assert run().cost < whole.nfev @ np.array([0.25, 1]) + 0.25  # Some samples were reused.
    assert_same(run(checkpoint=path), whole)
    with pytest.raises(ValueError, match="differs in `fun`"):
        run(key=1, checkpoint=path)


def test_the_sample_of_version_1_still_resumes(path):
    lines = SAMPLE.read_bytes().splitlines(keepends=True)
    for line in lines:
        assert json.loads(line)["crc"] == f"{zlib.crc32(line[: line.rindex(b',')]):08x}"
    stored = json.loads(lines[-1])["results"]
    shutil.copy(SAMPLE, path)
    result = solve(checkpoint=path, max_cost=3)
    assert [result.x.tolist(), result.nfev.tolist()] == [*stored["x"], *stored["nfev"]]
    assert evaluations() <= PROBES

    path.write_bytes(b"".join(lines[:-1]))
    result = solve(checkpoint=path, max_cost=3)
    assert evaluations() < result.nfev.sum()
    assert result.fun == bowl(result.x, 16, CENTRE)


def test_misuse_is_named(path):
    with pytest.raises(TypeError, match="`checkpoint` must be the path"):
        solve(checkpoint=True)
    with pytest.raises(IsADirectoryError, match="Name a file"):
        solve(checkpoint=path.parent)
    with pytest.raises(TypeError, match="between requests"):
        jax.jit(lambda x0: solve(True, x0=x0, checkpoint=path))(X0)
