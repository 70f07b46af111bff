"""The command `jcopt run`."""

import argparse
import functools
import json
import time

from jcopt import Problem, Result, minimize
from jcopt.cli.loading import is_reference, load_object, load_problem
from jcopt.cli.search import define_search, search
from jcopt.cli.summary import as_text, summarise
from jcopt.problems import get, tolerance

SUCCESS = 1e-4  # how far above a problem's optimum the target lies, where its suite does not say


def define(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a name such as cec2006/g07, or my_file.py:problem")
    add("--algorithm", default="hybrid", help="a name, or my_file.py:algorithm (default: hybrid)")
    add("--seeds", type=float, help="how many runs, with seeds from 0 (default: 8; for a black box, 1)")
    add("--budget", type=float, help="the most evaluations of a run (default: until it stops improving)")
    add("--dim", type=int, help="the variables of a CEC 2010 or 2017 problem: 10, 30 (2017: 50, 100)")
    add("--data", metavar="PATH", help="CEC 2017's inputData folder or zip (default: JCOPT_CEC2017_DATA)")
    add("--target", type=float, help="the f that counts as success (default: just above the best known)")
    add("--keep-going", action="store_true", help="do not stop a run at the target")
    add("--cores", type=int, help="how many CPU cores to use (default: all)")
    add("--timeout", type=float, metavar="SECONDS", help="end a longer evaluation, which has then failed")
    add("--errors", choices=["raise", "fail"], default="raise", help="what an exception does to its point")
    add("--json", action="store_true", help="print the summary as JSON")
    define_search(parser)
    parser.set_defaults(command=_solve)


def _solve(options: argparse.Namespace) -> int:
    problem, target = _problem_and_target(options)
    algorithm = load_object(options.algorithm) if is_reference(options.algorithm) else options.algorithm
    given = {name: getattr(options, name) for name in ("seeds", "cores", "timeout", "errors")}
    call = functools.partial(
        minimize, problem, algorithm, target=target, stop_at_target=not options.keep_going, **given
    )
    began = time.perf_counter()

    def show(result: Result) -> str:
        summary = {"problem": options.problem, "algorithm": options.algorithm, **summarise(result, target)}
        summary["seconds"] = round(time.perf_counter() - began, 3)
        return json.dumps(summary, allow_nan=False) if options.json else as_text(summary)

    return search(call, options, {"save": Result.save}, show)


def _problem_and_target(options: argparse.Namespace) -> tuple[Problem, float | None]:
    if is_reference(options.problem):
        if options.dim is not None:
            raise ValueError("--dim is for the CEC 2010 and CEC 2017 problems: leave it out")
        if options.data is not None:
            raise ValueError("--data is for the CEC 2017 problems: leave it out")
        problem, margin = load_problem(options.problem), SUCCESS
    else:
        problem = get(options.problem, options.dim, data=options.data)
        margin = tolerance(options.problem) or SUCCESS
    known = None if problem.optimum is None else problem.optimum + (-margin if problem.maximize else margin)
    return problem, known if options.target is None else options.target
