"""A new algorithm, compared with ours.

A small evolution strategy runs beside DE and L-SHADE on three constrained bowls, from smooth to rugged. Wilcoxon's
test marks where each of ours is significantly better (+) or worse (-) than the newcomer, and Friedman's ranks sum up
the three problems. To compare it on a whole CEC suite, put the class in a file of its own and give the command
`jcopt tables cec2006 my_file.py:ShrinkingES de l-shade --out out`.
"""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jcopt
from jcopt import operators, report


@dataclasses.dataclass(frozen=True)
class ShrinkingES:
    """Samples around the best point so far, with steps that shrink a millionfold over the budget."""

    size: int = 20

    def init(self, task, key, ledger):
        _, ledger = task.evaluate(ledger, task.sample(key, self.size))
        return (), ledger  # the ledger keeps the best point, so no other state is needed

    def step(self, task, key, state, ledger):
        width = (task.upper - task.lower) * 1e-6 ** (ledger.evaluations / task.budget)
        noise = jax.random.normal(key, (self.size, task.n), width.dtype)
        children = operators.reflect(ledger.best.x + width * noise, task.lower, task.upper)
        _, ledger = task.evaluate(ledger, children)
        return state, ledger


def bowl(x, ripples):
    return jnp.sum(x**2 + ripples * (1 - jnp.cos(2 * jnp.pi * x)))


def above_a_plane(x, ripples):
    return -jnp.sum(x)


# The three differ only in their data, so each algorithm is compiled once.
suite = {
    name: jcopt.Problem(bowl, [-4] * 4, [6] * 4, ineq=above_a_plane, args=(ripples,), optimum=0.0)
    for name, ripples in {"smooth": 0.0, "rippled": 1.0, "rugged": 10.0}.items()
}
algorithms = {"ShrinkingES": ShrinkingES(), "DE": "de", "L-SHADE": "l-shade"}
results = {
    label: {name: jcopt.minimize(p, algorithm, seeds=10, budget=10_000, history=40) for name, p in suite.items()}
    for label, algorithm in algorithms.items()
}
print(report.compare(suite, results, errors=True))
for name, result in results["ShrinkingES"].items():
    print(f"{name}: the best f of ShrinkingES is {result.best.fun:.3g}, and the optimum is 0")

figure, axes = plt.subplots(1, len(suite), figsize=(11, 3.4), layout="constrained")
for ax, (name, problem) in zip(axes, suite.items(), strict=True):
    report.plot_convergence({label: runs[name] for label, runs in results.items()}, optimum=problem.optimum, ax=ax)
    ax.set_title(name)
figure.savefig("compare_algorithms.png")
assert results["ShrinkingES"]["smooth"].best.fun < 1e-8
