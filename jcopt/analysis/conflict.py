"""Finds constraints that cannot all hold, with none spare: the additive method, then the deletion filter.

Both are described by Chinneck ("Feasibility and Infeasibility in Optimization", 2008). A search that succeeds stops at
once and one that fails takes its whole budget, so the set is grown from below, where most searches succeed.
"""

from typing import Any

import numpy as np

from jcopt.analysis.evaluator import Evaluator
from jcopt.problem import Problem, definition_of
from jcopt.run.arguments import AMPLE_SHOWINGS
from jcopt.run.minimize import minimize
from jcopt.status import Status

IGNORED = 1e30  # the tolerance of a constraint that is left out, so that every search has the same compiled code
BLACK_BOX_BUDGET = 100  # of one search, for each variable and one more
BLOCK, MOST_DRAWS, CLEAR = 4, 32, 3  # under noise: draws at a time, and in all; and standard errors
ONE_BY_ONE = 8  # a larger set grows, and is thinned, by several constraints at a time


class Searches:
    """Looks for points that meet sets of constraints, and remembers every point that it finds."""

    def __init__(self, problem: Problem, evaluator: Evaluator, options: dict[str, Any]) -> None:
        self._problem, self._evaluator, self._model, self._options = problem, evaluator, evaluator.model, dict(options)
        if definition_of(problem).functions.black_box:
            share = definition_of(problem).greatest_reliability or 0
            least = round(AMPLE_SHOWINGS / (1 - share))
            self._options.setdefault("budget", max(BLACK_BOX_BUDGET * (len(evaluator.x) + 1), least))
        self.evaluations = 0
        self.points = [evaluator.x]
        self.violations = [self._model.violations(evaluator.outputs[: 1 + len(self._model.floor)], np)]

    def known(self, held: np.ndarray) -> int | None:
        """The latest point that meets the constraints that are `held`."""
        return next((i for i in reversed(range(len(self.points))) if not self.violations[i][held].any()), None)

    def find(self, held: np.ndarray) -> int | None:
        """The same, after a search if none is known."""
        if self.known(held) is None:
            self._search(held)
        return self.known(held)

    def _search(self, held: np.ndarray) -> None:
        ineq_tol, eq_tol = np.split(np.where(held, self._model.ceiling, IGNORED), [self._model.function.n_ineq])
        problem = self._problem.replace(ineq_tol=ineq_tol, eq_tol=eq_tol)
        nearest = self.points[int(np.argmin([violation[held].sum() for violation in self.violations]))]
        any_value = definition_of(problem).functions.sign * np.inf
        result = minimize(problem, x0=nearest, target=any_value, progress=False, **self._options)
        if (result.status == Status.INTERRUPTED).any():
            raise KeyboardInterrupt  # a search that was cut short shows nothing
        self.evaluations += int(result.evaluations.sum())
        for run in result:
            if np.isfinite(run.violation):
                violations = self._model.violations(np.r_[run.fun, run.ineq, run.eq], np)
                if self._model.function.noisy and run.reliability is None:
                    violations[held] *= run.evaluations_to_target < 0  # a search that luck has stopped did not fail
                    violations *= self._clearly_violated(run.x, violations > 0)
                self.points.append(run.x)
                self.violations.append(violations)

    def _clearly_violated(self, x: np.ndarray, suspected: np.ndarray) -> np.ndarray:
        """Which of the `suspected` constraints fresh draws at `x` show to be violated, beyond their noise."""
        clear, draws = np.zeros_like(suspected), np.empty((0, 1 + len(suspected)))
        for _ in range(MOST_DRAWS // BLOCK):
            if (clear == suspected).all():
                break
            block = np.array([self._evaluator.draw(x.astype(np.float64))[: draws.shape[1]] for _ in range(BLOCK)])
            draws = np.r_[draws, block[np.isfinite(block[:, 1:]).all(axis=1)]]
            if len(draws) > 1:
                errors = draws[:, 1:].std(axis=0, ddof=1) / np.sqrt(len(draws))
                student = CLEAR * np.exp(3 / (len(draws) - 1))  # close to the quantile of Student's t
                clear |= suspected & (self._model.violations(draws.mean(axis=0), np) > student * errors)
        return clear


def find_conflict(searches: Searches) -> np.ndarray:
    """Which constraints are in it. None is, if a point turns up that meets them all."""
    held = np.zeros(len(searches.violations[0]), bool)
    while True:
        while (found := searches.find(held)) is not None:
            violations = searches.violations[found]
            if not violations.any():
                return np.zeros_like(held)
            worst = np.argsort(-violations)[: max(1, held.sum() - ONE_BY_ONE)]
            held[worst[violations[worst] > 0]] = True
        _thin(searches, held)
        if searches.known(held) is None:  # or else a later search has done what an earlier one could not
            return held


def _thin(searches: Searches, held: np.ndarray) -> None:
    """Takes out of `held` every constraint without which the rest still cannot hold."""
    (members,) = np.nonzero(held)
    blocks = np.array_split(members, min(len(members), ONE_BY_ONE))[::-1]
    while blocks:
        block = blocks.pop()
        held[block] = False
        if searches.find(held) is not None:
            held[block] = True
            blocks += np.array_split(block, 2) if len(block) > 1 else []
