"""A run whose evaluations the user makes: for experiments and job queues."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jcopt.algorithms.settings import from_settings, to_settings
from jcopt.core.budget import Rules
from jcopt.modelling.black_box import Columns
from jcopt.modelling.input.values import as_numbers, in_point_order, is_pandas
from jcopt.modelling.input.variables import Layout
from jcopt.primitives.limits import MAX_CONSTRAINTS, MAX_WORKERS, whole_number
from jcopt.problem import Problem, definition_of, with_functions
from jcopt.records.evaluation_cache import NO_TICKET, Entry, EvaluationCache, Query, key_of
from jcopt.result import Result
from jcopt.run import arguments
from jcopt.run.call import VERSIONS, Call
from jcopt.run.jobs import Jobs
from jcopt.run.replay.compiled_call import CompiledCall
from jcopt.run.replay.earlier import Earlier
from jcopt.run.replay.inheritance import own_points
from jcopt.run.replay.run import Addition, Inheritance, ReplayedRun
from jcopt.status import Status
from jcopt.storage.archive import damaged, read_archive, write_archive

SESSION_VERSION = 2
FLOAT = np.dtype(np.float64)


class AskTell:
    """One run, which hands out points with `ask` and takes their values with `tell`.

    Args:
        lower, upper, steps, variables, maximize, eq_tol, ineq_tol, noisy: as for `Problem`.
        n_ineq, n_eq: how many inequalities (feasible where <= 0) and equalities each point has.
        algorithm, budget, target, stop_at_target, history, x0: as for `minimize`.
        seed: the run is that of `minimize` on a black box with `seeds=[seed]`.
        workers: how many points you can evaluate at once. `hybrid` and the SQP then ask for fuller batches.
    """

    _asked: list[Query]
    _earlier: Earlier  # the points that the run has inherited, and then those that were added
    _replayed: ReplayedRun | None

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        *,
        variables: Mapping[str, Any] | None = None,
        steps: Any = None,
        n_ineq: int = 0,
        n_eq: int = 0,
        maximize: bool = False,
        eq_tol: Any = None,
        ineq_tol: Any = None,
        algorithm: Any = arguments.DEFAULT_ALGORITHM,
        budget: Any = None,
        target: Any = None,
        stop_at_target: bool = True,
        history: Any = None,
        x0: Any = None,
        seed: int = 0,
        workers: int = 1,
        noisy: bool = False,
    ) -> None:
        form = {"variables": variables, "steps": steps, "maximize": maximize, "eq_tol": eq_tol, "ineq_tol": ineq_tol}
        if isinstance(eq_tol, Mapping) or isinstance(ineq_tol, Mapping):
            raise TypeError("a session learns its constraints' names only when told: give tolerances by position")
        problem = Problem.from_simulation(told, lower, upper, noisy=noisy, **form)
        algorithm = arguments.read_algorithm(algorithm)
        rules = arguments.read_rules(problem, algorithm, FLOAT, budget, target, stop_at_target, history)
        jobs = Jobs(problem, np.array([whole_number("seed", seed, 0, 2**63 - 1)]), x0, None, FLOAT)
        arguments.check_box(problem, jobs.box, algorithm, x0)
        counts = [whole_number(name, n, 0, MAX_CONSTRAINTS) for name, n in (("n_ineq", n_ineq), ("n_eq", n_eq))]
        columns = Columns(definition_of(problem).functions, [1, *counts])
        cache = EvaluationCache(columns, jobs.box.lower, whole_number("workers", workers, 1, MAX_WORKERS))
        self._open(Call(problem, algorithm, rules, jobs), cache, Earlier(jobs.box, 1 + sum(counts)), [], [])

    @property
    def done(self) -> bool:
        """Whether the run has ended, and no point waits for its values."""
        return not self._asked and self._caught_up().done

    @property
    def waiting(self) -> list[int]:
        """The rows of the last `ask` whose values have not been told."""
        return [row for row, query in enumerate(self._asked) if query not in self._cache]

    def ask(self) -> Any:
        """The next points, as a (points, variables) array or, with named variables, a list of dicts.

        Until `tell` has all their values, it gives the same points again.
        """
        if self.done:
            raise RuntimeError("the run has ended, so there is nothing to ask: check `done`, and read result()")
        self._asked = self._asked or self._caught_up().missing
        x = self._cache.points(self._asked)
        layout = definition_of(self._call.problem).functions.layout
        return x if layout is None else [layout.plain(point) for point in x]

    def tell(self, f: Any, ineq: Any = None, eq: Any = None, *, rows: Any = None) -> None:
        """The values at these `rows` of the last `ask`, or at all that are waiting. None or NaN marks a failure."""
        if not self._asked:
            raise RuntimeError("no points wait for their values: call ask() before each tell(), and tell each row once")
        rows = self.waiting if rows is None else self._read_rows(rows)
        for row, values in zip(rows, self._read_values(len(rows), f, ineq, eq), strict=True):
            self._cache.add(Entry(query=self._asked[row], run=0, values=values, components=np.zeros(0)))
        if all(query in self._cache for query in reversed(self._asked)):
            self._asked = []

    def add(self, x: Any, f: Any, ineq: Any = None, eq: Any = None) -> None:
        """Values at one point or several that were not asked for. They cost no budget, and are not asked for later.

        `x` has the form that `ask` gives. Points outside the bounds inform the models, but are never returned.
        """
        points = self._read_points(x)
        values = self._read_values(len(points), f, ineq, eq)
        started = bool(self._asked) or self._cache.count > self._inherited
        replayed = self._caught_up() if started else None
        self._added.add(points, values)
        self._earlier.add(points, values)
        if replayed is None:
            self._additions[:] = [Addition(self._earlier.count, free_from=0, shown_from=0)]
            self._replayed = None
        else:
            self._additions.append(replayed.addition(self._earlier.count, handed_out=bool(self._asked)))

    def result(self) -> Result:
        """The best point so far, as a result with one run."""
        replayed = self._caught_up()
        if len(self.waiting) < len(self._asked):
            self._replayed = None
            replayed.advance(partly=True)
            self._replayed = replayed
        if self._additions:
            replayed.post_best_given()
        return self._compiled.result(Status.RUNNING)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the settings, every value told, and the points that wait for theirs. The file holds no pickle."""
        call, (cache, arrays) = self._call, self._cache.dump()
        problem, layout = call.problem, definition_of(call.problem).functions.layout
        header = {
            "algorithm": to_settings(call.algorithm),
            "maximize": problem.maximize,
            "variables": layout and layout.text,
            "memory": cache,
            "noisy": definition_of(problem).functions.noisy,
            "inherited": self._inherited,
            "additions": self._additions,
            "tickets": [query.ticket for query in self._asked],
            "versions": VERSIONS,
        }
        arrays |= {name: getattr(problem, name) for name in ("lower", "upper", "steps", "eq_tol", "ineq_tol")}
        arrays |= {"seeds": call.jobs.seeds, "asked": self._cache.points(self._asked), **call.rules._asdict()}
        arrays |= {"added.x": self._added.x, "added.values": self._added.outputs}
        write_archive(
            path, "session", SESSION_VERSION, header, arrays | ({} if call.jobs.x0 is None else {"x0": call.jobs.x0})
        )

    @staticmethod
    def load(path: str | os.PathLike[str], algorithm: Any = None) -> "AskTell":
        """Reads a file written by `save`. Your own `algorithm`, or one with an optax optimiser, must be given again."""
        header, arrays = read_archive(path, "session", SESSION_VERSION)
        if algorithm is None and header.get("algorithm", True) is None:
            raise ValueError(f"{path} was made with an algorithm that holds code: pass it again, as algorithm=")
        algorithm = algorithm and arguments.read_algorithm(algorithm)
        try:
            form = {name: arrays[name] for name in ("lower", "upper", "steps", "eq_tol", "ineq_tol")}
            problem = Problem.from_simulation(told, maximize=header["maximize"], noisy=header.get("noisy"), **form)
            with_functions(problem, layout=header["variables"] and Layout(header["variables"]))
            jobs = Jobs(problem, arrays["seeds"], arrays.get("x0"), None, FLOAT)
            rules = Rules._make(arrays[name] for name in Rules._fields)
            call = Call(problem, algorithm or from_settings(header["algorithm"]), rules, jobs)
            cache = EvaluationCache(Columns(definition_of(problem).functions), jobs.box.lower, 1)
            cache.load(header["memory"], arrays)
            added = Earlier(jobs.box, cache.column("values").shape[1])
            if "added.x" in arrays:
                added.add(arrays["added.x"], arrays["added.values"])
            additions = [Addition(*each) for each in header.get("additions", ())]
            tickets = header.get("tickets") or [NO_TICKET] * len(arrays["asked"])
            asked = [Query(key_of(x), 0, ticket) for x, ticket in zip(arrays["asked"], tickets, strict=True)]
            inherited = int(header["inherited"])
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(path, "session", error) from error
        session = object.__new__(AskTell)
        session._open(call, cache, added, additions, asked, inherited)
        session._caught_up()
        return session

    def __repr__(self) -> str:
        return f"AskTell({self._cache.count} points told, {len(self.waiting)} waiting)"

    def _open(
        self,
        call: Call,
        cache: EvaluationCache,
        added: Earlier,
        additions: list[Addition],
        asked: list[Query],
        inherited: int = 0,
    ) -> None:
        """Prepares the run, which is given the earliest `inherited` points of the cache, and is charged for them."""
        self._call, self._cache, self._inherited = call, cache, inherited
        self._added, self._additions, self._asked = added, additions, asked
        self._compiled = CompiledCall(call, cache)
        self._earlier = own_points(self._compiled, 0, inherited)
        self._earlier.add(added.x, added.outputs)
        self._replayed = None

    def _caught_up(self) -> ReplayedRun:
        """The run, once it has been through all that was told. After Ctrl-C, or `load`, it replays from the start."""
        replayed, self._replayed = self._replayed or self._from_the_start(), None
        replayed.advance()
        told = self._cache.count
        if replayed.spent < told and self._inherited < told:
            if not self._inherited:
                warnings.warn(
                    f"this session cannot retrace its {told} points, as happens with another version, machine or "
                    "algorithm: the search starts again from the best of them, and they still count towards the budget",
                    RuntimeWarning,
                    stacklevel=3,
                )
            additions = [Addition(told + self._added.count, free_from=0, shown_from=0)] * bool(self._added.count)
            self._open(self._call, self._cache, self._added, additions, self._asked, told)
            return self._caught_up()
        self._replayed = replayed
        return replayed

    def _from_the_start(self) -> ReplayedRun:
        count = max([self._inherited, *(each.count for each in self._additions if each.shown_from == 0)])
        given = Inheritance(
            earlier=self._earlier,
            count=count,
            charged=self._inherited,
            additions=self._additions,
            starts_at_best=self._call.jobs.x0 is None,
        )
        return ReplayedRun(self._compiled, 0, given)

    def _read_rows(self, given: Any) -> list[int]:
        rows = [
            whole_number("each of rows", row, 0, len(self._asked) - 1)
            for row in (given if np.iterable(given) else [given])
        ]
        seen: set[int] = set()
        for row in rows:
            if row in seen or self._asked[row] in self._cache:
                raise ValueError(
                    f"row {row} is told twice, so none of these is taken: the rows {self.waiting!r:.200} wait"
                )
            seen.add(row)
        return rows

    def _read_values(self, points: int, f: Any, ineq: Any, eq: Any) -> np.ndarray:
        columns = self._cache.columns
        if points == 1 and (f is None or (isinstance(f, list) and f == [None])):  # a failure has no constraints
            return np.full((1, sum(size or 0 for size in columns.sizes)), np.nan)
        given = zip(("f", "ineq", "eq"), (f, ineq, eq), columns.sizes, strict=True)
        reader = copy.deepcopy(columns.reader)  # a call that is refused must leave no labels behind
        rows = np.hstack([reader.table(name, values, points, size or 0) for name, values, size in given])
        columns.reader = reader
        rows[:, 0] *= definition_of(self._call.problem).functions.sign
        return rows

    def _read_points(self, x: Any) -> np.ndarray:
        definition, n = definition_of(self._call.problem), len(self._call.jobs.box.lower)
        several = isinstance(x, Sequence) and len(x) and (isinstance(x[0], Mapping) or is_pandas(x[0]))
        x = in_point_order("x", x) if is_pandas(x) and x.ndim == 2 else x
        points = as_numbers("x", [definition.flat("x", each) for each in x] if several else definition.flat("x", x))
        points = points.reshape(-1, 1) if n == 1 and points.ndim < 2 else np.atleast_2d(points)
        if points.ndim != 2 or points.shape[1] != n:
            raise ValueError(f"x has shape {points.shape}, but the problem has {n} variables: give one row a point")
        if not np.isfinite(points).all():
            raise ValueError(f"x must be finite, but its row {np.argwhere(~np.isfinite(points))[0, 0]} is not")
        return points


def told(x: Any) -> None:
    """Stands for the user's experiment."""
    raise RuntimeError("a session's values come from tell()")
