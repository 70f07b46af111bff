"""Runs a batch of fits through `minimize`.

A sweep has one box. So where bounds differ, each fit's range is stretched over a common one, and a parameter is held
by shrinking its range to nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypedDict

import jax
import numpy as np
from numpy.typing import DTypeLike

from jcopt.engine.back_ends.choice import Devices
from jcopt.fits.data import Data, Index
from jcopt.fits.problems import Recipe, Row
from jcopt.local.marquardt.spread import Spread
from jcopt.local.marquardt.whole_runs import ErrorsAtStart, QuickFit
from jcopt.modelling.tracing.outline import FEWEST_VARIABLES
from jcopt.primitives.limits import MAX_BUDGET, MAX_RESIDUALS
from jcopt.result import Result
from jcopt.run.arguments import AlgorithmLike, RuleArguments
from jcopt.run.call import read_call
from jcopt.run.minimize import minimize
from jcopt.status import Status
from jcopt.storage.archive import Header
from jcopt.xla.arrays import PyTree
from jcopt.xla.settings import own_settings

SEARCHES = 4  # of the whole box, for each fit that has no start
RAN_ON = ("device", "back_end", "device_reason")


class Options(TypedDict):
    dtype: DTypeLike
    device: Devices
    cores: int | None
    progress: bool | None


class Answers(NamedTuple):
    x: np.ndarray
    f: np.ndarray  # inf unless it is feasible
    status: np.ndarray
    spread: Spread | None = None
    residuals: np.ndarray | None = None  # for a loss whose errors need them


@dataclasses.dataclass(frozen=True)
class Batch:
    recipe: Recipe
    options: Options
    varies: np.ndarray  # which parameters have bounds that differ between fits
    mode: str = "forward"  # in which the model can be differentiated
    ran_on: Header = dataclasses.field(default_factory=dict)  # filled by the first runs

    def suited(self, data: Data) -> "Batch":
        """With the model's mode. One that JAX can run but not differentiate is differenced on the host."""
        curve = self.recipe.curve
        if not curve.on_host and (mode := _Group(self, data.take(np.s_[:1]), None, None).mode()) != "finite":
            return dataclasses.replace(self, mode=mode)
        recipe = dataclasses.replace(self.recipe, curve=dataclasses.replace(curve, on_host=True))
        # Python runs one call at a time, and a model need not be safe in threads.
        return dataclasses.replace(self, recipe=recipe, options=self.options | {"cores": 1, "device": "cpu"})

    def fit(self, data: Data, start: np.ndarray | None) -> Answers:
        """The best parameters and their spread."""
        return self._by_groups(data, start, None, _fitted)

    def held(self, data: Data, start: np.ndarray, held: np.ndarray) -> Answers:
        """The best parameters, where those that are `held` keep their start."""
        return self._by_groups(data, start, held, functools.partial(_descended, with_errors=False))

    def _by_groups(
        self, data: Data, start: np.ndarray | None, held: np.ndarray | None, work: Callable[..., Answers]
    ) -> Answers:
        whole = None
        for index in self._groups(data):
            group = _Group(self, data.take(index), *(None if a is None else a[index] for a in (start, held)))
            answers = group.in_parameters(work(group))
            if isinstance(index, slice):
                return answers
            whole = with_rows(whole or blank_like(answers, len(data.y)), index, answers)
        assert whole is not None
        return whole

    def _groups(self, data: Data) -> Iterator[Index]:
        """Of fits that lack the same bounds."""
        lacking = np.isinf(np.c_[data.lower[:, self.varies], data.upper[:, self.varies]])
        if (lacking == lacking[0]).all():
            yield slice(None)
            return
        kinds, members = np.unique(lacking, axis=0, return_inverse=True)
        yield from (np.flatnonzero(members.ravel() == kind) for kind in range(len(kinds)))


class _Group:
    """Fits that share a box. `start` is in its variables."""

    def __init__(self, batch: Batch, data: Data, start: np.ndarray | None, held: np.ndarray | None) -> None:
        self.recipe, self._batch, self._data = batch.recipe, batch, data
        lower, upper, varies = data.lower, data.upper, batch.varies
        has_lower, has_upper = varies & np.isfinite(lower[0]), varies & np.isfinite(upper[0])
        self._ends_at_one = has_lower & has_upper
        self._box = (
            np.select([has_lower, varies], [0, -np.inf], lower[0]),
            np.select([has_upper, varies], [has_lower, np.inf], upper[0]),
        )
        placing: tuple[np.ndarray, ...] = ()
        self.start = start
        if varies.any() or held is not None:
            offset = np.where(has_lower, lower, np.where(has_upper, upper, 0))
            factor = np.where(self._ends_at_one, upper - lower, 1)
            factor = np.where(self._ends_at_one & (offset + factor > upper), np.nextafter(factor, 0), factor)
            if start is not None:
                self.start = (start - offset) / np.where(factor > 0, factor, 1)
            if held is not None and start is not None:
                offset, factor = np.where(held, start, offset), np.where(held, 0, factor)
            placing = offset, factor
        bounds = (lower, upper) if self.recipe.curve.on_host else ()
        row = Row(data.y, data.weights, data.x, bounds, placing)
        self._rows: Row = jax.tree.map(lambda rows: np.broadcast_to(rows, (len(data.y), *rows.shape[1:])), row)

    def mode(self) -> str:
        """The runs will use this same trace."""
        problem, dtype = self.recipe.problem(*self._box), np.dtype(self._batch.options["dtype"])
        seeds, x0, rules = np.zeros(1, np.int64), np.zeros(len(problem.steps)), RuleArguments(MAX_BUDGET)
        call = read_call(problem, "sqp", seeds, rules, x0=x0, sweep=(self._rows,), dtype=dtype)
        with own_settings(dtype == np.float64):
            return call.jobs.model().function.mode(MAX_RESIDUALS)

    def run(self, algorithm: AlgorithmLike, x0: np.ndarray | None, index: Index = np.s_[:], seeds: int = 1) -> Result:
        """The best run of each fit at `index`."""
        problem = self.recipe.problem(*self._box, linear=isinstance(algorithm, ErrorsAtStart))
        result = minimize(
            problem,
            algorithm,
            seeds=seeds,
            x0=None if x0 is None else x0[index, None],
            sweep=(jax.tree.map(lambda rows: rows[index], self._rows),),
            **self._batch.options,
        )
        if not self._batch.ran_on:
            self._batch.ran_on.update({name: result.metadata[name] for name in RAN_ON if name in result.metadata})
        return result.best if x0 is None else result[:, 0]

    def in_parameters(self, answers: Answers) -> Answers:
        if not self._rows.placing:
            return answers
        factor, spread = self._rows.placing[1], answers.spread
        at_end = self._ends_at_one & (answers.x == 1) & (factor > 0)
        x = np.where(at_end, self._data.upper, self._rows.parameters(answers.x)).astype(answers.x.dtype)
        if spread is not None:
            spread = spread._replace(
                root=spread.root * factor[:, :, None],
                errors=spread.errors * np.where(factor > 0, factor, np.nan),
                on_bounds=spread.on_bounds & (factor > 0),
            )
        return answers._replace(x=x, spread=spread)


def _fitted(group: _Group) -> Answers:
    if group.start is None:
        searched = group.run("hybrid", None, seeds=1 if group.recipe.curve.on_host else SEARCHES)
        if (searched.status == Status.INTERRUPTED).any():
            raise KeyboardInterrupt
        group.start = searched.x
    return _descended(group, with_errors=True)


def _descended(group: _Group, with_errors: bool) -> Answers:
    """Most fits end in the quick kernel. The trust-region method starts the others again, and the better end stands."""
    recipe, start = group.recipe, group.start
    assert start is not None
    if recipe.is_constrained or recipe.loss == "absolute" or start.shape[1] >= FEWEST_VARIABLES:
        answers = _answers(group.run("sqp", start))
        return _measured(group, answers, np.s_[:]) if with_errors else answers
    at_once = with_errors and recipe.loss == "squares"
    answers = _answers(group.run(QuickFit(with_errors=at_once), start))
    (doubtful,) = np.nonzero(answers.status != Status.CONVERGED)
    if len(doubtful) and not (answers.status == Status.INTERRUPTED).any():
        again = _answers(group.run("sqp", start, doubtful))
        is_worse = again.f > answers.f[doubtful] * (1 + np.finfo(again.f.dtype).eps ** 0.5)
        if is_worse.any():  # then it is asked to finish what the quick kernel found
            again = with_rows(again, is_worse, _answers(group.run("sqp", answers.x, doubtful[is_worse])))
        answers.x[doubtful], answers.f[doubtful], answers.status[doubtful] = again[:3]
        answers = _measured(group, answers, doubtful) if at_once else answers
    return _measured(group, answers, np.s_[:]) if with_errors and not at_once else answers


def _measured(group: _Group, answers: Answers, index: Index) -> Answers:
    """With the spread of the fits at `index`, or of all if they have none yet."""
    measured = group.run(ErrorsAtStart(), np.nan_to_num(answers.x), index)
    spread = _answers(measured).spread
    if answers.spread is not None:
        return answers._replace(spread=with_rows(answers.spread, index, spread))
    return answers._replace(spread=spread, residuals=measured.info["residuals"])


def _answers(result: Result) -> Answers:
    spread = Spread._make(result.info[name] for name in Spread._fields) if "root" in result.info else None
    x = np.asarray(result.info.get("polished", result.x))
    return Answers(x, np.where(result.feasible, result.fun, np.inf), result.status, spread)


def blank_like(rows: PyTree, count: int) -> PyTree:
    """So many rows of NaN or zero."""
    return jax.tree.map(lambda a: np.full((count, *a.shape[1:]), np.nan if a.dtype.kind == "f" else 0, a.dtype), rows)


def with_rows(whole: PyTree, index: Index, rows: PyTree) -> PyTree:
    """`whole`, after they have been written into it."""
    for leaf, part in zip(jax.tree.leaves(whole), jax.tree.leaves(rows), strict=True):
        leaf[index] = part
    return whole
