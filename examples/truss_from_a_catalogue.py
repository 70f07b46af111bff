"""A truss from a catalogue, in 200 simulations

A cantilever has 20 bars, each with one of 24 areas, and four free heights. Its simulation gives the mass and 96 limits
on stress, buckling and sag under two loads. There are 24²⁰ choices of bars, and the budget is eight calls a variable.
"""

import matplotlib.pyplot as plt
import numpy as np

import jcopt

BAYS, MODULUS = 4, 2.1e4  # the units are cm, kN and kg
AREAS = np.round(np.geomspace(2, 120, 24), 2)
BARS = np.array([(2 * i + a, 2 * i + b) for i in range(BAYS) for a, b in ((0, 2), (1, 3), (0, 3), (1, 2), (2, 3))])
FORCES = np.zeros((4 * BAYS, 2))
FORCES[-3, 0], FORCES[1::4, 1] = -180, -60


def nodes_of(heights):
    nodes = np.zeros((2 * BAYS + 2, 2))
    nodes[:, 0], nodes[1::2, 1] = np.repeat(200.0 * np.arange(BAYS + 1), 2), [300, *heights]
    return nodes


def simulate(design):
    areas, nodes = design["areas"], nodes_of(design["heights"])
    spans = nodes[BARS[:, 1]] - nodes[BARS[:, 0]]
    lengths = np.hypot(*spans.T)
    ends = np.eye(len(nodes))[BARS[:, 1]] - np.eye(len(nodes))[BARS[:, 0]]
    stretch = (ends[:, :, None] * (spans / lengths[:, None])[:, None]).reshape(len(BARS), -1)[:, 4:]
    moves = np.linalg.solve(stretch.T @ ((MODULUS * areas / lengths)[:, None] * stretch), FORCES)
    stress = (MODULUS / lengths)[:, None] * (stretch @ moves)
    critical = (6 * MODULUS * areas / lengths**2)[:, None]
    limits = {"stress": abs(stress) / 20 - 1, "buckling": -stress / critical - 1, "sag": -moves[1::2] / 3 - 1}
    return 7.85e-3 * areas @ lengths, limits


variables = {"areas": jcopt.Choice(AREAS, shape=len(BARS)), "heights": jcopt.Real(80, 400, shape=BAYS)}
truss = jcopt.Problem.from_simulation(simulate, variables=variables)
start = {"areas": AREAS[19], "heights": 300}
result = jcopt.minimize(truss, budget=200, x0=start, history=[1, 50, 100, 200])
for calls, mass in zip(result.history.evaluations[0], result.history.fun[0], strict=True):
    print(f"after {calls:3} calls: {mass:6.1f} kg")
design = result.best.variables
print("areas:", *design["areas"])
assert result.best.feasible and result.best.fun < result.history.fun[0, 0] / 5

for bar, area in zip(nodes_of(design["heights"])[BARS], design["areas"], strict=True):
    plt.plot(*bar.T, color="C0", linewidth=area / 2)
plt.gca().set(aspect="equal", xlabel="cm", title=f"{result.best.fun:.0f} kg, with lines as wide as the areas")
plt.savefig("truss_from_a_catalogue.png")
