"""Each way of calling jcopt, beside a peer that does the same job. No solver was tuned on these problems."""

import dataclasses
import functools
import inspect
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jcopt
import jcopt.scipy
from benchmarks.cold_start import execute
from benchmarks.machine import best_of, timed
from benchmarks.process import Cell

EVALUATIONS, POPULATION, PEERS_ROWS = 10_000, 50, 8
Call = Callable[[], object]


class Pair(NamedTuple):
    ours: Call
    peers: Call
    repeats: float = 1  # how many of the peer's calls do the work of ours


def chain(x: Any, load: Any = 1.0) -> Any:
    """The energy of a chain of stiffening springs. For a stack, the variables are along the first axis."""
    stretch = x[1:] - x[:-1]
    return (stretch**2 + stretch**4).sum(axis=0) + x[0] ** 2 - load * x[1:].mean(axis=0)


def within_reach(x: Any, *_: object) -> Any:
    return (x**2).mean(axis=0) - 0.25


def chain_problem(n: int, objective: Callable[..., Any] = chain, **options: Any) -> jcopt.Problem:
    return jcopt.Problem(objective, [-2] * n, [2] * n, ineq=within_reach, **options)


def slack(x: Any) -> Any:
    return -within_reach(x)


def slsqp(
    module: ModuleType,
    n: int,
    load: float = 1.0,
    objective: Callable[..., Any] = chain,
    slack: Callable[..., Any] = slack,
) -> object:
    limit = {"type": "ineq", "fun": slack}
    options = {"method": "SLSQP", "bounds": [(-2, 2)] * n, "constraints": limit, "tol": 1e-10}
    return module.minimize(objective, np.linspace(-1, 1, n), args=(load,), **options)


def scipys_de(n: int, objective: Callable[..., Any] = chain) -> Call:
    start = np.random.default_rng(0).uniform(-2, 2, (POPULATION, n))
    options = {"maxiter": EVALUATIONS // POPULATION - 1, "tol": -1, "polish": False, "updating": "deferred"}

    def penalised(x: np.ndarray) -> np.ndarray:
        return objective(x) + 1e3 * within_reach(x).clip(0)

    bounds = [(-2, 2)] * n
    return lambda: scipy.optimize.differential_evolution(penalised, bounds, init=start, vectorized=True, **options)


def one_refinement(n: int) -> Pair:
    ours = functools.partial(jcopt.minimize, chain_problem(n), "sqp", seeds=1, x0=np.linspace(-1, 1, n))
    return Pair(ours, lambda: slsqp(scipy.optimize, n))


def sweep(n: int, rows: int = 1000) -> Pair:
    problem, loads = chain_problem(n, args=(1.0,)), np.linspace(0.5, 2, rows)
    ours = functools.partial(jcopt.minimize, problem, "sqp", seeds=1, x0=np.linspace(-1, 1, n), sweep=(loads,), cores=1)
    return Pair(
        ours, lambda: [slsqp(scipy.optimize, n, load) for load in np.linspace(0.5, 2, PEERS_ROWS)], rows / PEERS_ROWS
    )


def mapped_refine(n: int, rows: int = 256) -> Pair:
    mapped = jax.jit(jax.vmap(lambda load: jcopt.refine(chain_problem(n, args=(load,)), jnp.linspace(-1, 1, n)).x))
    loads = jnp.linspace(0.5, 2, rows)
    return sweep(n, rows)._replace(ours=lambda: mapped(loads).block_until_ready())


def mapped_solve(n: int, runs: int = 16) -> Pair:
    mapped = jax.jit(jax.vmap(lambda key: jcopt.solve(chain_problem(n), "de", key, budget=EVALUATIONS).x))
    keys = jax.random.split(jax.random.key(0), runs)
    return Pair(lambda: mapped(keys).block_until_ready(), scipys_de(n), runs)


@dataclasses.dataclass(frozen=True)
class OwnDE:
    def init(self, task: Any, key: jax.Array, ledger: Any) -> Any:
        return task.evaluate(ledger, task.sample(key, POPULATION))

    def step(self, task: Any, key: jax.Array, parents: Any, ledger: Any) -> Any:
        mutation_key, crossover_key = jax.random.split(key)
        mutants = jcopt.operators.rand_1(mutation_key, parents.x, 0.7)
        trials, ledger = task.evaluate(ledger, jcopt.operators.binomial(crossover_key, parents.x, mutants, 0.9))
        wins = jcopt.ranking.better(trials, parents)
        return jax.tree.map(lambda new, old: jnp.where(wins, new.T, old.T).T, trials, parents), ledger


def own_algorithm(n: int) -> Pair:
    return Pair(functools.partial(jcopt.minimize, chain_problem(n), OwnDE(), seeds=1, budget=EVALUATIONS), scipys_de(n))


def with_operation(operation: Callable[[ModuleType, Any], Any], n: int) -> Pair:
    problem = chain_problem(n, lambda x: chain(operation(jnp, x)))
    ours = functools.partial(jcopt.minimize, problem, seeds=1, budget=EVALUATIONS)
    return Pair(ours, scipys_de(n, lambda x: chain(operation(np, x))))


def in_order(xp: ModuleType, x: Any) -> Any:
    return xp.sort(x, axis=0)


def assembled(xp: ModuleType, x: Any) -> Any:
    nodes = np.arange(len(x)) // 2
    if xp is jnp:
        return x.at[nodes].add(x)
    np.add.at(total := x.copy(), nodes, x)
    return total


def deflected(xp: ModuleType, x: Any) -> Any:
    n, rows = len(x), x.T
    stiffness = (4 + rows)[..., None] * xp.eye(n) - xp.eye(n, k=1) - xp.eye(n, k=-1)
    return xp.linalg.solve(stiffness, rows[..., None])[..., 0].T


def pymoos_nsga2(n: int) -> Call:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Chain(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, np.ndarray], *_: object, **__: object) -> None:
            out["F"], out["G"] = np.c_[chain(x.T), chain(x.T, -1)], within_reach(x.T)

    return lambda: minimize(Chain(n, 2, 1, xl=-2, xu=2), NSGA2(), ("n_eval", EVALUATIONS), seed=1)


def front(n: int) -> Pair:
    ours = functools.partial(jcopt.pareto, chain_problem(n, lambda x: [chain(x), chain(x, -1)]), budget=EVALUATIONS)
    return Pair(ours, pymoos_nsga2(n))


def explanation(n: int) -> Pair:
    problem = chain_problem(n)
    result = jcopt.minimize(problem, "sqp", seeds=1)
    return Pair(lambda: jcopt.explain(problem, result), lambda: slsqp(scipy.optimize, n))


def ask_and_tell(n: int, budget: int = 2000) -> Pair:
    import cma

    def ours() -> None:
        session = jcopt.AskTell([-2] * n, [2] * n, algorithm="cma-es", budget=budget)
        while not session.done:
            session.tell([chain(x) for x in session.ask()])

    def peers() -> None:
        search = cma.CMAEvolutionStrategy(np.zeros(n), 1, {"bounds": [-2, 2], "verbose": -9, "seed": 1})
        while search.countevals < budget:
            search.tell(points := search.ask(), [chain(x) for x in points])

    return Pair(ours, peers)


def scipys_interface(n: int, wrap: Callable[[Any], Any] = lambda function: function) -> Pair:
    solve = functools.partial(slsqp, n=n, objective=wrap(chain), slack=wrap(slack))
    return Pair(lambda: solve(jcopt.scipy), lambda: solve(scipy.optimize))


def command(arguments: list[str], objective: str, peer: Callable[[int], Call], n: int) -> Pair:
    """Each in a new process. The first call fills the cache, and the peer's imports nothing but what it needs."""
    folder = tempfile.TemporaryDirectory()
    ours, peers = (Path(folder.name, name) for name in ("ours.py", "peers.py"))
    shared = f"from __future__ import annotations\n{inspect.getsource(chain)}{inspect.getsource(within_reach)}"
    problem = f"jcopt.Problem({objective}, [-2] * {n}, [2] * {n}, ineq=within_reach)"
    ours.write_text(f"{shared}import jcopt\nproblem = {problem}\n")
    imports = "import numpy as np" + ", scipy.optimize" * (peer is scipys_de)
    sizes = f"{EVALUATIONS=}\n{POPULATION=}"
    peers.write_text(f"{shared}{imports}\n{sizes}\n{inspect.getsource(peer)}{peer.__name__}({n})()\n")
    line = ["-m", "jcopt", *arguments, f"{ours}:problem", "--budget", str(EVALUATIONS)]
    return Pair(lambda: execute(line, XDG_CACHE_HOME=folder.name), lambda: execute([str(peers)]))


PAIRS: dict[str, Callable[[int], Pair]] = {
    "minimize": one_refinement,
    "sweep": sweep,
    "refine": mapped_refine,
    "solve": mapped_solve,
    "own": own_algorithm,
    "sort": functools.partial(with_operation, in_order),
    "scatter": functools.partial(with_operation, assembled),
    "linalg": functools.partial(with_operation, deflected),
    "pareto": front,
    "explain": explanation,
    "ask": ask_and_tell,
    "scipy": scipys_interface,
    "scipy-jit": functools.partial(scipys_interface, wrap=jax.jit),
    "run-command": functools.partial(command, ["run", "--seeds", "1"], "chain", scipys_de),
    "pareto-command": functools.partial(command, ["pareto"], "lambda x: [chain(x), chain(x, -1)]", pymoos_nsga2),
}


def measure(interface: str, n: int, patience: float) -> Cell:
    jax.config.update("jax_enable_x64", True)
    pair = PAIRS[interface](n)
    first, _ = timed(pair.ours)
    ours, peers = (best_of(call, patience, 5)[0] for call in (pair.ours, pair.peers))
    return {"first": first, "ours": ours, "peers": peers * pair.repeats}
