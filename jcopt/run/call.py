"""What one call on the host asks for, and the result that it gets."""

import dataclasses
import functools
import platform
import re
from typing import Any

import jax
import numpy as np

from jcopt.core.budget import Rules
from jcopt.engine.loop import to_result
from jcopt.primitives.arrays import is_traced
from jcopt.problem import Problem
from jcopt.result import Result
from jcopt.run.board import Board
from jcopt.run.jobs import Jobs
from jcopt.status import Status
from jcopt.version import __version__

VERSIONS = {"jcopt": __version__, "jax": jax.__version__, "numpy": np.__version__, "python": platform.python_version()}


@dataclasses.dataclass(frozen=True)
class Call:
    problem: Problem
    algorithm: Any
    rules: Rules
    jobs: Jobs

    @property
    def dtype(self) -> np.dtype:
        return self.rules.target.dtype

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        algorithm, rules = self.algorithm, self.rules
        plain = type(algorithm).__repr__ is object.__repr__
        text = f"{type(algorithm).__name__}({getattr(algorithm, '__dict__', '')})" if plain else repr(algorithm)
        return {
            "algorithm": re.sub(r" at 0x[0-9a-f]+", "", text),
            "budget": int(rules.budget),
            "patience": int(rules.patience),
            "target": self.problem._functions.sign * float(rules.target) if np.isfinite(rules.target) else None,
            "stop_at_target": bool(rules.stop_at_target),
            "dtype": self.dtype.name,
            "versions": dict(VERSIONS),
        }

    def result(self, board: Board, function: Any, unfinished: Status) -> Result:
        """The runs as they stand on the board."""
        jobs = self.jobs
        with board.lock:
            result = to_result(np, board.ledgers, self.rules, function.n_ineq, board.info)
            status = np.where(board.done, result.status, np.int32(unfinished))
            result = dataclasses.replace(
                result, status=status, seed=jobs.seeds[np.arange(jobs.count) % len(jobs.seeds)]
            )
            result = jax.tree.map(lambda leaf: np.array(leaf).reshape(jobs.shape + leaf.shape[1:]), result)
        return for_the_user(result, self.settings | problem_form(self.problem, self.algorithm, function))


def problem_form(problem: Problem, algorithm: Any, function: Any) -> dict[str, Any]:
    """What a result needs to know of its problem."""
    form: dict[str, Any] = {}
    if not is_traced(problem.lower, problem.upper):
        with np.errstate(over="ignore"):
            form["ranges"] = [
                None if span == np.inf else span for span in np.subtract(problem.upper, problem.lower).tolist()
            ]
    if problem.steps.any():
        form["steps"] = problem.steps.tolist()
    if problem.maximize:
        form["maximize"] = True
    if layout := problem._functions.layout:
        form["variables"] = layout.fields
    if hasattr(algorithm, "_refiner"):
        refiner = algorithm._refiner(function, len(problem.steps), problem.steps.any())
        if hasattr(refiner, "_outputs"):
            form["derivatives"] = "finite" if refiner.derivatives == "finite" else function.mode(refiner._outputs)
    return form


def for_the_user(result: Result, metadata: dict[str, Any]) -> Result:
    """`result` with its description, and with f in the user's sign."""
    if not metadata.get("maximize"):
        return dataclasses.replace(result, metadata=metadata)
    history = dataclasses.replace(result.history, fun=-result.history.fun)
    return dataclasses.replace(result, fun=-result.fun, history=history, metadata=metadata)
