"""A run whose evaluations the user makes: for experiments and job queues."""

import copy
import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jcopt.algorithms.settings import from_settings, to_settings
from jcopt.algorithms.warm_start import WarmStart
from jcopt.core.budget import Rules
from jcopt.modelling.black_box import Columns
from jcopt.modelling.variables import Layout
from jcopt.primitives.limits import MAX_CONSTRAINTS, MAX_WORKERS, whole_number
from jcopt.problem import Problem, definition_of, with_functions
from jcopt.result import Result
from jcopt.run import arguments
from jcopt.run.black_box.evaluation_cache import EvaluationCache, key_of
from jcopt.run.black_box.replay import ReplayedRun, Replayer
from jcopt.run.call import VERSIONS, Call
from jcopt.run.jobs import Jobs
from jcopt.status import Status
from jcopt.storage.archive import damaged, read_archive, write_archive

SESSION_VERSION = 1
FLOAT = np.dtype(np.float64)


class AskTell:
    """One run, which hands out points with `ask` and takes their values with `tell`.

    Args:
        lower, upper, steps, variables, maximize, eq_tol, ineq_tol: as for `Problem`.
        n_ineq, n_eq: how many inequalities (feasible where <= 0) and equalities each point has.
        algorithm, budget, target, stop_at_target, history, x0: as for `minimize`.
        seed: the run is that of `minimize` on a black box with `seeds=[seed]`.
        workers: how many points you can evaluate at once. `hybrid` and the SQP then ask for fuller batches.
    """

    _asked: list[bytes]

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
    ) -> None:
        form = {"variables": variables, "steps": steps, "maximize": maximize, "eq_tol": eq_tol, "ineq_tol": ineq_tol}
        problem = Problem.from_simulation(told, lower, upper, **form)
        algorithm = arguments.read_algorithm(algorithm)
        rules = arguments.read_rules(problem, algorithm, FLOAT, budget, target, stop_at_target, history)
        jobs = Jobs(problem, np.array([whole_number("seed", seed, 0, 2**63 - 1)]), x0, None, FLOAT)
        arguments.check_box(problem, jobs.box, algorithm, x0)
        counts = [whole_number(name, n, 0, MAX_CONSTRAINTS) for name, n in (("n_ineq", n_ineq), ("n_eq", n_eq))]
        columns = Columns(definition_of(problem).functions, [1, *counts])
        cache = EvaluationCache(columns, jobs.box.lower, whole_number("workers", workers, 1, MAX_WORKERS))
        self._open(Call(problem, algorithm, rules, jobs), cache, inherited=0)

    @property
    def done(self) -> bool:
        """Whether the run has ended, and no point waits for its values."""
        return not self._asked and self._caught_up().done

    def ask(self) -> Any:
        """The next points, as a (points, variables) array or, with named variables, a list of dicts.

        Until `tell` has their values, it gives the same points again.
        """
        if self.done:
            raise RuntimeError("the run has ended, so there is nothing to ask: check `done`, and read result()")
        self._asked = self._asked or self._caught_up().missing
        x = self._cache.points(self._asked)
        layout = definition_of(self._call.problem).functions.layout
        return x if layout is None else [layout.plain(point) for point in x]

    def tell(self, f: Any, ineq: Any = None, eq: Any = None) -> None:
        """The values at the points of the last `ask`, with one row for each. None or NaN marks a failure."""
        if not self._asked:
            raise RuntimeError("no points wait for their values: call ask() before each tell()")
        columns = self._cache.columns
        given = zip(("f", "ineq", "eq"), (f, ineq, eq), columns.sizes, strict=True)
        reader = copy.deepcopy(columns.reader)  # a call that is refused must leave no labels behind
        rows = np.hstack([reader.table(name, values, len(self._asked), size or 0) for name, values, size in given])
        columns.reader = reader
        rows[:, 0] *= definition_of(self._call.problem).functions.sign
        self._cache.known[0].update(zip(self._asked, rows, strict=True))
        self._asked = []

    def result(self) -> Result:
        """The best point so far, as a result with one run."""
        self._caught_up()
        return self._call.result(self._replayer.table, self._replayer.function, Status.RUNNING)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the settings, every value told, and the points that wait for theirs. The file holds no pickle."""
        call, (cache, arrays) = self._call, self._cache.dump()
        problem, layout = call.problem, definition_of(call.problem).functions.layout
        header = {
            "algorithm": to_settings(call.algorithm),
            "maximize": problem.maximize,
            "variables": layout and layout.text,
            "memory": cache,
            "inherited": self._inherited,
            "versions": VERSIONS,
        }
        arrays |= {name: getattr(problem, name) for name in ("lower", "upper", "steps", "eq_tol", "ineq_tol")}
        arrays |= {"seeds": call.jobs.seeds, "asked": self._cache.points(self._asked), **call.rules._asdict()}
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
            problem = Problem.from_simulation(told, maximize=header["maximize"], **form)
            with_functions(problem, layout=header["variables"] and Layout(header["variables"]))
            jobs = Jobs(problem, arrays["seeds"], arrays.get("x0"), None, FLOAT)
            rules = Rules._make(arrays[name] for name in Rules._fields)
            call = Call(problem, algorithm or from_settings(header["algorithm"]), rules, jobs)
            cache = EvaluationCache(Columns(definition_of(problem).functions), jobs.box.lower, 1)
            cache.load(header["memory"], arrays)
            inherited = int(header["inherited"])
            asked = [key_of(x) for x in arrays["asked"]]
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(path, "session", error) from error
        session = object.__new__(AskTell)
        session._open(call, cache, inherited)
        session._asked = asked
        session._caught_up()
        return session

    def __repr__(self) -> str:
        return f"AskTell({len(self._cache.known[0])} points told, {len(self._asked)} waiting)"

    def _open(self, call: Call, cache: EvaluationCache, inherited: int) -> None:
        """Starts the run, which is first given the earliest `inherited` points of the cache."""
        self._call, self._cache, self._inherited, self._asked = call, cache, inherited, []
        if inherited:
            call = dataclasses.replace(
                call, algorithm=WarmStart(call.algorithm, cache.points(list(cache.known[0])[:inherited]))
            )
        self._replayer = Replayer(call, cache)
        self._replayed: ReplayedRun | None = None

    def _caught_up(self) -> ReplayedRun:
        """The run, once it has been through all that was told. After Ctrl-C, or `load`, it replays from the start."""
        replayed, self._replayed = self._replayed or ReplayedRun(self._replayer, 0), None
        replayed.advance()
        told, asked = len(self._cache.known[0]), self._asked
        if len(replayed.paid) < told and self._inherited < told:
            warnings.warn(
                f"this session cannot retrace its {told} points, as happens with another version, machine or "
                "algorithm: the search starts again from the best of them, and they still count towards the budget",
                RuntimeWarning,
                stacklevel=3,
            )
            self._open(self._call, self._cache, told)
            self._asked = asked
            return self._caught_up()
        self._replayed = replayed
        return replayed


def told(x: Any) -> None:
    """Stands for the user's experiment."""
    raise RuntimeError("a session's values come from tell()")
