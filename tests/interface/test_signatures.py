"""The public calls share one declaration of their arguments."""

import inspect

import pytest

import irjax


def defaults(call):
    return {name: p.default for name, p in inspect.signature(call).parameters.items()}


def test_study_and_init_take_the_arguments_of_minimize():
    plain = defaults(irjax.minimize)
    assert list(plain)[:2] == list(defaults(irjax.study))[:2] == ["fun", "x0"]
    assert defaults(irjax.solver.init).items() < (plain | {"jac": False, "residuals": None}).items()
    # In a study, it is the lanes that keep the workers busy.
    assert (plain | {"history": 0}).items() < (defaults(irjax.study) | {"workers": None}).items()
    assert [
        name
        for name in plain
        if f"\n{name}: " not in inspect.getdoc(irjax.minimize).replace("\n    ", "\n")
    ] == []


def test_arguments_that_do_not_fit_are_refused_with_the_cure():
    with pytest.raises(TypeError, match="no argument 'level'. Did you mean `levels`"):
        irjax.minimize(abs, 1.0, level=(1, 2))
    with pytest.raises(TypeError, match="`init` has no argument 'jit'. It takes x0, levels"):
        irjax.solver.init(1.0, jit=False)
    with pytest.raises(TypeError, match="after `x0` by name"):
        irjax.minimize(abs, 1.0, (1, 2))
    with pytest.raises(TypeError, match="missing a required argument: 'x0'"):
        irjax.study(fun=abs)
