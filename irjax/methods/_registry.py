"""The names by which `method=` knows the built-in methods."""

from typing import Any

from irjax._outputs import Outputs
from irjax.methods._protocol import Method
from irjax.methods._with_rows import GaussNewton, QuasiNewton, WithLimits
from irjax.methods.dense_directions import DenseDirections
from irjax.methods.gradient_sampling import GradientSampling
from irjax.methods.model import Model
from irjax.methods.quasisecant import Quasisecant
from irjax.methods.regression import Regression
from irjax.methods.simplex_gradient import SimplexGradient

_BY_NAME: dict[str, type[Method]] = {
    "model": Model,
    "simplex-gradient": SimplexGradient,
    "dense-directions": DenseDirections,
    "quasisecant": Quasisecant,
    "gradient-sampling": GradientSampling,
    "regression": Regression,
}
# The methods of SciPy's `least_squares`, which are all Gauss and Newton's.
_SCIPYS_FITS = "trf", "dogbox", "lm"


def is_built_in(method: Method) -> bool:
    """Whether `method` is ours, and not a subclass that may add code of its own."""
    return type(method) in (*_BY_NAME.values(), GaussNewton, QuasiNewton, WithLimits)


def named_method(method: Any, fits: bool) -> Any:
    """The method that a name or a class stands for. Anything else is returned as it is."""
    if isinstance(method, str):
        name = method.strip().lower().replace("_", "-").replace(" ", "-")
        method = Model if fits and name in _SCIPYS_FITS else _BY_NAME.get(name, method)
    return method() if any(method is kind for kind in _BY_NAME.values()) else method


def read_method(method: Any, constrained: bool, fits: bool) -> Method:
    method = named_method(method, fits)
    if not isinstance(method, Method):
        raise ValueError(
            f"`method={method!r}` is not known. Choose from {', '.join(map(repr, _BY_NAME))}, "
            "or pass an instance of `irjax.methods.Method`."
        )
    try:
        hash(method)
    except TypeError:
        raise TypeError(
            "`method` must be hashable. Declare its class with `@dataclass(frozen=True)`."
        ) from None
    if constrained and not method.takes_constraints:
        able = " or ".join(repr(name) for name, kind in _BY_NAME.items() if kind.takes_constraints)
        raise ValueError(
            f"{type(method).__name__} takes bounds but not `constraints`. Use method={able}."
        )
    return method


def for_outputs(method: Method, outputs: Outputs, constrained: bool) -> Method:
    """The smooth methods give way to one that uses residuals or gradients, where there are any."""
    if not outputs.has_rows or method not in (Model(), SimplexGradient()):
        return method
    assert isinstance(method, Model | SimplexGradient)
    return GaussNewton(outputs) if outputs.fits else QuasiNewton(outputs, method, constrained)


def check_takes_limits(method: Method) -> None:
    method = method.fallback if isinstance(method, QuasiNewton) else method
    if method in (Model(), SimplexGradient()) or isinstance(method, GaussNewton | WithLimits):
        return
    name = "a `surrogate`" if type(method) is Model else type(method).__name__
    raise ValueError(
        f"`fun` returns a `Constrained`, whose limits {name} cannot take. Leave `method` out, "
        "and with `x_error` give at least two `levels`."
    )
