"""Designs the stiffest coil spring that carries its load, from a catalogue of wires."""

import matplotlib.pyplot as plt
import numpy as np

import jcopt

SHEAR_MODULUS, STRENGTH, LOAD = 80e3, 700, 300  # MPa, MPa, N


def stiffness(v):
    return SHEAR_MODULUS * v["wire"] ** 4 / (8 * v["diameter"] ** 3 * v["coils"])


def limits(v):
    stress = 8 * LOAD * v["diameter"] / (np.pi * v["wire"] ** 3)
    return {
        "stress": stress / STRENGTH - 1,
        "bending radius": 6 * v["wire"] - v["diameter"],
        "length": 20 - v["coils"] * v["wire"],
        "housing": v["diameter"] - 25,
    }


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
why = jcopt.explain(problem, result)
print(result, why, sep="\n\n")

design = result.best.variables
diameters = np.linspace(22, 26)
figure, axes = plt.subplots()
axes.plot(diameters, stiffness(design | {"diameter": diameters}), label="with the best wire and coils")
axes.plot(
    diameters, why.fun - why.multipliers["bending radius"] * (diameters - design["diameter"]), ":", label="multiplier"
)
axes.axvspan(22, design["diameter"], alpha=0.15, label="bent too tightly")
axes.plot(design["diameter"], why.fun, "o", label="best design")
axes.set(xlabel="diameter (mm)", ylabel="stiffness (N/mm)")
axes.legend()
figure.savefig("named_design.png")

assert "bending radius" in why.active and np.isclose(why.multipliers["bending radius"], 3 * why.fun / 24)
assert (design["wire"], design["coils"]) == (4.0, 5) and np.isclose(design["diameter"], 24)
