"""Each rule of the smooth methods on its own: a case that holds, and what undoes it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from irjax._status import Cause
from irjax.methods._smooth import (
    hessian_source,
    level_entry,
    line_search,
    noise,
    probe,
    rules,
    termination,
    weak_direction,
)
from irjax.methods._smooth.state import Phase
from tests.support.states import changed, check_rule, first_state


class Scene(NamedTuple):
    s: object  # The method's state.
    c: object  # Its context.


_FIRST = first_state()
SCENE = changed(
    Scene(_FIRST.method_state.own, _FIRST.context(np.True_)),
    {"c.value": 1, "s.progress.total_decrease": 1, "s.progress.drift": 0, "s.noise.initial": 0},
)
YES, NO, NOISE = np.True_, np.False_, np.float64(1e-8)


def check(rule, holds, *fails):
    def named(changes):
        return {k if k.startswith("c.") else f"s.{k}": v for k, v in changes.items()}

    check_rule(lambda scene: rule(*scene), SCENE, named(holds), *map(named, fails))


def test_is_step_short():
    check(
        lambda s, c: rules.is_step_short(s, c, NO),
        {"search.first_length": 9e-6, "search.curvature_error": 0.1},
        {"search.first_length": 2e-5},
        {"search.curvature_error": 0.6},
        {"search.decrease": 1e-3},
        {"progress.trust_radius": 1e-5},
    )


def test_is_step_short_foresees_the_next_step_with_trusted_curvature():
    holds = {"search.first_length": 1e-4, "search.curvature_error": 0.01, "search.tries": 1}
    holds |= {"search.decrease": 1e-8, "progress.last_length": 1e-2}
    fails = {"progress.last_length": 1e-3}, {"search.tries": 2}
    check(
        lambda s, c: rules.is_step_short(s, c, YES) & ~rules.is_step_short(s, c, NO), holds, *fails
    )


def test_is_hidden():
    check(
        lambda s, c: rules.is_hidden(s, NOISE, NO),
        {"search.first_linear": 2e-7, "stencil.last_round": 1},
        {"search.first_linear": 1e-6},
        {"stencil.last_round": 0},
        {"search.decrease": 2e-8},
    )


def test_is_hidden_foresees_the_next_decrease_with_trusted_curvature():
    holds = {"search.first_linear": 2e-6, "search.decrease": 1e-6, "search.tries": 1}
    holds |= {"search.curvature_error": 0.1, "progress.last_length": 1}
    check(
        lambda s, c: rules.is_hidden(s, NOISE, YES) & ~rules.is_hidden(s, NOISE, NO),
        holds | {"progress.last_decrease": 1e-4},
        {"progress.last_decrease": 1e-5},
        {"progress.last_length": 0},
        {"search.curvature_error": 0.3},
    )


def test_is_negligible():
    check(
        lambda s, c: rules.is_negligible(s, s.progress, c),
        {"search.backtracked": True, "search.trial.linear": 1e-10},
        {"search.backtracked": False},
        {"c.value": 1e-3},
        {"progress.total_decrease": 1e-3},
    )


def test_is_fresh():
    def fresh(s, c):
        return weak_direction.is_fresh(s.curvature.evidence, s, c)

    check(fresh, {"progress.drift": 1e-5}, {"progress.drift": 0.01})
    planned = {"curvature.evidence.borne_out": True, "progress.drift": 0.01}
    check(fresh, planned, {"progress.drift": 0.1})


def test_is_little_at_stake():
    def little(s, c):
        return weak_direction.is_little_at_stake(5.0, s, c)

    check(little, {}, {"c.value": 0.1}, {"progress.total_decrease": 0.1})


def test_is_unturned():
    check(
        lambda s, c: weak_direction.is_unturned(s.curvature.evidence, 1e4, s),
        {"curvature.evidence.borne_out": True, "search.curvature_error": 0.1},
        {"curvature.evidence.borne_out": False},
        {"search.curvature_error": 0.9},
        {"progress.drift": 0.02},
    )


def test_is_held():
    def held(s, c):
        return weak_direction.is_held(np.eye(2), s, c, NOISE)[0]

    pressed = {"c.lower": [1, 0], "gradient": [1, 1]}
    check(held, pressed, {"gradient": [-1, 1]}, {"gradient": [1e-5, 1]}, {"c.lower": [0, 0]})
    check(held, {"c.lower": [1, 0], "c.upper": [1, 2]}, {"c.upper": [2, 2]})


def test_is_crawling():
    def crawling(s, c):
        return rules.is_crawling(s, s.progress, c)

    holds = {"search.decrease": 1e-9, "search.backtracked": True, "search.first_length": 1}
    check(crawling, holds, {"progress.last_length": 0.1}, {"search.backtracked": False})
    holds |= {"progress.last_length": 0.1, "noise.rough": True}
    check(crawling, holds, {"search.decrease": 1e-3}, {"search.decrease": 0})


def test_is_noise_stale():
    def stale(s, c):
        return rules.is_noise_stale(s.noise, NOISE, c.value)

    fails = {"noise.up_to_date": True}, {"noise.estimate": 1e-9}, {"c.value": 1e7}
    check(stale, {"noise.estimate": 1e-8}, *fails)


def test_is_noise_audible():
    check(
        lambda s, c: level_entry.is_noise_audible(s.noise, s.progress, c),
        {"noise.estimate": 1e-8, "progress.level_decrease": 1e-5},
        {"progress.level_decrease": 1e-3},
        {"c.tol": 1e-2},
        {"noise.estimate": 0, "progress.level_decrease": 0},
    )


def test_more_is_ignored_of_a_rough_objective_and_nothing_without_a_tolerance():
    check(
        lambda s, c: noise.ignored_change(s, c) > 1e-9,
        {"noise.rough": True},
        {"noise.rough": False},
        {"c.tol": 0},
        {"c.value": 1e-3},
        {"progress.total_decrease": 1e-3},
    )


def test_likely_cause():
    check(
        lambda s, c: termination.likely_cause(s, c) == Cause.NOISE,
        {"complete": True, "noise.estimate": 1e-3, "noise.initial": 1e-3},
        {"search.first_linear": 100},
        {"noise.initial": 0},
        {"complete": False},
    )


def test_is_curvature_near():
    check(lambda s, c: rules.is_curvature_near(s), {"progress.drift": 0.1}, {"progress.drift": 1})


def test_is_bias_corrected():
    check(lambda s, c: rules.is_bias_corrected(c, YES), {}, {"c.tol": 1e-17})
    constrained = dataclasses.replace(SCENE.c, constraints=lambda x: (x, x))
    assert not rules.is_bias_corrected(constrained, YES) | rules.is_bias_corrected(SCENE.c, NO)


def test_is_exact():
    holds = {"search.first_length": 1e-3, "stencil.last_round": 1}
    check(lambda s, c: rules.is_exact(s, c, NO), holds, {"stencil.last_round": 0})


def test_is_harmless():
    def harmless(s, c):
        return rules.is_harmless(s, c, s.noise.estimate)

    # Slight noise that was there from the start; without that, a steep gradient means a kink.
    holds = {"noise.estimate": 1e-8, "noise.initial": 1e-8, "gradient": [1, 1]}
    check(harmless, holds | {"search.first_length": 1}, {"noise.initial": 0}, {"noise.estimate": 1})
    cornered = {"noise.estimate": 1e-4, "gradient": [1, 1], "c.lower": [1, 1]}
    check(harmless, cornered, {"c.lower": [1, 0]}, {"noise.estimate": 0.1})


def test_is_noise_to_blame():
    check(
        lambda s, c: rules.is_noise_to_blame(s, s.progress, YES),
        {"search.first_linear": 1e-7},
        {"search.first_linear": 1e-3},
        {"rechecks": 1},
        {"progress.drift": 1},
    )


def test_has_looked_closer():
    holds = {"stencil.last_round": 1, "progress.level_decrease": 1}
    fails = {"stencil.last_round": 0}, {"progress.level_decrease": 0}
    check(lambda s, c: rules.has_looked_closer(s), holds, *fails)


def test_is_safe_to_leave():
    holds = {"search.first_length": 0.1, "search.decrease": 1e-3, "c.discrepancy": 1, "c.level": 1}
    fails = {"c.level": 0}, {"search.first_length": 1}, {"c.discrepancy": 1e-3}
    check(rules.is_safe_to_leave, holds, *fails)


def test_needs_new_direction():
    def needed(s, c):
        return line_search.needs_new_direction(s.search)

    check(needed, {}, {"search.tries": 1})
    cut = {"search.first.linear": 2, "search.first.quadratic": 1, "search.step_scale": 2}
    fails = {"search.first.quadratic": 2}, {"search.step_scale": 0.5}
    check(needed, cut | {"search.tries": 1}, *fails)


def test_is_level_spent():
    check(
        lambda s, c: rules.is_level_spent(s, c, YES),
        {"search.decrease": 1, "search.tries": 1, "search.curvature_error": 0.05},
        {"search.curvature_error": 0.3},
        {"search.first_length": 1},
        {"search.tries": 2},
    )


def test_is_sufficient():
    check(
        lambda s, c: line_search.is_sufficient(s.search, 0.1),
        {"search.trial.linear": 1},
        {"search.trial.linear": 1e4},
        {"search.decrease": 0.2},
    )


def test_is_worth_refining():
    # A decrease of 1 where the gradient promised 1 shows no curvature; of 2, an exact Newton step.
    check(
        lambda s, c: line_search.is_worth_refining(s.search, c.value, s.noise.estimate),
        {"search.trial.linear": 1},
        {"search.trial.linear": 2},
        {"search.backtracked": True},
        {"search.tries": 3},
        {"noise.estimate": 0.1},
    )


def test_is_uphill():
    check(
        lambda s, c: line_search.is_uphill(s.search, -0.5),
        {"search.trial.linear": 1, "search.last_ratio": -0.52, "search.tries": 2},
        {"search.last_ratio": -5},
        {"search.tries": 1},
    )


def test_is_kinked():
    assert noise.is_kinked(0.5, 1.0, NOISE, NO) and not noise.is_kinked(0.1, 1.0, NOISE, NO)
    assert noise.is_kinked(0.1, 1.0, NOISE, YES) and not noise.is_kinked(0.5, 1.0, 0.1, NO)


def test_is_worth_seeking_kinks():
    def worth(s, c):
        return noise.is_worth_seeking_kinks(s.noise, c)

    check(worth, {}, {"c.level": 1})
    check(worth, {"noise.rough": True, "c.level": 1}, {"c.level": 2}, {"noise.straight": True})


def test_a_probe_is_too_short_or_lost():
    assert probe.is_too_short(np.array([0, 0, 1, 1, 2, 3.0]))
    assert not probe.is_too_short(np.array([0, 1, 1, 2, 3, 4.0]))
    assert probe.is_lost(np.array([1, 2, *[np.inf] * 4]))
    assert not probe.is_lost(np.array([1, 2, 3, *[np.inf] * 3]))


def test_is_geometric():
    old = np.array([4.0, 2.0])
    news = old / 4, old, -old / 4, np.array([1.0, -0.5])
    assert [level_entry.is_geometric(new, old) for new in news] == [True, False, False, False]


def test_is_too_noisy_for_gradients():
    holds = {"has_curvature": True, "noise.estimate": 0.01, "c.allowance": 0.2}
    rule = level_entry.is_too_noisy_for_gradients
    check(rule, holds, {"c.allowance": 1}, {"noise.estimate": 1e-9}, {"has_curvature": False})
    check(rule, {"phase": Phase.COMPASS, "c.allowance": 0.2}, {"phase": Phase.PLAN})


def test_is_trusted():
    check(
        lambda s, c: hessian_source.is_trusted(s.curvature.source, s),
        {"curvature.source.level": 0},
        {"curvature.source.lowest": 1},
        {"progress.drift": 2},
    )


def test_is_hessian_needed():
    fails = {"remeasure": False}, {"has_curvature": False}, {"gradient": np.zeros(21)}
    check(lambda s, c: hessian_source.is_hessian_needed(s), {"has_curvature": True}, *fails)


def test_is_worth_replacing():
    def replaced(s, c):
        return hessian_source.is_worth_replacing(s.curvature.source, np.int32(1), s, c)

    serving = {"curvature.source.level": 0, "progress.level_decrease": 1, "c.level": 2}
    serving |= {"search.curvature_error": 0.1}
    check(
        replaced, serving | {"search.curvature_error": 0.5}, serving, {"curvature.source.level": 1}
    )
    stale = serving | {"progress.drift": 1, "c.level": 1}
    check(replaced, stale, {"progress.drift": 0}, {"c.level": 2})


def test_has_misled():
    holds, fails = {"search.curvature_error": 0.9}, {"search.curvature_error": 0.3}
    check(lambda s, c: hessian_source.has_misled(s), holds, fails)


def test_affordable_level():
    def level(s, c, confirming=NO):
        return hessian_source.affordable_level(s.curvature.source, c, confirming)

    # A Hessian of two variables costs two gradients, so a fifth of one at the next level up.
    check(
        lambda s, c: level(s, c) == 1,
        {"c.level": 2, "curvature.source.level": 0},
        {"curvature.source.lowest": 2},
        {"curvature.source.gradients": 3},
        {"c.prices": [0.01, 0.5, 1]},
    )
    dear = {"c.level": 2, "c.prices": [0.01, 0.5, 1]}
    check(lambda s, c: level(s, c) == 1, dear, {"curvature.source.level": 0})
    check(lambda s, c: level(s, c, YES) > level(s, c), dear | {"curvature.source.level": 0})


def test_is_hessian_owed():
    def owed(s, c):
        return hessian_source.is_hessian_owed(s.curvature.source, s, c)

    holds = {"c.level": 1, "curvature.source.level": 0}
    check(owed, holds, {"curvature.source.level": 1}, {"c.level": 2}, {"noise.rough": True})
    check(owed, {"curvature.source.level": 0, "progress.drift": 0.1}, {"progress.drift": 0.01})


def test_is_confirming():
    check(
        lambda s, c: hessian_source.is_confirming(s.curvature.source, s, c),
        {"c.level": 2, "curvature.source.level": 0, "has_curvature": True, "progress.drift": 0.1},
        {"remeasure": False},
        {"rechecks": 1},
        {"c.level": 1},
        {"progress.drift": 1e-4},
        {"curvature.source.level": 2},
    )


def test_needs_central_differences():
    def central(s, c):
        return [rules.needs_central_differences(s, NOISE, trusted) for trusted in (NO, YES)]

    holds = {"remeasure": False, "progress.last_decrease": 1e-7}
    fails = {"progress.last_decrease": 1e-6}, {"remeasure": True}
    check(lambda s, c: central(s, c) == [True, False], holds, *fails)


def test_is_secant_telling():
    check(
        lambda s, c: rules.is_secant_telling(s),
        {"has_secant": True, "progress.last_decrease": 1},
        {"has_secant": False},
        {"stencil.noise": 0.5},
        {"stencil.last_round": 2},
    )


def test_is_curvature_renewed():
    fails = {"has_curvature": False}, {"remeasure": False}
    check(lambda s, c: rules.is_curvature_renewed(s), {"has_curvature": True}, *fails)
    check(lambda s, c: rules.is_curvature_renewed(s), {"gradient": [0]}, {"gradient": [0, 0]})
