"""Builds the result of a call."""

import dataclasses

import jax
import numpy as np

from jcopt.core.algorithm import Algorithm, extras_of
from jcopt.engine.ending import history_fields, result_fields
from jcopt.local.refiner import TakesSlopes
from jcopt.modelling.model import Function
from jcopt.problem import Problem, definition_of
from jcopt.result import History, Result
from jcopt.run.call import Call
from jcopt.run.missing_data import missing_data
from jcopt.run.run_table import RunTable
from jcopt.status import Status
from jcopt.storage.archive import Header
from jcopt.xla.arrays import PyTree, is_traced
from jcopt.xla.settings import own_settings


def result_of(call: Call, table: RunTable, function: Function, unfinished: Status, ran_on: Header) -> Result:
    """The runs as they stand on the run table. `ran_on` is the metadata that says what ran them."""
    jobs = call.jobs

    def own(rows: PyTree) -> PyTree:
        if not isinstance(rows, np.ndarray):
            return rows and jax.tree.map(own, rows)
        return rows.copy() if len(jobs.shape) == 1 else rows.copy().reshape(jobs.shape + rows.shape[1:])

    def read_history() -> History:
        columns = history_fields(np, table.ledgers, call.rules, function.n_ineq)
        return History(**{name: own(rows) for name, rows in columns.items()})

    box = call.prepared("open box", lambda: None if jobs.box.is_bounded else jobs.box)
    with table.lock:
        fields = result_fields(np, table.ledgers, call.rules, box, function.n_ineq, table.report)
        fields["status"][~table.done] = unfinished
        fields["seed"] = jobs.seeds if len(jobs.shape) == 1 else np.tile(jobs.seeds, jobs.shape[0])
        if jobs.grid is not None:
            fields["settings"] = jax.tree.map(lambda column: column.repeat(len(jobs.seeds)), jobs.grid.settings)
        fields = {name: None if rows is None else own(rows) for name, rows in fields.items()}
        is_empty = table.ledgers.history is None  # so results may share it
        history = call.prepared(("no history", jobs.shape), read_history) if is_empty else read_history()
    form = call.prepared(
        ("form", function.names), lambda: call.settings | problem_form(call.problem, call.algorithm, function)
    )
    metadata = {name: part.copy() if isinstance(part, list | dict) else part for name, part in form.items()}
    if fields["violation"].item(0) == np.inf and (fields["status"] == Status.NO_FINITE_VALUE).all():
        with own_settings(call.dtype == np.float64):
            metadata["missing_data"] = missing_data(call)
    return in_users_sign(Result(**fields, history=history, metadata=metadata | ran_on))


def problem_form(problem: Problem, algorithm: Algorithm, function: Function) -> Header:
    """What a result needs to know of its problem."""
    form: Header = {}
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
        form["constraints"] = [[list(group) for group in groups] for groups in function.names[:2]]
    if function.names.objectives:
        form["objectives"] = list(function.names.objectives)
    if layout := definition_of(problem).functions.layout:
        form["variables"] = layout.fields
    refiner = extras_of(algorithm).refiner_for(function, len(problem.steps), bool(problem.steps.any()))
    if isinstance(refiner, TakesSlopes):
        is_finite = refiner.derivatives == "finite"
        form["derivatives"] = "finite" if is_finite else function.mode(refiner.differentiated_outputs)
    return form


def in_users_sign(result: Result) -> Result:
    if not result.metadata.get("maximize"):
        return result
    history = dataclasses.replace(result.history, fun=-result.history.fun)
    return dataclasses.replace(result, fun=-result.fun, history=history)
