"""Problems whose precision is real. Each is built from a random generator, in float64."""

from benchmarks.problems import dynamics, fields, samples, simulation, valleys

TUNING = (
    samples.logistic,
    samples.portfolio,
    samples.dose_response,
    samples.quantile,
    simulation.mixed_logit,
    simulation.stochastic_volatility,
    dynamics.predator_prey,
    dynamics.neuron,
    dynamics.van_der_pol,
    dynamics.absorber,
    dynamics.throw,
    fields.transport,
    fields.equilibrium,
    valleys.rosenbrock,
    valleys.banana,
    valleys.decays,
    valleys.kinetics,
)
# Not to be looked at while the solver's defaults are chosen.
HELD_OUT = (
    samples.poisson,
    samples.hinge,
    samples.unshuffled,
    simulation.random_effects,
    simulation.local_volatility,
    dynamics.crane,
    fields.aquifer,
    valleys.epidemic,
    valleys.enzyme,
)
