"""The optimization phases, and the protocol for writing another."""

from irjax.methods._protocol import Context, Method, Request, Step, Verdict
from irjax.methods.dense_directions import DenseDirections
from irjax.methods.gradient_sampling import GradientSampling
from irjax.methods.model import Model
from irjax.methods.quasisecant import Quasisecant
from irjax.methods.regression import Regression
from irjax.methods.simplex_gradient import SimplexGradient

__all__ = [
    "Context",
    "DenseDirections",
    "GradientSampling",
    "Method",
    "Model",
    "Quasisecant",
    "Regression",
    "Request",
    "SimplexGradient",
    "Step",
    "Verdict",
]
