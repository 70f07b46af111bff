"""Sizes a cantilever with a slow simulator that sometimes fails, in four processes."""

import time

import numpy as np

import jcopt


def simulate(section):
    """The area, and the stress and deflection over their limits; None where the mesher would give up."""
    width, height = section
    time.sleep(0.005)
    if height > 12 * width:
        return None
    stress, deflection = 6e5 / (width * height**2), 2e4 / (width * height**3)
    return width * height, [stress / 200 - 1, deflection / 2 - 1, height / (4 * width) - 1]


if __name__ == "__main__":
    problem = jcopt.Problem.from_simulation(simulate, lower=[1, 1], upper=[50, 100])
    result = jcopt.minimize(problem, workers=4, budget=400, time_limit=120)
    print(result)
    assert np.allclose(result.best.x, np.cbrt(187.5) * np.array([1, 4]), rtol=1e-4)
