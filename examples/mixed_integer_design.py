"""A mixed-integer design

A cylindrical tank with round ends must hold a given volume at the least cost (Sandgren, 1990). Its plates come in
sixteenths of an inch, and its radius and length are free. That many seeds agree is the sign of a global optimum.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcopt


def cost(v):
    shell, end, radius, length = v["shell"] / 16, v["end"] / 16, v["radius"], v["length"]
    material = 0.6224 * shell * radius * length + 1.7781 * end * radius**2
    return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def limits(v):
    volume = jnp.pi * v["radius"] ** 2 * (v["length"] + 4 / 3 * v["radius"])
    return {
        "shell stress": 0.0193 * v["radius"] - v["shell"] / 16,
        "end stress": 0.00954 * v["radius"] - v["end"] / 16,
        "volume": 1 - volume / 1_296_000,
    }


plate, size = jcopt.Integer(1, 99), jcopt.Real(10, 200)
tank = jcopt.Problem(cost, variables={"shell": plate, "end": plate, "radius": size, "length": size}, ineq=limits)
result = jcopt.minimize(tank, seeds=32, budget=3000, history=60)
print(result)
assert round(result.best.fun, 2) == 6059.71

history = result.history
plt.loglog(history.evaluations.T, np.where(history.feasible, history.fun, np.nan).T, color="C0", alpha=0.3)
plt.gca().set(xlabel="evaluations", ylabel="least feasible cost", title="32 seeds")
plt.savefig("mixed_integer_design.png")
