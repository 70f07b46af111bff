"""The course of one call to `minimize`: a refinement, and what is tried where that does not settle the matter."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds

from jcopt.local.differences.on_host import Stencil
from jcopt.local.projected_gradient.limited_memory import LimitedMemory
from jcopt.local.projected_gradient.solver import ProjectedGradient
from jcopt.local.sqp.solver import SQP
from jcopt.modelling.from_scipy import Range, translate
from jcopt.modelling.input.wrappers import WithJacobian
from jcopt.primitives.limits import MAX_BUDGET, MAX_DENSE_ENTRIES, MAX_DENSE_VARIABLES
from jcopt.problem import Problem
from jcopt.result import Result
from jcopt.run.monitor import Monitor
from jcopt.run.replay.driver import BlackBoxDriver
from jcopt.run.run_table import RunTable
from jcopt.run.workers.evaluators import Policy
from jcopt.scipy.constraints import Constraints
from jcopt.scipy.conventions import Function, one_run
from jcopt.scipy.jacobian import Jacobian
from jcopt.scipy.objective import Objective
from jcopt.scipy.probes import is_in_a_pit, looks_smooth, measured_scales, scales_past_plateaus, usual_scales
from jcopt.scipy.stages import Contraction, Descent
from jcopt.status import Status

# Tolerances of the constraints, as shares of their sizes. A solver gains from all that it is allowed, so it first gets
# next to none.
TIGHT, LOOSE, LEAST_LOOSE = 1e-12, 1e-6, 1e-10
MOST_TIGHT = 1e-8  # in the constraint's own units, since a start far away overstates its size
FAR, MOST_DESCENTS = 100, 6  # after a move of so many measured scales, or its square of usual ones, they are stale
ITERATIONS_A_VARIABLE = 20
MOST_VARIABLES_AFTER_A_STALL, MOST_VARIABLES_WITHOUT_SLOPES = 30, 200  # for which CMA-ES takes over
EVALUATIONS_A_VARIABLE, MOST_CONTRACTIONS, LAST_DEVIATION = 3000, 4, 1e-9
MOST_DENSE_WITHOUT_CONSTRAINTS = 60
ESTIMATES = "gradient", "factor", "moves", "gradient_changes"
LIMITS = Status.BUDGET, Status.ITERATIONS


@dataclasses.dataclass(frozen=True)
class Settings:
    iterations: int | None = None
    evaluations: int = MAX_BUDGET
    tolerance: float = 0
    tolerance_is_on_f: bool = False  # and not on the gradient or on x
    constraint_tolerance: float | None = None
    target: float | None = None
    derivative_free: bool = False  # the user expects f to have kinks, steps or walls
    interior: bool = False  # inequalities should hold exactly
    persists: bool = True  # CMA-ES may take over
    follows_calls: bool = False  # the user is called back for each evaluation, and not for each iteration
    workers: int | None = None
    first_f: float = np.nan  # where an earlier search found the start: the f with which that began


class LocalSearch:
    """`follow` is called as the search advances, and stops it by returning True."""

    def __init__(
        self,
        objective: Objective,
        ranges: list[Range],
        box: tuple[np.ndarray, np.ndarray],
        x0: np.ndarray,
        settings: Settings,
        follow: Callable[["LocalSearch"], bool] | None = None,
    ) -> None:
        self.objective, self.settings, self._follow = objective, settings, follow
        self.x, self.fun = np.clip(x0, *box), np.float64(np.nan)
        self.constraints = Constraints(ranges, self.x)
        self.stencil = Stencil(*box, usual_scales(*box, self.x))
        self.sides, self.multipliers = np.full(len(self.constraints), np.nan), np.zeros(len(self.constraints))
        self.status, self.iterations, self.last_move = Status.RUNNING, 0, np.inf
        self.estimates: dict[str, np.ndarray] = {}
        self.evaluated = self.x[None][:0], np.zeros(0)  # the last stage's points, and f there
        self._jacobian = Jacobian(objective, self.constraints, self.stencil)
        # A kept constraint can block the solver's own differences on both sides.
        given = objective.jac or any(each.jacobian for each in ranges)
        self._gives_jacobian = bool((given and not settings.derivative_free) or self.constraints.kept.any())
        self._workers = None if self._gives_jacobian or settings.workers == 1 else settings.workers
        self._calls_elsewhere = self._descent_iterations = 0
        self._near = False
        self._first_stencil, self._first_f = self.stencil, settings.first_f

    @property
    def nfev(self) -> int:
        return self.objective.calls + self._calls_elsewhere

    @property
    def njev(self) -> int:
        return self._jacobian.calls if self._gives_jacobian else self._descent_iterations

    @property
    def feasible(self) -> bool:
        return self.status not in (Status.INFEASIBLE, Status.NO_FINITE_VALUE)

    def gradient(self) -> np.ndarray:
        """The user's own, or else the last estimate, which costs no call."""
        if self.objective.jac and self._gives_jacobian and np.isfinite(self.fun):
            return self._jacobian(self.x)[0].copy()
        return self.estimates.get("gradient", np.full_like(self.x, np.nan))

    def run(self) -> None:
        for descent in range(MOST_DESCENTS):
            start, is_unusual = self.x, self._measure_scales()
            self._first_stencil = self.stencil if descent == 0 else self._first_stencil
            self._descend(self._tight_tolerances())
            went_far = (np.abs(self.x - start) > np.where(is_unusual, FAR, FAR**2) * self.stencil.scales).any()
            if not (went_far and self._may_go_on):
                break
        else:
            self.status, self._near = Status.STALLED, False
        lenient = self.settings.constraint_tolerance is not None
        if (
            len(self.constraints)
            and self._may_go_on
            and (self.status == Status.STALLED or (lenient and not self.feasible))
        ):
            self._descend(self._loose_tolerances())
        is_proven = self.status == Status.CONVERGED
        if self.settings.persists and self._may_go_on and self._needs_contraction():
            self._contract()
        if self._near and self.status in (Status.BUDGET, Status.ITERATIONS, Status.STALLED):
            self.status = Status.CONVERGED
        if not is_proven and self.status in (Status.CONVERGED, Status.STALLED) and self._is_in_a_pit():
            self.status = Status.UNBOUNDED

    def _is_in_a_pit(self) -> bool:
        return is_in_a_pit(self._value, self._first_stencil, self.x, abs(self._first_f - self.fun))

    @property
    def _may_go_on(self) -> bool:
        settled = self.status in (Status.CONVERGED, Status.STALLED, Status.INFEASIBLE)
        return settled and self.nfev < self.settings.evaluations and self.iterations != self.settings.iterations

    def _value(self, x: np.ndarray) -> float:
        affordable = self.nfev < self.settings.evaluations
        return self.objective(x) if affordable and self.constraints.allow(x) else np.nan

    def _measure_scales(self) -> np.ndarray:
        """And says which are not the usual ones."""
        box = self.stencil.lower, self.stencil.upper
        usual = usual_scales(*box, self.x)
        affordable = self.settings.evaluations - self.nfev > 10 * len(self.x)
        scales = measured_scales(self._value, *box, self.x) if affordable else usual
        self.stencil = self._jacobian.stencil = self.stencil._replace(scales=scales)
        return scales != usual

    def _tight_tolerances(self) -> np.ndarray:
        tolerances = np.minimum(TIGHT * self.constraints.sizes(self.x, self.stencil), MOST_TIGHT)
        tolerances[: self.constraints.n_ineq * self.settings.interior] = 0
        return tolerances

    def _loose_tolerances(self) -> np.ndarray:
        if self.settings.constraint_tolerance is not None:
            return np.full(len(self.constraints), self.settings.constraint_tolerance, float)
        sizes = self.constraints.sizes(self.x, self.stencil)
        return np.maximum(LOOSE * np.minimum(sizes, 1), LEAST_LOOSE * sizes)

    def _iterations_left(self, default: int) -> float:
        return float(default if self.settings.iterations is None else self.settings.iterations - self.iterations)

    def _descend(self, tolerances: np.ndarray) -> None:
        n, settings, before = len(self.x), self.settings, self.iterations
        kind = _refiner_for(n, len(self.constraints))
        tolerance = min(max(SQP.tolerance, settings.tolerance), 1) if kind is SQP else kind.tolerance
        descent = Descent(
            refiner=kind(max_iterations=MAX_BUDGET, tolerance=tolerance),
            scales=self.stencil.scales,
            most_iterations=self._iterations_left(max(kind.max_iterations, ITERATIONS_A_VARIABLE * n)),
            enough=float(settings.tolerance),
            judges_by_f=np.array(settings.tolerance_is_on_f),
        )
        self._run_stage(descent, tolerances, settings.evaluations, self._gives_jacobian)
        self._descent_iterations += self.iterations - before
        values = self.evaluated[1]
        if self.status == Status.STALLED and len(self.constraints) and len(set(values[np.isfinite(values)])) == 1:
            self.status = Status.CONVERGED  # f was the same everywhere, so a feasible point is all that was asked for

    def _needs_contraction(self) -> bool:
        if not self.settings.derivative_free:
            return self.status == Status.STALLED and len(self.x) <= MOST_VARIABLES_AFTER_A_STALL
        if len(self.x) > MOST_VARIABLES_WITHOUT_SLOPES:
            return False
        if self.status != Status.CONVERGED:
            return True
        affordable = self.settings.evaluations - self.nfev > 4 * len(self.x)
        return affordable and not self.constraints.kept.any() and not looks_smooth(self._value, self.stencil, self.x)

    def _contract(self) -> None:
        """CMA-ES can shrink too soon onto a plateau or against a wall, so it starts again while it gains."""
        for _ in range(MOST_CONTRACTIONS):
            before, status, near = self.fun, self.status, self._near
            scales = scales_past_plateaus(self._value, self.stencil, self.x)
            contraction = Contraction(scales, self._iterations_left(MAX_BUDGET), LAST_DEVIATION)
            evaluations = min(self.settings.evaluations, self.nfev + EVALUATIONS_A_VARIABLE * (len(self.x) + 1))
            self._run_stage(contraction, self._loose_tolerances(), evaluations, False)
            if not before - self.fun > LOOSE * max(abs(before), 1):
                self._near |= near or status == Status.CONVERGED  # the point has stood this test too
                return
            if self.status != Status.CONVERGED or not self._may_go_on:
                return

    def _problem(self, tolerances: np.ndarray, gives_jacobian: bool) -> tuple[Problem, list[int | None] | None]:
        """And the number of values that each function returns, if that is known.

        Workers take one point at a time, and a kept constraint must be called first. Otherwise a whole request is one
        call, which spares the driver's work for each point.
        """
        own, constraints, box = self.objective, self.constraints, (self.stencil.lower, self.stencil.upper)
        n_ineq = constraints.n_ineq
        ineq_tol, eq_tol = tolerances[:n_ineq], tolerances[n_ineq:]

        def with_jacobian(function: Function) -> Function:
            return WithJacobian(function, self._jacobian) if gives_jacobian else function

        if not (self._workers or constraints.kept.any()):
            simulate = with_jacobian(self._evaluate)
            problem = Problem.from_simulation(simulate, *box, vectorized=True, ineq_tol=ineq_tol, eq_tol=eq_tol)
            return problem, [1, n_ineq, len(constraints) - n_ineq]
        function, args, jac = (own.function, own.args, own.jac) if self._workers else (lambda x: own(x), (), None)
        form = translate(with_jacobian(function), Bounds(*box), constraints.ranges, None, args, jac)
        return Problem(**form, ineq_tol=ineq_tol, eq_tol=eq_tol), None

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """f, g and h. All are called at one point before the next, since they may share a simulation."""
        f, values, constraints = [], list[np.ndarray](), self.constraints
        for x in points:
            f.append(self.objective(x))
            values += constraints.values(x) if constraints.ranges else ()
        sides = constraints.sides_of(values, len(points))
        return np.array(f), sides[:, : constraints.n_ineq], sides[:, constraints.n_ineq :]

    def _run_stage(
        self, algorithm: Descent | Contraction, tolerances: np.ndarray, evaluations: int, gives_jacobian: bool
    ) -> None:
        iterations, calls_elsewhere = self.iterations, self._calls_elsewhere
        # Differences on the host are not in the run's own count.
        overspends = gives_jacobian and not self.objective.jac and evaluations < MAX_BUDGET

        def take(run: Result) -> None:
            self.iterations = iterations + int(run.info["iterations"])
            self._calls_elsewhere = calls_elsewhere + simulations.cache.count * bool(self._workers)
            self.estimates |= {name: run.info[name] for name in ESTIMATES if name in run.info}
            self.multipliers = self.multipliers if run.multipliers is None else run.multipliers

        def look(so_far: Result) -> bool:
            run, known = so_far[0], self.iterations
            take(run)
            point = {"x": run.x, "values": np.r_[run.fun, run.ineq, run.eq]} | run.info  # a descent's is its iterate
            self._move_to(point["x"], point["values"], known)
            if self._follow and self._follow(self):
                self.status = Status.STOPPED
            elif overspends and self.nfev >= evaluations:
                self.status = Status.BUDGET
            return self.status != Status.RUNNING

        self.status = Status.RUNNING
        (problem, sizes), budget = self._problem(tolerances, gives_jacobian), max(evaluations - self.nfev, 1)
        call = one_run(problem, algorithm, budget, iterations, self.x, self.settings.target)
        monitor = Monitor(
            callback=look if self._follow or overspends else None,
            progress=False,
            interruptible=False,
            milestone=None if overspends or self.settings.follows_calls else _iterations_of,
        )
        simulations = BlackBoxDriver(call, monitor, Policy(self._workers), sizes=sizes)
        run = simulations.run()[0]
        take(run)
        self._conclude(run, *simulations.cache.asked()[:2])

    def _move_to(self, x: np.ndarray, values: np.ndarray, known_iterations: int) -> None:
        if self.iterations > known_iterations:
            self.last_move = float(np.linalg.norm(x - self.x))
        self.x, self.fun, self.sides = x, values[0], values[1:]

    def _conclude(self, run: Result, points: np.ndarray, values: np.ndarray) -> None:
        """Unless the run has converged, the answer is its best point by the loose tolerances."""
        stopped, self._near = self.status, bool(run.info["near"])
        self.status, self.evaluated = Status(run.status), (points, values[:, 0])
        self.x, self.fun = run.x, run.fun
        if not np.isfinite(self._first_f):
            self._first_f = next(filter(np.isfinite, values[:, 0]), np.nan)
        self.sides = np.r_[run.ineq, run.eq] if run.status != Status.NO_FINITE_VALUE else np.nan * self.sides
        if len(self.constraints) and self.status not in (Status.CONVERGED, Status.TARGET, Status.NO_FINITE_VALUE):
            holds = self.constraints.hold(values[:, 1:], self._loose_tolerances())
            if (rows := np.flatnonzero(holds & np.isfinite(values[:, 0]))).size:
                best = rows[values[rows, 0].argmin()]
                self.x, self.fun, self.sides = points[best].copy(), values[best, 0], values[best, 1:].copy()
                self.status = Status.STALLED if self.status == Status.INFEASIBLE else self.status
        # The solvers take minus infinity for a failure.
        if self.feasible and (values[self.constraints.hold(values[:, 1:], 0), 0] == -np.inf).any():
            self.status = Status.UNBOUNDED
        if stopped != Status.RUNNING:
            self.status = stopped
        elif self.status in (Status.STALLED, Status.INFEASIBLE) and run.info["ending"] in LIMITS:
            self._near &= self.status == Status.STALLED
            self.status = Status(run.info["ending"])


def _iterations_of(table: RunTable) -> int:
    return int(table.report.info["iterations"][0])


def _refiner_for(n: int, constraints: int) -> type[SQP] | type[ProjectedGradient]:
    if not constraints:
        return SQP if n <= MOST_DENSE_WITHOUT_CONSTRAINTS else LimitedMemory
    return SQP if n <= MAX_DENSE_VARIABLES and n * constraints <= MAX_DENSE_ENTRIES else ProjectedGradient
