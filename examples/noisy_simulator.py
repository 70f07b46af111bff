"""A noisy simulator

A shop restocks up to a level whenever its stock has fallen to a reorder point. Each simulated year draws new demand, so
one policy never costs the same twice. With `noisy=True` the result is an estimate with its standard error, and not the
luckiest year.
"""

import matplotlib.pyplot as plt
import numpy as np

import jcopt

rng = np.random.default_rng(0)


def simulate_year(policy):
    """The mean cost of a week, and the room that the policy needs over the 220 that there is."""
    level = policy["reorder point"] + policy["order size"]
    stock, cost = level, 0.0
    for demand in rng.gamma(4, 10, 52):
        cost += 6 * max(demand - stock, 0)  # lost sales
        stock = max(stock - demand, 0)
        cost += 0.3 * stock
        if stock <= policy["reorder point"]:
            stock, cost = level, cost + 80
    return cost / 52, {"room": level - 220}


variables = {"reorder point": jcopt.Real(0, 200), "order size": jcopt.Real(10, 300)}
problem = jcopt.Problem.from_simulation(simulate_year, variables=variables, noisy=True)
result = jcopt.minimize(problem, budget=400)
print(result)

best, log = result.best, result.log
long_run = np.mean([simulate_year(best.variables)[0] for _ in range(2000)])
print(f"The luckiest year cost {log['f'].min():.1f}, and 2,000 more years of this policy cost {long_run:.1f}.")
assert abs(best.fun - long_run) < 4 * best.standard_error and long_run < 60

plt.plot(log["f"], ".", label="simulated years")
plt.axhline(best.fun, color="red", label="the estimate")
plt.gca().set(xlabel="evaluation", ylabel="cost of a week", ylim=(40, 100))
plt.legend()
plt.savefig("noisy_simulator.png")
