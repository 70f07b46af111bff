"""Measures the hypervolume of fronts, and the time to reach NSGA-II's, on pymoo's problems."""

from collections.abc import Callable
from typing import Any

import moocore
import numpy as np
from pymoo.algorithms.moo.ctaea import CTAEA
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import jcopt
from benchmarks.front_problems import FORMULAS
from benchmarks.machine import pin, timed
from benchmarks.process import Cell

SIZE, FEASIBLE, REFERENCE = 100, 1e-8, 1.1
BUDGET_SHARES = np.geomspace(0.025, 4, 23)  # of NSGA-II's: each is a quarter more than the last
PEERS: dict[str, Callable[[int], Any]] = {
    "nsga2": lambda objectives: NSGA2(SIZE),
    "sms-emoa": lambda objectives: SMSEMOA(SIZE),
    "c-taea": lambda m: CTAEA(get_reference_directions("das-dennis", m, n_partitions={2: SIZE - 1, 3: 12}[m])),
}


def quality(name: str, solvers: list[str], budget: int, seeds: int) -> Cell:
    """The median hypervolume of each solver, to all of which the problem is a black box."""
    problem = get_problem(name)

    def solve(solver: str, seed: int) -> Any:
        if solver == "pareto":
            return jcopt.pareto(jcopt.Problem.from_pymoo(problem), size=SIZE, budget=budget, seed=seed).x
        return _peer(problem, solver, budget, seed)

    fronts = {solver: [_feasible(problem, solve(solver, seed)) for seed in range(seeds)] for solver in solvers}
    median = _median_hypervolume([front for runs in fronts.values() for front in runs])
    return {"hypervolumes": {solver: median(runs) for solver, runs in fronts.items()}}


def speed(name: str, budget: int, seeds: int) -> Cell:
    """The median seconds of NSGA-II, and of `pareto` with the least budget at which its median is as good."""
    theirs, ours = get_problem(name), _in_jax(name)

    def solve(budget: int, seed: int) -> Any:
        return jcopt.pareto(ours, size=SIZE, budget=budget, seed=seed, cores=1, progress=False).x

    def runs(function: Callable[..., Any], *arguments: Any) -> tuple[float, list[np.ndarray]]:
        seconds, points = zip(*(timed(function, *arguments, seed) for seed in range(seeds)), strict=True)
        return float(np.median(seconds)), [_feasible(theirs, x) for x in points]

    first_call, _ = timed(solve, budget, 0)
    pin(1)
    _peer(theirs, "nsga2", 2 * SIZE, 0)
    peer_seconds, peer_fronts = runs(_peer, theirs, "nsga2", budget)
    median = _median_hypervolume(peer_fronts + runs(solve, budget)[1])
    cell = {"peer_seconds": peer_seconds, "first_call_seconds": first_call}
    for own_budget in np.round(budget * BUDGET_SHARES).astype(int).tolist():
        seconds, fronts = runs(solve, own_budget)
        if median(fronts) >= median(peer_fronts):
            return cell | {"seconds": seconds, "evaluations": own_budget}
    return cell


def _in_jax(name: str) -> jcopt.Problem:
    formula, theirs = FORMULAS[name], get_problem(name)
    limits = (lambda x: formula(x)[1]) if theirs.n_ieq_constr else None
    ours = jcopt.Problem(lambda x: formula(x)[0], theirs.xl, theirs.xu, ineq=limits)
    for x in np.random.default_rng(0).uniform(theirs.xl, theirs.xu, (5, theirs.n_var)):
        expected = np.concatenate(theirs.evaluate(x, return_values_of=["F", "G"]))
        np.testing.assert_allclose(np.concatenate(ours.evaluate(x)), expected, rtol=1e-9, atol=1e-12)
    return ours


def _peer(problem: Any, solver: str, budget: int, seed: int) -> Any:
    return minimize(problem, PEERS[solver](problem.n_obj), ("n_eval", budget), seed=seed).X


def _feasible(problem: Any, x: Any) -> np.ndarray:
    """The objectives of the feasible points, evaluated again by pymoo."""
    if x is None or not len(x):
        return np.zeros((0, problem.n_obj))
    f, g = problem.evaluate(np.atleast_2d(x)[:SIZE], return_values_of=["F", "G"])
    return f[(g <= FEASIBLE).all(axis=1)]


def _median_hypervolume(fronts: list[np.ndarray]) -> Callable[[list[np.ndarray]], float]:
    """The measure in which the best of all these `fronts` spans [0, 1] in each objective."""
    pooled = np.concatenate(fronts)
    if not len(pooled):
        return lambda runs: 0.0
    best = pooled[moocore.is_nondominated(pooled)]
    ideal, spans = best.min(axis=0), np.ptp(best, axis=0)
    reference, spans = np.full(len(ideal), REFERENCE), np.where(spans > 0, spans, 1)
    return lambda runs: float(
        np.median([moocore.hypervolume((f - ideal) / spans, ref=reference) if len(f) else 0 for f in runs])
    )
