"""The arguments of the public calls, each declared once. `minimize` documents them."""

import difflib
import functools
import inspect
import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import Any, ParamSpec, TypeVar

from jax.sharding import Mesh

from irjax._warning import quiet_arithmetic

P = ParamSpec("P")
A = TypeVar("A")
R = TypeVar("R")

# What SciPy and Optuna call our arguments. Their spelling is no guide to these.
_SYNONYMS = {
    "loss_scale": ("f_scale",),
    "scale": ("x_scale",),
    "max_cost": ("max_nfev", "maxfev", "maxfun", "maxiter", "max_iter", "n_trials"),
    "max_time": ("timeout",),
    "tol": ("xtol", "ftol", "gtol", "xatol", "fatol"),
    "workers": ("n_jobs",),
    "executor": ("workers", "n_jobs"),
    "progress": ("verbose", "disp", "show_progress_bar"),
    "key": ("seed", "rng", "random_state"),
    "x0": ("p0",),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class SolverOptions:
    """What is solved, and by which method. In a study, most may differ between lanes."""

    levels: Any = None
    bounds: Any = None
    constraints: Any = None
    method: Any = "model"
    max_cost: Any = None
    tol: Any = None
    key: Any = None
    scale: Any = None
    alpha: Any = None
    trial_level: Callable[[Any], Any] | None = None
    history: int = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class RunOptions:
    """How the objective is called, and how the run is watched."""

    jit: bool = True
    has_aux: bool = False
    batch_size: int | None = None
    executor: Executor | None = None
    on_error: str = "raise"
    max_time: float | None = None
    progress: bool = False
    callback: Callable[[Any], Any] | None = None
    checkpoint: str | os.PathLike[str] | None = None


@dataclass(frozen=True, eq=False)
class InitArguments(SolverOptions):
    x0: Any
    _: KW_ONLY
    jac: bool = False
    residuals: int | None = None


@dataclass(frozen=True, eq=False)
class MinimizeArguments(RunOptions, SolverOptions):
    fun: Any
    x0: Any
    _: KW_ONLY
    args: Any = ()
    jac: Any = None
    gradient_cost: float | None = 3
    x_error: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class SolveArguments(MinimizeArguments):
    """One solve. In a study, it is the lanes that keep the workers busy."""

    workers: int | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquaresArguments(SolveArguments):
    gradient_cost: float | None = None
    loss: str = "linear"
    loss_scale: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyArguments(MinimizeArguments):
    history: int = 0
    loss: str | None = None
    loss_scale: float = 1.0
    starts: int | None = None
    retire: bool = False
    mesh: Mesh | None = None
    block_size: int | None = None


@dataclass(frozen=True, eq=False)
class TuneArguments(RunOptions):
    fun: Any
    space: Any
    _: KW_ONLY
    max_cost: float
    levels: Any = None
    x0: Any = None
    known: Any = None
    args: Any = ()
    key: Any = None
    workers: int | None = None
    mesh: Mesh | None = None
    block_size: int | None = None


def takes(arguments: Callable[P, A]) -> Callable[[Callable[[A], R]], Callable[P, R]]:
    """Make a public call, whose signature is that of `arguments`, of a function of an instance."""

    def decorate(function: Callable[[A], R]) -> Callable[P, R]:
        returned = inspect.signature(function).return_annotation
        # Readers look first for what is solved, and only then for how it is run.
        parameters = inspect.signature(arguments).parameters.values()
        ordered = sorted(parameters, key=lambda p: p.name in RunOptions.__annotations__)
        signature = inspect.Signature(ordered, return_annotation=returned)
        # `wraps` passes it on. Tools that unwrap the call, as MkDocs does, then find it too.
        function.__signature__ = signature  # type: ignore[attr-defined]

        @functools.wraps(function)
        def call(*given: P.args, **named: P.kwargs) -> R:
            _check(function.__name__, signature, given, named)
            with quiet_arithmetic():
                return function(arguments(*given, **named))

        return call

    return decorate


def _check(name: str, signature: inspect.Signature, given: Any, named: dict[str, Any]) -> None:
    for unknown in sorted(named.keys() - signature.parameters.keys()):
        close = [ours for ours in signature.parameters if unknown in _SYNONYMS.get(ours, ())]
        close = close or difflib.get_close_matches(unknown, signature.parameters, 1)
        known = ", ".join(signature.parameters)
        cure = f"Did you mean `{close[0]}`?" if close else f"It takes {known}."
        raise TypeError(f"`{name}` has no argument {unknown!r}. {cure}")
    try:
        signature.bind(*given, **named)
    except TypeError as error:
        last = [p.name for p in signature.parameters.values() if p.kind != p.KEYWORD_ONLY][-1]
        raise TypeError(f"`{name}`: {error}. Pass every argument after `{last}` by name.") from None
