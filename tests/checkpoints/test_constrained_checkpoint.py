"""A checkpoint holds the limits, replays them, and notices when one has changed."""

import jax
import numpy as np
import pytest

import irjax
from irjax import Constrained, Each
from tests.support.checkpoint_files import evaluations, records
from tests.support.simulated_limits import (
    LEVELS,
    TARGET,
    X0,
    Counted,
    assert_solved,
    limits,
    on_levels,
)

PROBES = 3


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def solve(fun, path, **options):
    return irjax.minimize(fun, X0, levels=LEVELS, checkpoint=path, **{"jit": False, **options})


def assert_same(result, expected):
    jax.tree.map(np.testing.assert_array_equal, result, expected)


@pytest.mark.parametrize("constraints", [None, irjax.Constraints(ineq=lambda x: x[0] - 9)])
def test_a_finished_run_reopens_with_nothing_but_the_probes(path, constraints):
    def fun(x, level):
        return on_levels(x, level), x[0]

    first = solve(Counted(fun), path, constraints=constraints, has_aux=True)
    counted, size = Counted(fun), path.stat().st_size
    again = solve(counted, path, constraints=constraints, has_aux=True)
    assert_solved(again)
    assert_same(again, first)
    assert len(counted.calls) <= PROBES + 1 and path.stat().st_size == size
    assert records(path, "limits") == [{"ineq": 2, "eq": 1}]


@pytest.mark.parametrize("stop", [3, 8, 21])
def test_an_interrupted_run_loses_nothing_not_even_its_early_failures(path, stop):
    def fun(x, level):
        if len(counted.calls) == stop + 1 and first:
            raise KeyboardInterrupt
        return np.nan if x[0] >= 3 else on_levels(x, level)

    first, counted = True, Counted(fun)
    with pytest.raises(KeyboardInterrupt):
        solve(counted, path)
    assert len(evaluations(path)) == stop
    first, counted = False, Counted(fun)
    resumed, made = solve(counted, path), len(counted.calls)
    assert_solved(resumed)
    assert_same(resumed, solve(counted, None))
    assert len(evaluations(path)) == resumed.nfev.sum() >= stop + made - PROBES


def test_a_compiled_fit_resumes_and_either_driver_reads_its_file(path):
    def residuals(x, level):
        return Constrained(x - TARGET, **limits(x, 2 + 1 / level - 1 / LEVELS[-1]))

    options = {"levels": LEVELS, "checkpoint": path}
    irjax.least_squares(residuals, X0, callback=lambda r: r.nfev.sum() > 8, **options)
    resumed = irjax.least_squares(residuals, X0, **options)
    assert_solved(resumed)
    assert_same(resumed, irjax.least_squares(residuals, X0, levels=LEVELS))
    counted = Counted(residuals)
    plain = irjax.least_squares(counted, X0, jit=False, **options)
    assert_solved(plain)
    np.testing.assert_allclose(plain.residuals, resumed.residuals, atol=1e-12)


def with_other(**parts):
    def fun(x, level):
        before = on_levels(x, level)
        changed = {name: part(x) for name, part in parts.items()}
        return Constrained(**vars(before) | changed)

    return fun


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda x, level: on_levels(x, level, 2.01), r"for `ineq.load\[0\]` where it gave"),
        (with_other(eq=lambda x: x[2] - 0.26), "for `eq` where it gave"),
        (with_other(eq=lambda x: [x[2] - 0.25, 0]), "2 in `eq` where it gave 2 limits.* 1 in"),
        (lambda x, level: on_levels(x, level).value, "gives no limits where"),
    ],
)
def test_a_changed_limit_is_another_problem(path, other, words, jit):
    solve(on_levels, path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"different problem.*{words}"):
        solve(other, path, jit=jit)
    assert path.read_bytes() == before


def test_a_first_limit_is_another_problem(path):
    solve(lambda x, level: on_levels(x, level).value, path)
    with pytest.raises(ValueError, match="different problem.*where it gave no limits"):
        solve(on_levels, path)


def test_a_file_of_failures_alone_binds_no_limits(path):
    solve(lambda x, level: Constrained(x[0] * np.nan, x), path, jit=True)
    for _ in range(2):
        assert solve(lambda x, level: x @ x, path).success


def test_a_run_that_leaves_the_record_restarts_from_a_feasible_point(path):
    first = solve(on_levels, path)
    counted = Counted(on_levels)
    irjax.minimize(
        counted,
        X0,
        levels=LEVELS,
        checkpoint=path,
        jit=False,
        trial_level=lambda c: c.restored_level,
    )
    (restart,) = records(path, "restart")
    np.testing.assert_allclose(restart["x"], first.x, atol=0.05)


def test_a_run_with_no_budget_left_gives_the_best_feasible_point_on_file(path):
    def fun(x):
        return Constrained(np.sum((x - TARGET) ** 2), x @ x - 1)

    options = {"checkpoint": path, "jit": False}
    first = irjax.minimize(fun, X0, **options)
    short = irjax.minimize(fun, X0, max_cost=2, **options)
    assert short.status == irjax.Status.MAX_COST and short.constraints.ineq <= 0
    assert short.fun == fun(short.x).value == pytest.approx(first.fun, abs=1e-2)


def test_a_study_resumes_lane_by_lane(path):
    options = {"levels": LEVELS, "args": Each([1.0, 2.0, np.nan]), "jit": False}
    irjax.study(on_levels, X0, checkpoint=path, callback=lambda r: r.nfev.sum() > 30, **options)
    expected = irjax.study(on_levels, X0, **options)
    for _ in range(2):
        assert_same(irjax.study(on_levels, X0, checkpoint=path, **options), expected)
    assert expected.success.tolist() == [True, True, False]
