"""JADE, and a study of its settings.

JADE (Zhang and Sanderson, 2009) is put together from the public operators. One call then runs 12 pairs of its two
settings on Rosenbrock's function, with one compilation.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jcopt
from jcopt import operators, ranking, report


@dataclasses.dataclass(frozen=True)
class JADE:
    size: int = 30
    p: float = 0.1  # the best share of the population, towards which members move
    c: float = 0.1  # how fast the means of F and Cr follow success

    def init(self, task, key, ledger):
        population, ledger = task.evaluate(ledger, task.sample(key, self.size))
        return (population, operators.Archive.empty(self.size, task.n), jnp.array([0.5, 0.5])), ledger

    def step(self, task, key, state, ledger):
        parents, archive, means = state
        keys = jax.random.split(key, 5)
        scales = operators.cauchy_scales(keys[0], means[0], self.size)
        rates = operators.normal_rates(keys[1], means[1], self.size)
        order = ranking.feasibility_order(parents)
        mutants = operators.current_to_pbest_1(keys[2], parents.x, order, scales, self.p, archive)
        mutants = operators.halfway_to_bound(mutants, parents.x, task.lower, task.upper)
        trials, ledger = task.evaluate(ledger, operators.binomial(keys[3], parents.x, mutants, rates))
        won = ranking.better(trials, parents)
        successes = jnp.array([operators.lehmer_mean(scales, won), rates.mean(where=won)])
        means = jnp.where(won.any(), (1 - self.c) * means + self.c * successes, means)
        return (ranking.better_of(trials, parents), archive.add(keys[4], parents.x, won), means), ledger


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


problem = jcopt.Problem(rosenbrock, [-30] * 4, [30] * 4)
p, c = np.meshgrid([0.1, 0.2, 0.4, 0.8], [0.01, 0.03, 0.1])
result = jcopt.minimize(problem, JADE(p=p, c=c), seeds=5, budget=20_000, target=1e-8)
print(report.grid_table(result))
report.plot_grid(result, quantity="evaluations").figure.savefig("jade.png")
assert result.fun.shape == (12, 5) and result.fun.min() <= 1e-8
