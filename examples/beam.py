"""The lightest timber beam over two spans, within limits on its stress and its sag.

One analysis gives the mass and every limit. Its level is the number of elements. Units are SI.
"""

import jax.numpy as jnp
import numpy as np

import irjax

LENGTH, PIER, WIDTH = 18.0, 12.0, 0.2
MODULUS, DENSITY, LOAD = 11e9, 480.0, 10e3
STRESS, SAG, DEPTHS = 12e6, 0.04, (0.25, 1.2)
ELEMENTS = 12, 48, 192, 768
KNOTS, STATIONS = np.linspace(0, LENGTH, 10), np.linspace(0, LENGTH, 37)[1:-1]
START = np.full(len(KNOTS), 0.5)


def analyse(depths, elements, at=STATIONS):
    """The mass, and the bending stress and the sag at some places, by the force method."""
    step = LENGTH / elements
    centres = step * (jnp.arange(elements) + 0.5)
    depth = jnp.interp(centres, KNOTS, depths)
    loads = step * (LOAD + 9.81 * DENSITY * WIDTH * depth)
    flexibility = step / (MODULUS * WIDTH * depth**3 / 12)

    def influence(places, source):
        """Without the pier, the moment at each place from a unit load at each source."""
        places = jnp.asarray(places)[:, None]
        return jnp.minimum(places, source) * (1 - jnp.maximum(places, source) / LENGTH)

    free, lifted = influence(centres, centres) @ loads, influence(centres, PIER)[:, 0]
    # The pier pushes just so hard that the beam does not move there.
    reaction = (flexibility * lifted) @ free / (flexibility @ lifted**2)
    moment = influence(at, centres) @ loads - reaction * influence(at, PIER)[:, 0]
    stress = 6 * moment / (WIDTH * jnp.interp(at, KNOTS, depths) ** 2)
    sag = influence(at, centres) @ (flexibility * (free - reaction * lifted))
    return DENSITY * WIDTH * step * jnp.sum(depth), stress, sag


def design(depths, elements):
    mass, stress, sag = analyse(depths, elements)
    return irjax.Constrained(mass, ineq={"stress": jnp.abs(stress) - STRESS, "sag": sag - SAG})


def main(elements=ELEMENTS):
    result = irjax.minimize(design, START, levels=elements, bounds=irjax.Bounds(*DEPTHS))
    print(result, "\n\n          mass, kg   stress, MPa   sag, mm")
    for name, depths in ("start", START), ("answer", result.x):
        mass, stress, sag = analyse(depths, elements[-1])
        print(f"{name:8}{mass:10.1f}{abs(stress).max() / 1e6:14.2f}{1e3 * sag.max():10.1f}")
    saved = 1e-3 * result.multipliers.ineq["sag"].sum()
    print(f"\nA millimetre more of sag would save {saved:.1f} kg.")
    return result


if __name__ == "__main__":
    main()
