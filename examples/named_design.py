"""Designs the stiffest coil spring that carries its load, from a catalogue of wires."""

import numpy as np

import jcopt

SHEAR_MODULUS, STRENGTH, LOAD = 80e3, 700, 300  # MPa, MPa, N


def stiffness(v):
    return SHEAR_MODULUS * v["wire"] ** 4 / (8 * v["diameter"] ** 3 * v["coils"])


def limits(v):
    stress = 8 * LOAD * v["diameter"] / (np.pi * v["wire"] ** 3)
    return [stress / STRENGTH - 1, 6 * v["wire"] - v["diameter"], 20 - v["coils"] * v["wire"], v["diameter"] - 25]


problem = jcopt.Problem(
    stiffness,
    variables={
        "wire": jcopt.Choice([2.0, 2.5, 3.2, 4.0, 5.0]),
        "diameter": jcopt.Real(5, 500, log=True),
        "coils": jcopt.Integer(3, 30),
    },
    ineq=limits,
    maximize=True,
)
result = jcopt.minimize(problem, budget=3000)
print(result)
design = result.best.variables
assert (design["wire"], design["coils"]) == (4.0, 5) and np.isclose(design["diameter"], 24)
