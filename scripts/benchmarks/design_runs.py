"""How light a feasible structure each solver finds in a few hundred simulations."""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

import jcopt
from benchmarks.process import Cell
from benchmarks.structures import STRUCTURES, Structure

MARGIN = 1e-4  # by which the peers aim inside, so that they end feasible
GROWTHS = np.r_[0, np.geomspace(1e-3, 1.5, 29)]  # of the logarithms of SLSQP's last parts, to make them feasible


class Spent(Exception):
    pass


class Trial:
    """Counts distinct points, in logarithms for the peers, and keeps the lightest feasible design that may be built."""

    def __init__(self, structure: Structure, kind: str, budget: int) -> None:
        self.structure, self.kind, self.budget = structure, kind, budget
        self.lower, self.upper, self.start = np.log([structure.lower, structure.upper, structure.start])
        self.seen: dict[bytes, tuple[float, np.ndarray]] = {}
        self.lightest, self._calls = np.inf, 0

    def listed(self, x: np.ndarray) -> np.ndarray:
        parts, catalogue = self.structure.parts, self.structure.catalogue
        return np.r_[catalogue[np.abs(np.log(x[:parts, None] / catalogue)).argmin(axis=1)], x[parts:]]

    def simulate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self._calls += 1
        if self._calls > 50 * self.budget or (x.tobytes() not in self.seen and len(self.seen) >= self.budget):
            raise Spent
        mass, limits = self.seen.setdefault(x.tobytes(), self.structure.analyse(x))
        if limits.max() <= 1e-9 and (self.kind == "continuous" or (self.listed(x) == x).all()):
            self.lightest = min(self.lightest, mass)
        return mass, limits

    def at(self, z: np.ndarray, rounds: bool) -> tuple[float, np.ndarray]:
        x = np.exp(np.clip(z, self.lower, self.upper))
        mass, limits = self.simulate(self.listed(x) if rounds else x)
        return np.log(mass), limits + MARGIN


def _with_hybrid(trial: Trial, seed: int) -> None:
    structure, parts = trial.structure, trial.structure.parts
    listed = jcopt.Choice(structure.catalogue.tolist(), parts, relaxable=trial.kind == "relaxable")
    free = jcopt.Real(structure.lower[:parts], structure.upper[:parts], log=True)
    variables = {"parts": free if trial.kind == "continuous" else listed}
    if len(structure.start) > parts:
        variables["others"] = jcopt.Real(structure.lower[parts:], structure.upper[parts:])
    problem = jcopt.Problem.from_simulation(lambda v: trial.simulate(np.hstack(list(v.values()))), variables=variables)
    start = dict(zip(variables, np.split(structure.start, [parts]), strict=False))
    jcopt.minimize(problem, budget=trial.budget, x0=start, seeds=[seed])


def _with_slsqp(trial: Trial, seed: int) -> None:
    """Of eight scalings, this did best: the logarithm of each limit's share, and n times that of the mass."""
    iterates, n = [trial.start], len(trial.start)
    trial.budget -= len(GROWTHS)
    with contextlib.suppress(Spent):
        minimize(
            lambda z: n * trial.at(z, False)[0],
            trial.start,
            method="SLSQP",
            bounds=np.c_[trial.lower, trial.upper],
            constraints={"type": "ineq", "fun": lambda z: -np.log(np.maximum(1 + trial.at(z, False)[1], 1e-3))},
            callback=lambda z: iterates.append(z.copy()),
            options={"maxiter": 1000, "ftol": 1e-9},
        )
    trial.budget += len(GROWTHS)
    for growth in GROWTHS:
        trial.at(iterates[-1] + growth * (np.arange(n) < trial.structure.parts), trial.kind != "continuous")


def _with_cobyla(trial: Trial, seed: int) -> None:
    import nlopt

    solver, rounds = nlopt.opt(nlopt.LN_COBYLA, len(trial.start)), trial.kind != "continuous"
    solver.set_min_objective(lambda z, _: float(trial.at(z, rounds)[0]))
    tolerances = np.zeros(len(trial.at(trial.start, rounds)[1]))
    solver.add_inequality_mconstraint(lambda out, z, _: np.copyto(out, trial.at(z, rounds)[1]), tolerances)
    solver.set_lower_bounds(trial.lower)
    solver.set_upper_bounds(trial.upper)
    solver.set_initial_step((trial.upper - trial.lower) / 5)
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(trial.start)


def _with_pycma(trial: Trial, seed: int) -> None:
    import cma

    rounds, spans = trial.kind != "continuous", trial.upper - trial.lower
    options = {"bounds": [trial.lower, trial.upper], "CMA_stds": spans / 10, "seed": seed + 1, "verbose": -9}
    trial.at(trial.start, rounds)
    cma.fmin_con2(
        lambda z: trial.at(z, rounds)[0], trial.start, 1, constraints=lambda z: trial.at(z, rounds)[1], options=options
    )


SOLVERS: dict[str, Callable[[Trial, int], None]] = {
    "hybrid": _with_hybrid,
    "slsqp": _with_slsqp,
    "cobyla": _with_cobyla,
    "pycma": _with_pycma,
}


def lightest(name: str, kind: str, budget: int, solver: str, seeds: int) -> Cell:
    """The median over the seeds."""
    structure, masses = STRUCTURES[name](), []
    for seed in range(seeds):
        trial = Trial(structure, kind, budget)
        with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
            SOLVERS[solver](trial, seed)
        masses.append(trial.lightest)
    sizes = {"variables": len(structure.start), "constraints": len(structure.analyse(structure.start)[1])}
    return {"mass": float(np.median(masses)), **sizes}
