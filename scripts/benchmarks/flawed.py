"""Design problems as imperfect simulators, with a budget of 30 evaluations a variable. No solver is told the flaw."""

import contextlib
import warnings
import zlib
from typing import Any

import jax
import numpy as np

import jcopt
from benchmarks.large_problems import with_listed_optimum
from benchmarks.process import Cell

FLAWS = "none", "digits", "ripple", "noise", "noise, crashes"
LEVEL, CRASHES, BUDGET_A_VARIABLE, PENALTY = 1e-3, 0.1, 30, 10.0


class Spent(Exception):
    pass


class Design:
    """A problem on the unit box, with each output divided by its usual size, and f = 0 at the optimum."""

    def __init__(self, name: str) -> None:
        self._problem = with_listed_optimum(name) if name.startswith("HS") else jcopt.problems.get(name)
        self.n, self._evaluate = len(self._problem.lower), jax.jit(self._problem.evaluate)
        self.sizes: Any = 1
        assert self._problem.optimum is not None
        self._optimum = float(self._problem.optimum)
        sample = [self.exact(u) for u in np.random.default_rng(0).uniform(size=(200, self.n))]
        self.sizes = np.median(np.abs(sample), axis=0)
        self.sizes[0] = min(self.sizes[0], abs(self._optimum))

    def exact(self, u: np.ndarray) -> np.ndarray:
        problem = self._problem
        with jax.enable_x64(True):
            f, g, _ = self._evaluate(problem.lower + (problem.upper - problem.lower) * u)
        return np.r_[float(f) - self._optimum, g] / self.sizes

    def is_solved_at(self, u: np.ndarray | None) -> bool:
        return u is not None and (values := self.exact(u))[0] <= 0.01 and values[1:].max() <= 2 * LEVEL


class Simulator:
    """The same point always gives the same outputs, or None for a crash, and is counted once."""

    def __init__(self, design: Design, flaw: str) -> None:
        self.design, self.budget, self._flaw = design, BUDGET_A_VARIABLE * design.n, flaw
        self._seen: dict[bytes, Any] = {}
        self._calls = 0

    def __call__(self, u: np.ndarray) -> Any:
        u, self._calls = np.clip(u, 0, 1) + 0.0, self._calls + 1
        if (key := u.tobytes()) not in self._seen and len(self._seen) < self.budget:
            self._seen[key] = self._flawed(u, self.design.exact(u), np.random.default_rng(zlib.crc32(key)))
        if key not in self._seen or self._calls > 50 * self.budget:
            raise Spent
        return self._seen[key]

    def or_penalty(self, u: np.ndarray) -> np.ndarray:
        return np.full(len(self.design.sizes), PENALTY) if (values := self(u)) is None else values

    def best_seen(self) -> np.ndarray | None:
        feasible = [(y[0], key) for key, y in self._seen.items() if y is not None and y[1:].max() <= LEVEL / 2]
        return np.frombuffer(min(feasible, key=lambda pair: pair[0])[1]) if feasible else None

    def _flawed(self, u: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        if "crashes" in self._flaw and rng.uniform() < CRASHES:
            return None
        if self._flaw == "digits":
            return LEVEL * np.round(values / LEVEL)
        if self._flaw == "ripple":
            return values + LEVEL * np.sin(3e3 * u @ np.sqrt(1 + np.arange(len(u))) + np.arange(len(values)))
        return values + LEVEL * rng.uniform(-1, 1, len(values)) * ("noise" in self._flaw)


def with_hybrid(simulator: Simulator, rng: np.random.Generator) -> np.ndarray:
    def simulate(u: np.ndarray) -> Any:
        return None if (values := simulator(u)) is None else (values[0], values[1:])

    n = simulator.design.n
    problem = jcopt.Problem.from_simulation(simulate, [0] * n, [1] * n)
    x0, seed = rng.uniform(size=n), int(rng.integers(10**6))
    return jcopt.minimize(problem, budget=simulator.budget, x0=x0, seeds=[seed], progress=False).best.x


def with_cobyla(simulator: Simulator, rng: np.random.Generator) -> np.ndarray:
    import nlopt

    solver, values = nlopt.opt(nlopt.LN_COBYLA, simulator.design.n), simulator.or_penalty
    tolerances = np.zeros(len(simulator.design.sizes) - 1)
    solver.set_min_objective(lambda u, _: float(values(u)[0]))
    solver.add_inequality_mconstraint(lambda out, u, _: np.copyto(out, values(u)[1:]), tolerances)
    solver.set_lower_bounds(0)
    solver.set_upper_bounds(1)
    solver.set_initial_step(0.2)
    solver.set_xtol_abs(1e-5)
    while True:
        with contextlib.suppress(nlopt.RoundoffLimited, nlopt.runtime_error):
            solver.optimize(rng.uniform(size=simulator.design.n))


def with_cobyqa(simulator: Simulator, rng: np.random.Generator) -> np.ndarray:
    from scipy.optimize import NonlinearConstraint, minimize

    n, values = simulator.design.n, simulator.or_penalty
    form = {"bounds": [(0, 1)] * n, "constraints": NonlinearConstraint(lambda u: values(u)[1:], -np.inf, 0)}
    options = {"initial_tr_radius": 0.2, "final_tr_radius": 1e-5}
    while True:
        minimize(lambda u: values(u)[0], rng.uniform(size=n), method="COBYQA", options=options, **form)


SOLVERS = {"hybrid": with_hybrid, "cobyla": with_cobyla, "cobyqa": with_cobyqa}


def measure(solver: str, names: list[str], seeds: int) -> Cell:
    """The share of runs solved, for each flaw."""

    def solves(design: Design, flaw: str, seed: int) -> bool:
        simulator = Simulator(design, flaw)
        with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
            return design.is_solved_at(SOLVERS[solver](simulator, np.random.default_rng(seed)))
        return design.is_solved_at(simulator.best_seen())

    designs = [Design(name) for name in names]
    return {
        "solved": {f: float(np.mean([solves(d, f, seed) for d in designs for seed in range(seeds)])) for f in FLAWS}
    }
