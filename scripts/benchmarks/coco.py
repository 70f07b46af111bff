"""jcopt and pycma on COCO's suites (Hansen et al., 2021), as black boxes. Each starts at COCO's initial solution."""

import contextlib
import itertools
import tempfile
import time
import warnings
from typing import Any

import cma
import cocoex
import numpy as np

import jcopt
from benchmarks.machine import timed
from benchmarks.process import Cell

FUNCTIONS = {
    "bbob": range(1, 25),
    "bbob-mixint": range(1, 25),
    "bbob-constrained": (1, 4, 8, 11, 15, 18, 19, 22, 26, 29, 33, 36, 37, 40, 44, 47, 51, 54),
    "bbob-noisy": (101, 102, 103, 104, 105, 106, 107, 109, 113, 116, 119, 121, 122, 124, 128),
}
UNIMODAL = 1, 2, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14


class Done(Exception):
    """The budget is spent, or the last target is reached."""


class Trial:
    """A problem that counts its evaluations, and traces the error against them. A repeated point is free, if exact."""

    def __init__(self, suite: str, function: int, n: int, instance: int, budget: int) -> None:
        problems = cocoex.Suite(suite, f"instances: {instance}", f"dimensions: {n}")
        self.noisy = suite == "bbob-noisy"
        place = function - (101 if self.noisy else 1)
        self._problem = problem = problems.get_problem(place)
        # Each third noisy function differs from the two before it only by rare outliers, which a median removes.
        self._twin = problems.get_problem(place + (100 - function) % 3 * self.noisy)
        self.n, self.m, self.integers = n, problem.number_of_constraints, problem.number_of_integer_variables
        self.lower, self.upper, self.x0 = problem.lower_bounds, problem.upper_bounds, problem.initial_solution * 1.0
        self.budget = budget * n
        self.targets = np.logspace(2, -6, 41) if self.m else np.logspace(2, -8, 51)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            self._twin._best_parameter("print")  # noqa: SLF001  (COCO has no other way to tell the optimum)
            self._least = self._true(np.loadtxt("._bbob_problem_best_parameter.txt"))
        self._checks = {round(n * 10 ** (power / 10)) for power in range(70)}
        self._seen: dict[bytes, tuple[float, np.ndarray]] = {}
        self._best, self._best_x, self._calls = np.inf, self.x0, 0
        self.recommended: np.ndarray | None = None  # what a noisy run would return, if not the best point seen
        self.evaluations, self.seconds = 0, 0.0
        self.trace: list[tuple[int, float]] = []

    def __call__(self, x: Any) -> tuple[float, np.ndarray]:
        began, x = time.thread_time(), np.clip(x, self.lower, self.upper)
        x[: self.integers] = np.round(x[: self.integers]) + 0.0
        self._calls += 1
        try:
            if self._calls > 20 * self.budget:
                raise Done
            if self.noisy or x.tobytes() not in self._seen:
                self._seen[x.tobytes()] = self._evaluate(x)
            return self._seen[x.tobytes()]
        finally:
            self.seconds += time.thread_time() - began

    def f(self, x: Any) -> float:
        return self(x)[0]

    def g(self, x: Any) -> np.ndarray:
        return self(x)[1]

    def share_within(self, evaluations: int) -> float:
        errors = [error for count, error in self.trace if count <= evaluations]
        return float(np.mean(errors[-1] <= self.targets)) if errors else 0.0

    def _true(self, x: np.ndarray) -> float:
        return float(np.median([self._twin(x) for _ in range(21 if self.noisy else 1)]))

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = float(self._problem(x)), self._problem.constraint(x) if self.m else np.zeros(0)
        self.evaluations += 1
        if (g <= 0).all() and f < self._best:
            self._best, self._best_x = f, x
            if not self.noisy:
                self.trace.append((self.evaluations, f - self._least))
        if self.noisy and self.evaluations in self._checks:
            returned = self._best_x if self.recommended is None else self.recommended
            self.trace.append((self.evaluations, self._true(returned) - self._least))
        if self.evaluations >= self.budget or (self.trace and self.trace[-1][1] <= self.targets[-1]):
            raise Done
        return f, g


def with_jcopt(trial: Trial, seed: int, algorithm: str) -> None:
    form: dict[str, Any] = {"ineq": trial.g, "ineq_tol": 0.0} if trial.m else {}
    steps = (np.arange(trial.n) < trial.integers) * 1.0
    problem = jcopt.Problem(trial.f, trial.lower, trial.upper, steps=steps, black_box=True, noisy=trial.noisy, **form)
    follow = (lambda so_far: setattr(trial, "recommended", so_far.best.x)) if trial.noisy else None
    jcopt.minimize(problem, algorithm, seeds=[seed], budget=trial.budget, x0=trial.x0, callback=follow, progress=False)


def with_pycma(trial: Trial, seed: int) -> None:
    """IPOP-CMA-ES, with pycma's augmented Lagrangian and integer handling where they apply."""
    slack = 0.499 * (np.arange(trial.n) < trial.integers)  # gives the end values their share of the range
    start, kept, rng = trial.x0, np.inf, np.random.default_rng(seed)
    for restart in itertools.count():
        options = {
            "bounds": [trial.lower - slack, trial.upper + slack],
            "CMA_stds": (trial.upper - trial.lower + 2 * slack) / 5,
            "integer_variables": list(range(trial.integers)),
            "popsize": (4 + int(3 * np.log(trial.n))) * 2**restart,
            "seed": 1000 * seed + restart + 1,
            "verbose": -9,
        }
        if trial.m:
            cma.fmin_con2(trial.f, start, 1, constraints=trial.g, options=options)
        else:
            strategy, level = cma.CMAEvolutionStrategy(start, 1, options), np.inf
            while not strategy.stop():
                points = strategy.ask()
                strategy.tell(points, values := [trial.f(x) for x in points])
                if trial.noisy and (level := np.median(values)) < kept:
                    trial.recommended = np.array(strategy.result.xfavorite)
            kept = min(kept, level)
        start = trial.lower + (trial.upper - trial.lower) * rng.uniform(0.1, 0.9, trial.n)


def _run(solver: str, trial: Trial, seed: int) -> float:
    """The solver's own CPU seconds for each evaluation."""
    began = time.process_time()
    with contextlib.suppress(Done), warnings.catch_warnings(action="ignore"):
        with_pycma(trial, seed) if solver == "pycma" else with_jcopt(trial, seed, solver)
    return (time.process_time() - began - trial.seconds) / trial.evaluations


def targets_reached(solver: str, suite: str, n: int, marks: list[int], instances: list[int]) -> Cell:
    """The mean share within each of the `marks`, in evaluations a variable. An instance is also its run's seed."""
    cocoex.log_level("error")
    cases = list(itertools.product(FUNCTIONS[suite], instances))
    trials = [Trial(suite, function, n, instance, marks[-1]) for function, instance in cases]
    costs = [_run(solver, trial, instance) for trial, (_, instance) in zip(trials, cases, strict=True)]
    shares = [float(np.mean([trial.share_within(mark * n) for trial in trials])) for mark in marks]
    return {"shares": shares, "seconds": float(np.median(costs))}


def evaluations_to_solve(solver: str, n: int, instances: int) -> Cell:
    """For each unimodal function, the evaluations spent for each run that reaches 1e-8."""
    cocoex.log_level("error")
    costs = []
    for function in UNIMODAL:
        trials = [Trial("bbob", function, n, instance, 5000) for instance in range(1, instances + 1)]
        for seed, trial in enumerate(trials, 1):
            _run(solver, trial, seed)
        solved = sum(trial.share_within(trial.budget) == 1 for trial in trials)
        costs.append(sum(trial.evaluations for trial in trials) / max(solved, 1))
    return {"evaluations": costs}


def rate(solver: str, n: int, seeds: int, budget: int) -> Cell:
    """Evaluations a second of a rotated ellipsoid, on one core. pycma gets a whole generation in one NumPy call."""
    matrix = np.logspace(0, 3, n)[:, None] * np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    if solver == "pycma":
        strategy = cma.CMAEvolutionStrategy(np.ones(n), 2, {"bounds": [-5, 5], "seed": 1, "verbose": -9})
        began = time.perf_counter()
        while strategy.countevals < budget:
            points = strategy.ask()
            strategy.tell(points, ((np.array(points) @ matrix.T) ** 2).sum(axis=1).tolist())
        return {"rate": strategy.countevals / (time.perf_counter() - began)}
    problem = jcopt.Problem(lambda x: ((matrix @ x) ** 2).sum(), -5, [5] * n)
    jcopt.minimize(problem, solver, seeds=1, budget=budget, cores=1)
    seconds, result = timed(jcopt.minimize, problem, solver, seeds=seeds, budget=budget, cores=1)
    return {"rate": int(result.evaluations.sum()) / seconds}
