"""An instance of each public class that users make, as the releases in data/ pickled them."""

import jax
import numpy as np
import optax

import irjax
from irjax import methods
from tests.support.stored_problems import CENTRES, LEVELS


def in_disc(x):
    return (x**2).sum() - 1


def surrogate(x, centre):
    return ((x - centre) ** 2).sum()


def sample(x, key):
    return (x - jax.random.normal(key)) ** 2


def loss(weight, batch):
    return ((weight - batch) ** 2).mean()


def optimizer(rate):
    return optax.sgd(rate)


def objects():
    made = {
        "Bounds": irjax.Bounds([0.1, 1.0], [2.0, np.inf], log=[True, False]),
        "Constraints": irjax.Constraints(ineq=in_disc),
        "Each of arrays": irjax.Each(CENTRES),
        "Each of a list": irjax.Each(CENTRES.tolist()),
        "Each of choices": irjax.Each(["model", "simplex-gradient"]),
        "Levels": irjax.Levels(["coarse", "fine"], cost=[1, 8], error=[0.1, 0]),
        "MonteCarlo": irjax.MonteCarlo(sample, LEVELS, key=3, stop_at_sampling_error=True),
        "Training": irjax.Training(
            loss, np.arange(8.0), optimizer, (2, 4), params=0.0, key=3, batch_size=4
        ),
        "Status": irjax.Status.STALLED,
        "Model": methods.Model(surrogate),
        "SimplexGradient": methods.SimplexGradient(),
        "DenseDirections": methods.DenseDirections(0.5),
        "Quasisecant": methods.Quasisecant(0.5),
        "GradientSampling": methods.GradientSampling(0.5, samples=7),
        "Request": methods.Request(1.5, True, 2),
        "Step": methods.Step(1.5, 2.5, methods.Verdict.CONVERGED),
        "Verdict": methods.Verdict.STALLED,
    }
    if hasattr(irjax, "tune"):
        made["Real"] = irjax.Real(1e-4, 1, log=True)
        made["Integer"] = irjax.Integer(1, 20)
        made["Choice"] = irjax.Choice(["sgd", "adam"])
    return made
