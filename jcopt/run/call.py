"""What one call on the host asks for, and the result that it gets."""

import dataclasses
import functools
import platform
import re
from typing import Any

import jax
import numpy as np

from jcopt.core.budget import Rules
from jcopt.engine.loop import result_fields
from jcopt.problem import Problem, definition_of
from jcopt.result import History, Result
from jcopt.run.jobs import Jobs
from jcopt.run.prepared_call import PreparedCall
from jcopt.run.run_table import RunTable
from jcopt.status import Status
from jcopt.version import __version__
from jcopt.xla.arrays import is_traced

VERSIONS = {"jcopt": __version__, "jax": jax.__version__, "numpy": np.__version__, "python": platform.python_version()}


@dataclasses.dataclass(frozen=True)
class Call:
    problem: Problem
    algorithm: Any
    rules: Rules
    jobs: Jobs
    prepared: PreparedCall = dataclasses.field(default_factory=PreparedCall)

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
            "target": definition_of(self.problem).functions.sign * float(rules.target)
            if np.isfinite(rules.target)
            else None,
            "stop_at_target": bool(rules.stop_at_target),
            "dtype": self.dtype.name,
            "versions": dict(VERSIONS),
        }

    def result(self, table: RunTable, function: Any, unfinished: Status, ran_on: dict[str, Any]) -> Result:
        """The runs as they stand on the run table. `ran_on` is the metadata that says what ran them."""
        jobs = self.jobs

        def own(rows: Any) -> Any:
            if not isinstance(rows, np.ndarray):
                return rows and jax.tree.map(own, rows)
            return rows.copy() if jobs.swept is None else rows.copy().reshape(jobs.shape + rows.shape[1:])

        box = self.prepared("open box", lambda: None if jobs.box.is_bounded else jobs.box)
        with table.lock:
            fields, history = result_fields(np, table.ledgers, self.rules, box, function.n_ineq, table.info)
            fields["status"][~table.done] = unfinished
            fields["seed"] = jobs.seeds if jobs.swept is None else np.tile(jobs.seeds, jobs.shape[0])
            fields, history = ({name: own(rows) for name, rows in part.items()} for part in (fields, history))
        form = self.prepared(
            ("form", function.names), lambda: self.settings | problem_form(self.problem, self.algorithm, function)
        )
        metadata = {name: part.copy() if isinstance(part, list | dict) else part for name, part in form.items()}
        return in_users_sign(Result(**fields, history=History(**history), metadata=metadata | ran_on))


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
    if problem.maximize is True and not function.combination:
        form["maximize"] = True
    if function.names.given:
        form["constraints"] = [[list(group) for group in groups] for groups in function.names]
    if layout := definition_of(problem).functions.layout:
        form["variables"] = layout.fields
    if hasattr(algorithm, "refiner_for"):
        refiner = algorithm.refiner_for(function, len(problem.steps), problem.steps.any())
        if hasattr(refiner, "differentiated_outputs"):
            form["derivatives"] = (
                "finite" if refiner.derivatives == "finite" else function.mode(refiner.differentiated_outputs)
            )
    return form


def in_users_sign(result: Result) -> Result:
    if not result.metadata.get("maximize"):
        return result
    history = dataclasses.replace(result.history, fun=-result.history.fun)
    return dataclasses.replace(result, fun=-result.fun, history=history)
