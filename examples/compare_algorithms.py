"""A new algorithm, compared with ours

A small evolution strategy is written in twenty lines, and run beside DE and L-SHADE on three problems of CEC 2006.
Wilcoxon's test marks where each of ours is significantly better (+) or worse (-) than the newcomer, and Friedman's
ranks sum up the three problems. For a suite's whole protocol, put the class in a file of its own and give the
command `jcopt tables cec2006 my_file.py:ShrinkingES de l-shade --out out`.
"""

import dataclasses

import jax
import matplotlib.pyplot as plt

import jcopt
from jcopt import operators, problems, report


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


suite = {name: problems.get(name) for name in ("g06", "g08", "g24")}
algorithms = {"ShrinkingES": ShrinkingES(), "DE": "de", "L-SHADE": "l-shade"}
results = {
    label: {name: jcopt.minimize(p, algorithm, seeds=10, budget=10_000, history=40) for name, p in suite.items()}
    for label, algorithm in algorithms.items()
}
print(report.compare(suite, results, errors=True))
for name, problem in suite.items():
    best = results["ShrinkingES"][name].best
    print(f"{name}: ShrinkingES's best f is {best.fun:.6f}, and the best known is {problem.optimum:.6f}")

figure, axes = plt.subplots(1, len(suite), figsize=(11, 3.4), layout="constrained")
for ax, (name, problem) in zip(axes, suite.items(), strict=True):
    report.plot_convergence({label: runs[name] for label, runs in results.items()}, optimum=problem.optimum, ax=ax)
    ax.set_title(name)
figure.savefig("compare_algorithms.png")
assert results["ShrinkingES"]["g08"].best.fun < suite["g08"].optimum + 1e-4
