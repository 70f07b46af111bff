"""Finds out why no tank meets its specification."""

import matplotlib.pyplot as plt
import numpy as np

import jcopt


def steel(v):
    return 2 * np.pi * v["radius"] * (v["radius"] + v["height"])


def specification(v):
    radius, height = v["radius"], v["height"]
    return {
        "volume": 30 - np.pi * radius**2 * height,
        "headroom": height - 3.5,
        "footprint": np.pi * radius**2 - 7,
        "stability": height - 4 * radius,
        "steel": steel(v) - 70,
    }


problem = jcopt.Problem(steel, variables={"radius": jcopt.Real(0.5, 3), "height": jcopt.Real(1, 6)}, ineq=specification)
# With a start of its own, this run shares its compiled code with the searches that `explain` makes.
result = jcopt.minimize(problem, x0={"radius": 1, "height": 2}, budget=2000)
why = jcopt.explain(problem, result, budget=2000)
print(why)

radii, heights = np.meshgrid(np.linspace(0.5, 3, 200), np.linspace(1, 6, 200))
values = specification({"radius": radii, "height": heights})
figure, axes = plt.subplots()
for number, name in enumerate(why.conflict):
    axes.contourf(radii, heights, values[name], [0, np.inf], colors=f"C{number}", alpha=0.25)
    axes.fill([], [], f"C{number}", alpha=0.25, label=f"ruled out by {name}")
axes.set(xlabel="radius (m)", ylabel="height (m)", title="Three limits leave nothing")
axes.legend()
figure.savefig("infeasible_model.png")

assert why.conflict == ["volume", "headroom", "footprint"]
