"""The front door of the analysis."""

import contextlib
import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, TypedDict, Unpack, overload

import numpy as np
from jax import Device

from jcopt.analysis.conflict import Searches, find_conflict
from jcopt.analysis.covariance import Uncertainty, is_vague, uncertainty
from jcopt.analysis.evaluator import Evaluator
from jcopt.analysis.explanation import ByName, Explanation, listed
from jcopt.analysis.limits import Limits, Variables
from jcopt.analysis.multipliers import Balance, balance, with_pinned_variables
from jcopt.analysis.sweep import Explanations
from jcopt.core.algorithm import Algorithm
from jcopt.local.refiner import Refiner
from jcopt.modelling.black_box import caller
from jcopt.primitives.limits import MAX_DENSE_ENTRIES, MAX_DENSE_VARIABLES
from jcopt.problem import Problem, definition_of
from jcopt.result import Result, map_arrays
from jcopt.run.arguments import check_problem
from jcopt.run.monitor import check_seconds
from jcopt.run.workers.evaluators import InTurn, Policy, evaluator_for
from jcopt.xla.arrays import PyTree, is_traced
from jcopt.xla.settings import own_settings

MOST_ENTRIES = 5 * MAX_DENSE_ENTRIES  # of the Jacobian
SAME_VALUE = 1e-3


class SearchOptions(TypedDict, total=False):
    algorithm: str | Algorithm | Refiner
    budget: int | None
    seeds: int | Sequence[int]
    device: str | Device | Sequence[Device] | None
    cores: int | None
    workers: int | Executor | None
    timeout: float | None
    errors: str


@overload
def explain(problem: Problem, result: Result, **options: Unpack[SearchOptions]) -> Explanation: ...
@overload
def explain(problem: Problem, result: Result, *, sweep: PyTree, **options: Unpack[SearchOptions]) -> Explanations: ...
def explain(
    problem: Problem, result: Result, *, sweep: PyTree = None, **options: Unpack[SearchOptions]
) -> Explanation | Explanations:
    """Says which limits bind at the best point of a `result`, and what relaxing each would gain.

    If the point is infeasible it looks for constraints that conflict, and for a fit it gives standard errors.
    Stepped variables are held where they are.

    Args:
        sweep: the one that `minimize` was given. There is then an explanation for each of its rows.
        options: those of `minimize`, for each search for a conflict: `algorithm`, `budget`, `seeds`, `device`,
            `cores`, `workers`, `timeout` and `errors`. With `budget=0` there is no search.
    """
    best = _read(problem, result, options, sweep is not None)
    if sweep is not None:
        return Explanations(problem, best, sweep, functools.partial(explain, **options))
    if not np.isfinite(best.violation):
        raise ValueError(f"the result has no point to explain: its best run {best.message}")
    with own_settings(True), _simulator(problem, options) as simulator:
        x = definition_of(problem).box(np.dtype(np.float64)).snap(best.x.astype(np.float64), np)
        evaluator = Evaluator(problem, x, best.x.dtype.name, simulator)
        return _Analysis(problem, best, evaluator).explanation(options)


def _simulator(problem: Problem, options: SearchOptions) -> contextlib.AbstractContextManager[InTurn | None]:
    """What calls a black box, one point at a time."""
    functions = definition_of(problem).functions
    if not functions.black_box:
        return contextlib.nullcontext()
    check_seconds("timeout", options.get("timeout"))
    policy = Policy(timeout=options.get("timeout"), forgiving=options.get("errors") == "fail")
    return contextlib.closing(evaluator_for(caller(functions, problem.args), policy))


def _read(problem: Problem, result: Result, options: SearchOptions, swept: bool) -> Result:
    check_problem(problem)
    if not isinstance(result, Result):
        raise TypeError(f"result must be a jcopt.Result, from minimize, solve or refine, not {result!r:.60}")
    if unknown := [name for name in options if name not in SearchOptions.__annotations__]:
        raise TypeError(f"explain takes no {unknown[0]}: its options are {', '.join(SearchOptions.__annotations__)}")
    if is_traced(result, problem.lower, problem.upper, problem.args):
        raise TypeError("explain runs on the host and cannot be traced: call it outside jit, vmap and grad")
    if np.ndim(result.fun) > 1 and not swept:
        if result.settings:
            raise ValueError("each row of a grid has its own best run: explain one, such as result[0]")
        raise ValueError("each row of a sweep is another problem: give explain the same sweep= as minimize")
    if np.ndim(result.fun) != 2 and swept:
        raise ValueError("sweep= needs the whole result of that sweep, with its rows and its seeds")
    if not np.size(result.fun):
        raise ValueError("the result holds no run")
    best = map_arrays(np.asarray, result).best
    if best.x.shape[-1] != len(problem.steps):
        raise ValueError(f"the result has {best.x.shape[-1]} variables, but the problem has {len(problem.steps)}")
    return best


class _Analysis:
    """Builds an explanation, and gathers its notes on the way."""

    def __init__(self, problem: Problem, best: Result, evaluator: Evaluator) -> None:
        self._problem, self._best, self._evaluator = problem, best, evaluator
        self._functions, self._function = definition_of(problem).functions, evaluator.model.function
        self._notes: list[str] = []
        self._tight = float(np.finfo(best.x.dtype).eps) ** 0.6
        self._take_the_results_values()
        self._variables = Variables.of(self._functions.layout, evaluator.x)
        self._limits = Limits.of(evaluator, self._variables)
        self._violated = self._limits.slacks < 0
        n = len(evaluator.x)
        self._dense = n <= MAX_DENSE_VARIABLES and n * len(evaluator.outputs) <= MOST_ENTRIES

    def explanation(self, options: SearchOptions) -> Explanation:
        feasible, found = not self._violated.any(), self._balance()
        if feasible and not found.active.any():
            self._notes.append("No constraint or bound is active.")
        conflict = [] if feasible else self._conflict(options)
        has_errors = self._function.combination == "squares" or self._functions.likelihood
        fit = self._fit(found) if feasible and has_errors else {}
        if self._problem.steps.any():
            held = [name for name, step in zip(self._variables.names, self._problem.steps, strict=True) if step]
            self._notes += [f"Held fixed, since they have steps: {listed(held)}."] * feasible
        if self._function.noisy:
            self._notes.append("The functions are noisy, so these figures are rough.")
        if self._functions.black_box:
            self._notes.append(f"This took {self._evaluator.evaluations:,} evaluations of the black box.")
        slacks, multipliers = self._in_users_units(found.multipliers)
        slacks[found.active & np.isinf(self._limits.slacks)] = 0  # the bound of a pinned variable
        return Explanation(
            fun=float(self._functions.sign * self._evaluator.outputs[0]),
            feasible=feasible,
            active=self._names(found.active),
            violated=self._names(self._violated),
            slacks=self._by_name(slacks, found.active),
            multipliers=self._by_name(multipliers, found.active),
            not_unique=self._names(found.not_unique),
            conflict=conflict,
            evaluations=self._evaluator.evaluations,
            notes=self._notes,
            **fit,
        )

    def _take_the_results_values(self) -> None:
        """Rounding or noise must not turn the result's verdict, so its constraints count if it is of this problem."""
        best, outputs, function = self._best, self._evaluator.outputs, self._function
        stored = np.r_[self._functions.sign * best.fun, best.ineq, best.eq].astype(np.float64)
        if not np.isfinite(outputs).all() and not function.guarded:
            raise ValueError("the problem's functions give NaN or inf at the result's point: is it of this problem?")
        if (len(best.ineq), len(best.eq)) != (function.n_ineq, function.n_eq):
            raise ValueError(
                f"the result has {len(best.ineq)} inequalities and {len(best.eq)} equalities, "
                f"but the problem has {function.n_ineq} and {function.n_eq}"
            )
        fresh, model = outputs[: len(stored)], self._evaluator.model
        floor = self._tight * (1 + np.abs(np.nan_to_num(stored)).max())
        if function.noisy:  # a fresh draw says less than the result's estimates
            self._evaluator.outputs = np.r_[stored, outputs[len(stored) :]]
        elif not np.allclose(fresh, stored, rtol=SAME_VALUE, atol=floor, equal_nan=True):
            self._notes.append("The problem gives other values at this point than the result holds. Its own are used.")
        elif best.feasible and model.violations(fresh, np).any():
            inside = np.clip(fresh[1:], model.floor, model.ceiling)
            if not model.violations(stored * (1 - self._tight), np).any():
                self._evaluator.outputs = np.r_[fresh[0], inside, outputs[len(stored) :]]

    def _balance(self) -> Balance:
        limits, evaluator = self._limits, self._evaluator
        nothing, unknown = np.zeros(len(limits.names), bool), np.full(len(limits.names), np.nan)
        touching = (limits.equalities | (limits.values >= -self._tight)) & ~self._violated
        plain = Balance(active=touching, multipliers=unknown, not_unique=nothing, stationary=True)
        if self._violated.any():
            return plain
        if self._best.reliability is not None:  # slopes of single draws say little of a quantile's
            unknown[: limits.n_constraints] = self._best.multipliers
            unknown[limits.n_constraints :] = np.where(touching, np.nan, 0)[limits.n_constraints :]
            self._notes.append(
                "The run ended before it had checked its reliability, so the point may not have it."
                if np.isnan(self._best.reliability).any()
                else "The inequalities' slacks and multipliers are those of their quantiles."
            )
            return plain._replace(active=touching | (unknown > 0))
        if not self._dense:
            self._notes.append(
                f"Slopes are worked out for at most {MAX_DENSE_VARIABLES:,} variables and {MOST_ENTRIES:,} Jacobian "
                "entries, so the only multipliers are those that the result holds."
            )
            if self._best.multipliers is not None:
                unknown[: limits.n_constraints] = self._best.multipliers
            return plain
        if not np.isfinite(evaluator.jacobian).all():
            self._notes.append("The functions fail beside this point, so there are no multipliers.")
            return plain
        found = with_pinned_variables(balance(evaluator, limits, self._tight), evaluator)
        if not found.stationary and not self._function.noisy:
            self._notes.append("The point is not a smooth optimum, so these figures are rough. Try refining it.")
        if found.not_unique.any():
            self._notes.append(
                f"The multipliers of {listed(self._names(found.not_unique))} are not unique: "
                "relaxing one of them alone may gain less than is shown, or nothing."
            )
        return found

    def _conflict(self, options: SearchOptions) -> list[str]:
        if options.get("budget") == 0:
            self._notes.append("No conflict was searched for.")
            return []
        searches = Searches(self._problem, self._evaluator, dict(options))
        conflict = self._names(find_conflict(searches))
        self._evaluator.evaluations += searches.evaluations
        if not conflict:
            self._notes.append(
                "There is no conflict: a new search met every constraint. Give minimize a larger budget."
            )
            return conflict
        claim = "cannot hold" if len(conflict) == 1 else "cannot all hold"
        spare = "" if len(conflict) == 1 else ", but without any one of them the rest can"
        self._notes.append(f"Conflict: {listed(conflict)} {claim} inside the bounds{spare}.")
        self._notes.append("This comes from search and is no proof. There may be other conflicts too.")
        return conflict

    def _fit(self, found: Balance) -> dict[str, Any]:
        evaluator, variables, count = self._evaluator, self._variables, self._limits.n_constraints
        if not self._dense or not np.isfinite(evaluator.jacobian).all():
            self._notes.append("Without slopes there are no standard errors.")
            return {}
        on_bounds = np.logical_or(*found.active[count:].reshape(2, -1))
        normals = evaluator.jacobian[1 : 1 + count][found.active[:count]]
        spread = self._uncertainty(found, evaluator.free & ~on_bounds, normals)
        errors, variance = np.sqrt(np.diag(spread.covariance)), np.inf if spread.degrees_of_freedom == 0 else 1
        undetermined = spread.undetermined | is_vague(errors, evaluator.box.upper - evaluator.box.lower, variance)
        covariance = spread.covariance * np.outer(variables.rates, variables.rates)
        names = {
            "undetermined": _chosen(variables.names, undetermined),
            "on_bounds": _chosen(variables.names, on_bounds),
        }
        if names["undetermined"]:
            self._notes.append(f"The data cannot determine {listed(names['undetermined'])}.")
        if names["on_bounds"]:
            self._notes.append(f"On a bound, and held there for the other errors: {listed(names['on_bounds'])}.")
        if len(normals):
            self._notes.append("The errors are those of a fit that keeps to the active constraints.")
        if not spread.converged:
            self._notes.append("The fit has not converged, so the errors are rough. Try refining it.")
        return names | {
            "parameters": dict(zip(variables.names, variables.values.tolist(), strict=True)),
            "covariance": covariance,
            "standard_errors": np.sqrt(np.diag(covariance)),
        }

    def _uncertainty(self, found: Balance, free: np.ndarray, normals: np.ndarray) -> Uncertainty:
        evaluator, count = self._evaluator, self._limits.n_constraints
        if self._functions.likelihood:
            from jcopt.analysis.information import information  # it imports SciPy

            return information(evaluator, found.multipliers[:count], free, normals)
        residuals, jacobian = evaluator.outputs[1 + count :], evaluator.jacobian[1 + count :]
        rounding = self._tight * np.linalg.norm(jacobian * evaluator.x)
        spread = uncertainty(residuals, jacobian, free, normals, evaluator.jacobian_error, float(rounding))
        self._notes.append(
            f"The residuals have {freedom:,} degrees of freedom, and the standard deviation "
            f"{np.sqrt(residuals @ residuals / freedom):.4g}."
            if (freedom := spread.degrees_of_freedom)
            else "There are no residuals to spare, so their variance is unknown."
        )
        return spread

    def _in_users_units(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slacks and multipliers, with the bounds of a logarithm as those of its variable."""
        limits, variables = self._limits, self._variables
        rates = np.r_[np.ones(limits.n_constraints), np.tile(variables.rates, 2)]
        below, above = limits.slacks[limits.n_constraints :].reshape(2, -1)
        with np.errstate(over="ignore"):
            rooms = np.where(variables.logarithmic, [-np.expm1(-below), np.expm1(above)], [below, above])
        return np.r_[limits.slacks[: limits.n_constraints], rooms.ravel()] * rates, multipliers / rates

    def _names(self, chosen: np.ndarray) -> list[str]:
        return _chosen(self._limits.names, chosen)

    def _by_name(self, numbers: np.ndarray, active: np.ndarray) -> ByName:
        """It lists the names of `Result.constraints`, and the active bounds."""
        limits, n_ineq = self._limits, self._function.n_ineq
        each = dict(zip(limits.names, numbers.tolist(), strict=True))
        shown = {
            name: part[place] if isinstance(place, slice) else float(part[place])
            for kind, part in (("ineq", numbers[:n_ineq]), ("eq", numbers[n_ineq:]))
            for name, place in self._function.names.places(kind).items()
        }
        bounds = _chosen(limits.names[limits.n_constraints :], active[limits.n_constraints :])
        return ByName(shown | {name: each[name] for name in bounds}, each)


def _chosen(names: list[str], chosen: np.ndarray) -> list[str]:
    return [names[place] for place in np.flatnonzero(chosen)]
