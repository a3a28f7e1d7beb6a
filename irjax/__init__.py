"""Derivative-free minimisation in JAX that spends precision only where it pays."""

import importlib as _importlib
import typing as _typing

from irjax import methods
from irjax._constrained import Constrained
from irjax._inputs.bounds import Bounds
from irjax._inputs.constraints import Constraints
from irjax._inputs.each import Each
from irjax._least_squares import least_squares
from irjax._levels import Levels
from irjax._minimize import minimize
from irjax._moved.modules import register_old_modules as _register_old_modules
from irjax._result import Result
from irjax._search.space.variables import Choice, Integer, Real
from irjax._status import Status

__all__ = [
    "Bounds",
    "Choice",
    "Constrained",
    "Constraints",
    "Each",
    "Integer",
    "Levels",
    "MonteCarlo",
    "Real",
    "Result",
    "Status",
    "Training",
    "audit",
    "compare_levels",
    "least_squares",
    "methods",
    "minimize",
    "plot",
    "scipy_method",
    "solver",
    "study",
    "tune",
]

# What a plain solve does not need is imported when it is first used.
_MODULES = {
    "MonteCarlo": "_objectives.monte_carlo",
    "Training": "_objectives.training",
    "audit": "_inspect.audit",
    "compare_levels": "_inspect.compare",
    "plot": "_inspect.plot",
    "scipy_method": "_scipy.method",
    "solver": "solver",
    "study": "_study",
    "tune": "_tune",
}

if _typing.TYPE_CHECKING:
    from irjax import solver
    from irjax._inspect.audit import audit
    from irjax._inspect.compare import compare_levels
    from irjax._inspect.plot import plot
    from irjax._objectives.monte_carlo import MonteCarlo
    from irjax._objectives.training import Training
    from irjax._scipy.method import scipy_method
    from irjax._study import study
    from irjax._tune import tune
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'irjax' has no attribute {name!r}")
        module = _importlib.import_module(f"irjax.{_MODULES[name]}")
        globals()[name] = module if name == _MODULES[name] else getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


_register_old_modules()
