"""A run whose evaluations the user makes: for experiments and job queues."""

import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jcopt.ask_tell.file import Session, load_session, save_session, told
from jcopt.ask_tell.told import read_points, read_rows, read_values
from jcopt.front import Front
from jcopt.modelling.black_box import Columns
from jcopt.modelling.input.functions import NORMS
from jcopt.modelling.input.variables import Variable
from jcopt.multiobjective.driver import DEFAULT_SIZE, front_of, plan_front
from jcopt.primitives.configuration import match_name
from jcopt.primitives.limits import MAX_CONSTRAINTS, MAX_OBJECTIVES, MAX_RESIDUALS, MAX_WORKERS, whole_number
from jcopt.problem import Problem, definition_of, with_functions
from jcopt.records.evaluation_cache import Entry, EvaluationCache
from jcopt.records.evaluations import Origin, Rows
from jcopt.records.point_index import unrounded
from jcopt.result import Result
from jcopt.run.arguments import DEFAULT_ALGORITHM, AlgorithmLike, RuleArguments, Start, read_algorithm, read_seed
from jcopt.run.call import read_call
from jcopt.run.replay.compiled_call import CompiledCall
from jcopt.run.replay.inheritance import Addition, Inheritance
from jcopt.run.replay.opening import given_rows
from jcopt.run.replay.run import ReplayedRun
from jcopt.status import Status


class AskTell:
    """One run, which hands out points with `ask` and takes their values with `tell`.

    Args:
        lower, upper, steps, variables, maximize, eq_tol, ineq_tol, noisy, reliability: as for `Problem`.
        n_ineq, n_eq: how many inequalities (feasible where <= 0) and equalities each point has.
        n_objectives, size: with 2 to 5, `tell` takes so many values as each point's f, and the run is that of `pareto`.
        n_residuals, norm: for a fit, as in `Problem.from_residuals`. `tell` takes so many residuals as each point's f.
        algorithm, budget, target, stop_at_target, history, x0: as for `minimize`.
        seed: the run is that of `minimize` on a black box with `seeds=[seed]`.
        workers: how many points you can evaluate at once. `hybrid` and the SQP then ask for fuller batches.
    """

    _replayed: ReplayedRun | None

    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        variables: Mapping[str, Variable] | None = None,
        steps: ArrayLike | None = None,
        n_ineq: int = 0,
        n_eq: int = 0,
        n_objectives: int = 1,
        size: int = DEFAULT_SIZE,
        n_residuals: int | None = None,
        norm: str = "squares",
        maximize: bool | Sequence[bool] = False,
        eq_tol: ArrayLike | None = None,
        ineq_tol: ArrayLike | None = None,
        algorithm: AlgorithmLike = DEFAULT_ALGORITHM,
        budget: float | None = None,
        target: float | None = None,
        stop_at_target: bool = True,
        history: int | Sequence[int] | None = None,
        x0: Start | None = None,
        seed: int = 0,
        workers: int = 1,
        noisy: bool = False,
        reliability: ArrayLike | None = None,
    ) -> None:
        if any(isinstance(each, Mapping) for each in (eq_tol, ineq_tol, reliability)):
            raise TypeError("a session learns its constraints' names only when told: give tolerances by position")
        form = {"variables": variables, "steps": steps, "maximize": maximize, "eq_tol": eq_tol, "ineq_tol": ineq_tol}
        problem = Problem.from_simulation(told, lower, upper, noisy=noisy, reliability=reliability, **form)
        components, front_size = whole_number("n_objectives", n_objectives, 1, MAX_OBJECTIVES), None
        if n_residuals is not None:
            if components > 1 or problem.maximize:
                raise ValueError("a fit minimises its residuals: leave out n_objectives and maximize")
            components = whole_number("n_residuals", n_residuals, 1, MAX_RESIDUALS)
            with_functions(problem, combination=match_name("norm", norm, NORMS))
        elif components > 1:
            if algorithm != DEFAULT_ALGORITHM or target is not None or history is not None:
                raise ValueError("a front has one algorithm, and no best f: leave out algorithm, target and history")
            problem, algorithm, front_size, budget = plan_front(problem, size, budget)
        functions = definition_of(problem).functions
        functions.signs(n_objectives)  # which checks their number
        rule_arguments = RuleArguments(budget, target, stop_at_target, history)
        call = read_call(problem, algorithm, read_seed(seed), rule_arguments, x0=x0)
        counts = [whole_number(name, n, 0, MAX_CONSTRAINTS) for name, n in (("n_ineq", n_ineq), ("n_eq", n_eq))]
        columns = Columns(functions, [1, *counts], components)
        cache = EvaluationCache(columns, call.jobs.box.lower, whole_number("workers", workers, 1, MAX_WORKERS))
        self._open(Session(call=call, cache=cache, size=front_size, asked=[], additions=[], inherited=0))

    @property
    def done(self) -> bool:
        """Whether the run has ended, and no point waits for its values."""
        return not self._session.asked and self._caught_up().done

    @property
    def waiting(self) -> list[int]:
        """The rows of the last `ask` whose values have not been told."""
        return [row for row, query in enumerate(self._session.asked) if query not in self._cache]

    def ask(self) -> np.ndarray | list[dict[str, object]]:
        """The next points, as a (points, variables) array or, with named variables, a list of dicts.

        Until `tell` has all their values, it gives the same points again.
        """
        if self.done:
            raise RuntimeError("the run has ended, so there is nothing to ask: check `done`, and read result()")
        asked = self._session.asked
        asked[:] = asked or self._caught_up().missing
        x, layout = self._cache.points(asked), self._definition.functions.layout
        return x if layout is None else [layout.plain(point) for point in x]

    def tell(self, f: object, ineq: object = None, eq: object = None, *, rows: ArrayLike | None = None) -> None:
        """The values at these `rows` of the last `ask`, or at all that are waiting. None or NaN marks a failure."""
        asked, cache = self._session.asked, self._cache
        if not asked:
            raise RuntimeError("no points wait for their values: call ask() before each tell(), and tell each row once")
        places = self.waiting if rows is None else read_rows(rows, len(asked), self.waiting)
        outputs = read_values(self._definition.functions, cache.columns, len(places), f, ineq, eq)
        for place, values, components in zip(places, *outputs, strict=True):
            cache.add(Entry(query=asked[place], run=0, values=values, components=components))
        if all(query in cache for query in reversed(asked)):
            asked.clear()

    def add(self, x: object, f: object, ineq: object = None, eq: object = None) -> None:
        """Values at one point or several that were not asked for. They cost no budget, and are not asked for later.

        `x` has the form that `ask` gives. Points outside the bounds inform the models, but are never returned.
        """
        session, cache = self._session, self._cache
        points = unrounded(session.call.jobs.box, read_points(self._definition, x))
        values, components = read_values(self._definition.functions, cache.columns, len(points), f, ineq, eq)
        started = bool(session.asked) or cache.count > session.inherited
        replayed = self._caught_up() if started else None
        rows = Rows.given(points, values, components[:, : cache.columns.n_objectives], Origin.ADDED)
        self._given.extend(cache.table.extend(rows))
        if replayed is None:
            session.additions[:] = [Addition(len(self._given), free_from=0, shown_from=0)]
            self._replayed = None
        else:
            session.additions.append(replayed.addition(len(self._given), handed_out=bool(session.asked)))

    def result(self) -> Result:
        """The best point so far, as a result with one run."""
        if self._session.size is not None:
            raise ValueError("a session with several objectives has no one best point: read front()")
        return self._result()

    def front(self) -> Front:
        """With several objectives, the front so far."""
        session = self._session
        if session.size is None:
            raise ValueError("a session with one objective has no front: read result(), or give n_objectives")
        run, added = self._result()[0], self._caught_up().best_given() if session.additions else None
        return front_of(session.call.problem, run, session.size, added)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the settings, every value told, and the points that wait for theirs. The file holds no pickle."""
        save_session(path, self._session)

    @staticmethod
    def load(path: str | os.PathLike[str], algorithm: AlgorithmLike | None = None) -> "AskTell":
        """Reads a file written by `save`. Your own `algorithm`, or one with an optax optimiser, must be given again."""
        session = object.__new__(AskTell)
        session._open(load_session(path, None if algorithm is None else read_algorithm(algorithm)))
        session._caught_up()
        return session

    def __repr__(self) -> str:
        return f"AskTell({self._cache.count} points told, {len(self.waiting)} waiting)"

    def _result(self) -> Result:
        replayed = self._caught_up()
        if len(self.waiting) < len(self._session.asked):
            self._replayed = None
            replayed.advance(partly=True)
            self._replayed = replayed
        if self._session.additions:
            replayed.post_best_given()
        return self._compiled.result(Status.RUNNING)

    def _open(self, session: Session) -> None:
        self._session, self._cache, self._definition = session, session.cache, definition_of(session.call.problem)
        self._compiled = CompiledCall(session.call, session.cache)
        self._given = given_rows(session.cache, 0, session.inherited)
        self._replayed = None

    def _caught_up(self) -> ReplayedRun:
        """The run, once it has been through all that was told. After Ctrl-C, or `load`, it replays from the start."""
        replayed, self._replayed = self._replayed or self._from_the_start(), None
        replayed.advance()
        session, count = self._session, self._cache.count
        if replayed.spent < count and session.inherited < count:
            if not session.inherited:
                warnings.warn(
                    f"this session cannot retrace its {count} points, as happens with another version, machine or "
                    "algorithm: the search starts again from the best of them, and they still count towards the budget",
                    RuntimeWarning,
                    stacklevel=3,
                )
            everything = Addition(len(self._cache.table.rows.x), free_from=0, shown_from=0)
            session.additions[:] = [everything] if everything.rows > count else []
            self._open(session._replace(inherited=count))
            return self._caught_up()
        self._replayed = replayed
        return replayed

    def _from_the_start(self) -> ReplayedRun:
        inherited, additions = self._session.inherited, self._session.additions
        rows = max([inherited, *(each.rows for each in additions if each.shown_from == 0)])
        return ReplayedRun(self._compiled, 0, Inheritance(self._given, rows, inherited, additions))
