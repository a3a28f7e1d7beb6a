"""Designs whose limits come out of the simulation, each limit in its natural unit."""

from benchmarks.problems.designs import control, heat, risk, structures

TUNING = (
    structures.girder,
    structures.bracket,
    control.orbit,
    control.gantry,
    control.reactor,
    control.suspension,
    risk.depots,
    risk.pension,
    risk.truss,
    heat.fin,
)
# Not to be looked at while the solver's defaults are chosen.
HELD_OUT = structures.mast, risk.reservoirs, heat.furnace
