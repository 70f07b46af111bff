"""The explanations of all rows of a sweep. A fit's errors come from one batch of runs, and the rest when asked for."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from jcopt.analysis.covariance import covariances, is_vague
from jcopt.analysis.explanation import Explanation
from jcopt.analysis.limits import Variables
from jcopt.local.marquardt.spread import Spread
from jcopt.local.marquardt.whole_runs import ErrorsAtStart
from jcopt.problem import Problem, definition_of
from jcopt.result import Result
from jcopt.run.jobs import Jobs
from jcopt.run.minimize import minimize
from jcopt.xla.arrays import PyTree
from jcopt.xla.settings import own_settings

WIDE = np.dtype(np.float64)


@dataclasses.dataclass(frozen=True)
class _Errors:
    parameters: dict[str, np.ndarray]
    covariance: np.ndarray
    undetermined: np.ndarray
    on_bounds: np.ndarray


class Explanations(Sequence[Explanation]):
    """`why[row]` is the `Explanation` of one row. Each of its attributes is here too, with the rows first.

    `parameters`, `covariance` and `standard_errors` are arrays, and NaN in a row that has none. The others are lists.
    """

    def __init__(
        self, problem: Problem, best: Result, sweep: PyTree, explain: Callable[[Problem, Result], Explanation]
    ) -> None:
        self._problem, self._best, self._sweep, self._explain = problem, best, sweep, explain
        self._jobs = Jobs(problem, np.zeros(1, np.int64), None, sweep, definition_of(problem).box(WIDE))
        if self._jobs.count != len(best.fun):
            raise ValueError(f"the result has {len(best.fun)} rows, but sweep has {self._jobs.count}")
        self._known: dict[int, Explanation] = {}
        self.fun, self.feasible = best.fun, best.feasible

    def __len__(self) -> int:
        return len(self.fun)

    def __getitem__(self, index: PyTree) -> PyTree:
        if isinstance(row := range(len(self))[index], range):
            return [self[each] for each in row]
        if row not in self._known:
            self._known[row] = self._explain(self._problem.replace(args=self._jobs.args(row)), self._best[row])
        return self._known[row]

    def __getattr__(self, name: str) -> list[object]:
        if name not in Explanation.__annotations__:
            raise AttributeError(name)
        return [getattr(each, name) for each in self]

    def __repr__(self) -> str:
        return (
            f"Explanations of {len(self):,} rows, of which {self.feasible.sum():,} are feasible: index one to read it"
        )

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        return self._errors.parameters if self._errors else {}

    @property
    def covariance(self) -> np.ndarray | None:
        return self._errors.covariance if self._errors else None

    @property
    def standard_errors(self) -> np.ndarray | None:
        return np.sqrt(np.diagonal(self._errors.covariance, 0, 1, 2)) if self._errors else None

    @property
    def undetermined(self) -> list[list[str]]:
        return self._names(self._errors.undetermined if self._errors else None)

    @property
    def on_bounds(self) -> list[list[str]]:
        return self._names(self._errors.on_bounds if self._errors else None)

    def _names(self, flags: np.ndarray | None) -> list[list[str]]:
        names, chosen = list(self.parameters), [list[str]() for _ in range(len(self))]
        for row, column in () if flags is None else np.argwhere(flags).tolist():
            chosen[row].append(names[column])
        return chosen

    @functools.cached_property
    def _errors(self) -> _Errors | None:
        functions = definition_of(self._problem).functions
        if functions.combination != "squares" and not functions.likelihood:
            return None
        x = self._best.x.astype(WIDE)
        variables = Variables.of(functions.layout, x)
        with own_settings(True):
            is_plain = not (functions.likelihood or functions.black_box or functions.noisy)
            in_batch = is_plain and self._jobs.model().function.differentiable
        found = self._in_one_batch(x, variables) if in_batch else self._row_by_row(variables.names)
        return _Errors(dict(zip(variables.names, variables.values.T, strict=True)), *found)

    def _in_one_batch(self, x: np.ndarray, variables: Variables) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        start, box = np.nan_to_num(x)[:, None], self._jobs.box
        runs = minimize(self._problem, ErrorsAtStart(), sweep=self._sweep, seeds=1, x0=start)[:, 0]
        spread = Spread._make(runs.info[name] for name in Spread._fields)
        freedom, usable = runs.info["observations"] - spread.rank, self.feasible[:, None]
        with np.errstate(all="ignore"):
            variance = np.where(freedom > 0, runs.fun / freedom, np.inf)
            errors = np.where(spread.errors == np.inf, np.inf, spread.errors * np.sqrt(variance)[:, None])
        errors[~self.feasible] = np.nan
        undetermined = (spread.errors == np.inf) | is_vague(errors, box.upper - box.lower, variance)
        covariance = covariances(spread.root, spread.unseen, variance, errors)
        covariance *= variables.rates[:, None] * variables.rates[:, :, None]
        return covariance, undetermined & usable, spread.on_bounds & usable

    def _row_by_row(self, names: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        covariance = np.full((len(self), len(names), len(names)), np.nan)
        undetermined, on_bounds = np.zeros((2, len(self), len(names)), bool)
        for row in np.flatnonzero(self.feasible).tolist():
            if (why := self[row]).covariance is not None:
                covariance[row] = why.covariance
                undetermined[row], on_bounds[row] = np.isin(names, why.undetermined), np.isin(names, why.on_bounds)
        return covariance, undetermined, on_bounds
