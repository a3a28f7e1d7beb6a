"""Derivative-free minimisation in JAX that spends precision only where it pays."""

from irjax import _moved, methods, solver
from irjax._constrained import Constrained
from irjax._inputs.bounds import Bounds
from irjax._inputs.constraints import Constraints
from irjax._inputs.each import Each
from irjax._inputs.variables import Choice, Integer, Real
from irjax._inspect.audit import audit
from irjax._inspect.compare import compare_levels
from irjax._inspect.plot import plot
from irjax._least_squares import least_squares
from irjax._levels import Levels
from irjax._minimize import minimize
from irjax._objectives.monte_carlo import MonteCarlo
from irjax._objectives.training import Training
from irjax._result import Result
from irjax._scipy.method import scipy_method
from irjax._status import Status
from irjax._study import study
from irjax._tune import tune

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

_moved.register_old_modules()
