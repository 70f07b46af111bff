"""The file of a session: its settings, every value told, and the points that wait for theirs."""

import dataclasses
import os
from typing import NamedTuple

import numpy as np

from jcopt.algorithms.settings import from_settings, to_settings
from jcopt.core.algorithm import Algorithm
from jcopt.core.budget import Allowance, Rules
from jcopt.modelling.black_box import Columns
from jcopt.modelling.input.variables import Layout
from jcopt.multiobjective.driver import algorithm_for
from jcopt.problem import Problem, definition_of, with_functions
from jcopt.records.evaluation_cache import EvaluationCache, Query, key_of
from jcopt.records.evaluations import Origin, Rows
from jcopt.run.call import VERSIONS, Call, read_call
from jcopt.run.replay.inheritance import Addition
from jcopt.storage.archive import damaged, read_archive, write_archive

SESSION_VERSION = 3
FORM = "lower", "upper", "steps", "eq_tol", "ineq_tol"
ADDED = "x", "values", "objectives"
STORED_RULES = "budget", "patience", "target", "stop_at_target", "history_counts"


class Session(NamedTuple):
    call: Call
    cache: EvaluationCache
    size: int | None  # of the front, if there are several objectives
    asked: list[Query]  # the points that have been handed out
    additions: list[Addition]
    inherited: int  # how many of the first rows asked for are given to the run, and charged


def told(x: object) -> None:
    """Stands for the user's experiment."""
    raise RuntimeError("a session's values come from tell()")


def save_session(path: str | os.PathLike[str], session: Session) -> None:
    call, cache = session.call, session.cache
    functions, (memory, arrays) = definition_of(call.problem).functions, cache.dump()
    header = {
        "algorithm": to_settings(call.algorithm),
        "maximize": functions.maximize,
        "variables": functions.layout and functions.layout.text,
        "noisy": functions.noisy,
        "reliability": np.asarray(call.problem.reliability).tolist(),
        "combination": functions.combination,
        "size": session.size,
        "memory": memory,
        "inherited": session.inherited,
        "additions": session.additions,
        "tickets": [query.ticket for query in session.asked],
        "versions": VERSIONS,
    }
    added = cache.table.rows.of_origin(Origin.ADDED)
    arrays |= {name: getattr(call.problem, name) for name in FORM}
    arrays |= {f"added.{name}": getattr(added, name) for name in ADDED}
    arrays |= {
        "seeds": call.jobs.seeds,
        "asked": cache.points(session.asked),
        **{name: getattr(call.rules, name) for name in STORED_RULES},
    }
    if call.jobs.x0 is not None:
        arrays["x0"] = np.asarray(call.jobs.x0)
    write_archive(path, "session", SESSION_VERSION, header, arrays)


def load_session(path: str | os.PathLike[str], algorithm: Algorithm | None) -> Session:
    header, arrays = read_archive(path, "session", SESSION_VERSION)
    if algorithm is None and header["algorithm"] is None and header["size"] is None:
        raise ValueError(f"{path} was made with an algorithm that holds code: pass it again, as algorithm=")
    try:
        form = {name: arrays[name] for name in FORM} | {name: header[name] for name in ("maximize", "noisy")}
        problem = with_functions(
            Problem.from_simulation(told, reliability=header.get("reliability"), **form),
            layout=header["variables"] and Layout(header["variables"]),
            combination=header["combination"],
        )
        rules, size = Rules._make([*(arrays[name] for name in STORED_RULES), Allowance()]), header["size"]
        algorithm = algorithm_for(problem, size, int(rules.budget)) if size else algorithm
        call = read_call(problem, algorithm or from_settings(header["algorithm"]), arrays["seeds"], x0=arrays.get("x0"))
        cache = EvaluationCache(Columns(definition_of(problem).functions), call.jobs.box.lower, 1)
        cache.load(header["memory"], arrays)
        cache.table.extend(Rows.given(**{name: arrays[f"added.{name}"] for name in ADDED}, origin=Origin.ADDED))
        return Session(
            call=dataclasses.replace(call, rules=rules),
            cache=cache,
            size=size,
            asked=[Query(key_of(x), 0, ticket) for x, ticket in zip(arrays["asked"], header["tickets"], strict=True)],
            additions=[Addition(*each) for each in header["additions"]],
            inherited=int(header["inherited"]),
        )
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(path, "session", error) from error
