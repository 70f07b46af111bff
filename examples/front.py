"""Mass against stiffness

A steel tube, clamped at one end, carries a load at the other. The front shows the least mass for each deflection,
with a wall from a catalogue and limits on the stress and on local buckling.
"""

import matplotlib.pyplot as plt
import numpy as np

import jcopt

LENGTH, LOAD = 2000, 1500  # mm, N
MODULUS, STRENGTH, DENSITY = 210e3, 235, 7.85e-6  # MPa, MPa, kg/mm^3


def inertia(v):
    return np.pi / 64 * (v["diameter"] ** 4 - (v["diameter"] - 2 * v["wall"]) ** 4)


def mass_and_deflection(v):
    mass = DENSITY * LENGTH * np.pi * v["wall"] * (v["diameter"] - v["wall"])
    return [mass, LOAD * LENGTH**3 / (3 * MODULUS * inertia(v))]


problem = jcopt.Problem(
    mass_and_deflection,
    variables={"diameter": jcopt.Real(30, 160), "wall": jcopt.Choice([1.5, 2.0, 2.5, 3.0, 4.0])},
    ineq={
        "stress": lambda v: LOAD * LENGTH * v["diameter"] / (2 * inertia(v)) / STRENGTH - 1,
        "buckling": lambda v: v["diameter"] / v["wall"] - 50,
    },
)
front = jcopt.pareto(problem, size=60)
print(front)
for name, row in [("lightest", 0), ("stiffest", -1)]:
    print(f"{name}: diameter {front.variables['diameter'][row]:.1f} mm, wall {front.variables['wall'][row]} mm")
assert np.isclose(front.constraints["stress"][0], 0, atol=1e-6) and np.isclose(front.variables["diameter"][-1], 160)

jcopt.report.plot_front(front, labels=["mass, kg", "deflection, mm"])
plt.savefig("front.png", dpi=110)
