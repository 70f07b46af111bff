"""The `jcopt` command."""

import argparse
import json
import os
import sys
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jcopt import Problem, Result, Status, __version__, minimize
from jcopt.algorithms.registry import ALGORITHMS
from jcopt.engine.back_ends.choice import DEVICE_HELP, DEVICES
from jcopt.local.registry import REFINERS
from jcopt.multiobjective.command import add_parser as add_pareto
from jcopt.problems import get, names, suites, tolerance
from jcopt.problems.cec2017 import DIMS
from jcopt.problems.registry import NEEDS_DATA, needs_data
from jcopt.result import cost_of, ran_on
from jcopt.run.loading import input_files, load_object
from jcopt.run.monitor import attached_result
from jcopt.storage.outputs import check_outputs
from jcopt.studies.subcommand import add_parser as add_tables

SUCCESS = 1e-4  # how far above a problem's optimum the target lies, where its suite does not say
INTERRUPTED = 130
OUTPUTS = "save", "log", "checkpoint"
PASSED_ON = "seeds", "budget", "device", "cores", "checkpoint", "workers", "timeout", "errors", "known", "log"


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        return options.command(options)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 1
    except Exception as error:
        if options.traceback:
            raise
        expected = isinstance(error, ValueError | TypeError | OSError)
        print(f"jcopt: error: {error if expected else f'{error!r} (--traceback shows where)'}", file=sys.stderr)
        return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jcopt", description="Constrained global optimisation in JAX.")
    parser.add_argument("--version", action="version", version=f"jcopt {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{run,pareto,tables,list}")

    run = commands.add_parser("run", help="solve a problem for many seeds")
    run.add_argument("problem", help="a name such as cec2006/g07, or my_file.py:problem")
    run.add_argument("--algorithm", default="hybrid", help="a name, or my_file.py:algorithm (default: hybrid)")
    run.add_argument("--seeds", type=float, help="how many runs, with seeds from 0 (default: 8; for a black box, 1)")
    run.add_argument("--budget", type=float, help="the most evaluations of a run (default: until it stops improving)")
    run.add_argument("--dim", type=int, help="the variables of a CEC 2010 or 2017 problem: 10, 30 (2017: 50, 100)")
    run.add_argument("--data", metavar="PATH", help="CEC 2017's inputData folder or zip (default: JCOPT_CEC2017_DATA)")
    run.add_argument("--target", type=float, help="the f that counts as success (default: just above the best known)")
    run.add_argument("--keep-going", action="store_true", help="do not stop a run at the target")
    run.add_argument("--device", choices=DEVICES, default="auto", help=DEVICE_HELP)
    run.add_argument("--cores", type=int, help="how many CPU cores to use (default: all)")
    run.add_argument("--checkpoint", metavar="FILE", help="keep progress in this file, and resume from it")
    run.add_argument("--workers", type=int, help="for a black box: how many processes evaluate it")
    run.add_argument("--timeout", type=float, metavar="SECONDS", help="end a longer evaluation, which has then failed")
    run.add_argument("--errors", choices=["raise", "fail"], default="raise", help="what an exception does to its point")
    run.add_argument(
        "--known", metavar="FILE", action="append", help="earlier evaluations: a CSV log or a saved result"
    )
    run.add_argument("--log", metavar="FILE", help="write each evaluation of a black box to this CSV file as it ends")
    run.add_argument("--save", metavar="FILE", help="save the result, for jcopt.Result.load")
    run.add_argument("--json", action="store_true", help="print the summary as JSON")
    run.add_argument("--traceback", action="store_true", help="show where an error arose")
    run.set_defaults(command=_run)

    add_pareto(commands)
    add_tables(commands)

    listing = commands.add_parser("list", help="list the algorithms and problems")
    listing.add_argument("suite", nargs="?", help="list only this suite, with each problem's size and optimum")
    listing.set_defaults(command=_list, traceback=False)
    return parser


def _list(options: argparse.Namespace) -> int:
    if options.suite:
        for name in names(options.suite):
            print(f"{name:<30}{_describe(name)}")
        return 0
    print("algorithms:", *ALGORITHMS)
    print("refiners:", *REFINERS)
    for suite in suites():
        print(f"{suite}:", *names(suite))
    if NEEDS_DATA not in suites():
        print(f"{NEEDS_DATA}: needs the organisers' files; `jcopt list {NEEDS_DATA}` names its problems")
    return 0


def _describe(name: str) -> str:
    if needs_data(name):
        return f"{' or '.join(map(str, DIMS))} variables"
    problem = get(name)
    best = "" if problem.optimum is None else f"   best known f = {problem.optimum:.10g}"
    return f"{len(problem.lower):>3} variables{best}"


def _run(options: argparse.Namespace) -> int:
    problem, target = _problem_and_target(options)
    check_outputs({f"--{name}": getattr(options, name) for name in OUTPUTS}, input_files(options))
    algorithm = load_object(options.algorithm) if _names_an_object(options.algorithm) else options.algorithm
    given = {name: getattr(options, name) for name in PASSED_ON}
    began = time.perf_counter()
    try:
        result = minimize(problem, algorithm, target=target, stop_at_target=not options.keep_going, **given)
    except BaseException as error:
        if options.save and (so_far := attached_result(error)) is not None:
            _save_beside_an_error(so_far, options.save)
        raise
    seconds = round(time.perf_counter() - began, 3)
    try:
        if options.save:
            result.save(options.save)
    finally:  # if the file cannot be written, the answer is still shown
        summary = {"problem": options.problem, "algorithm": options.algorithm, **_summarise(result, target)}
        summary["seconds"] = seconds
        _print(json.dumps(summary, allow_nan=False) if options.json else _as_text(summary))
    return INTERRUPTED if (result.status == Status.INTERRUPTED).any() else 0


def _names_an_object(text: str) -> bool:
    return ".py" in text or ":" in text


def _save_beside_an_error(result: Result, path: str) -> None:
    try:
        result.save(path)
        print(f"jcopt: the results so far are saved in {path}", file=sys.stderr)
    except OSError as error:
        print(f"jcopt: error: {error}", file=sys.stderr)


def _print(text: str) -> None:
    """With escapes for what the output's encoding cannot hold."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _problem_and_target(options: argparse.Namespace) -> tuple[Problem, float | None]:
    if _names_an_object(options.problem):
        if options.dim is not None:
            raise ValueError("--dim is for the CEC 2010 and CEC 2017 problems: leave it out")
        if options.data is not None:
            raise ValueError("--data is for the CEC 2017 problems: leave it out")
        problem, margin = load_object(options.problem), SUCCESS
        if not isinstance(problem, Problem):
            raise TypeError(f"{options.problem} is a {type(problem).__name__}, not a jcopt.Problem")
    else:
        problem = get(options.problem, options.dim, data=options.data)
        margin = tolerance(options.problem) or SUCCESS
    known = None if problem.optimum is None else problem.optimum + (-margin if problem.maximize else margin)
    return problem, known if options.target is None else options.target


def _summarise(result: Result, target: float | None) -> dict[str, Any]:
    """Runs are ordered as in the CEC competitions: feasible ones by f, then the others by violation."""
    ranked = result[np.lexsort((cost_of(result), result.violation))]
    runs = len(result.fun)
    reached = result.evaluations_to_target[result.evaluations_to_target >= 0]
    places = {"best": 0, "median": (runs - 1) // 2, "worst": runs - 1}
    return {
        "seeds": runs,
        "budget": result.metadata["budget"],
        "target": result.metadata["target"],
        "feasible_rate": float(result.feasible.mean()),
        "success_rate": None if target is None else len(reached) / runs,
        **{name: _finite(ranked.fun[place]) for name, place in places.items()},
        "violations": {name: _finite(ranked.violation[place]) for name, place in places.items()},
        "best_x": [_finite(value) for value in ranked.x[0]],
        **({"best_variables": _named(ranked[0])} if "variables" in result.metadata else {}),
        **({"best_constraints": _constraints(ranked[0])} if "constraints" in result.metadata else {}),
        **({} if result.standard_error is None else {"standard_error": _finite(ranked.standard_error[0])}),
        **({"failures": result.failures, "first_failure": result.first_failure} if result.failures else {}),
        "evaluations": float(result.evaluations.mean()),
        "evaluations_to_target": float(reached.mean()) if len(reached) else None,
        **{name: result.metadata.get(name) for name in ("device", "back_end", "device_reason")},
        "status": result.message,
    }


def _named(run: Result) -> dict[str, Any]:
    def for_json(value: Any) -> Any:
        return str(value) if isinstance(value, float) and not np.isfinite(value) else value

    values = {name: np.asarray(value).tolist() if run.evaluations else None for name, value in run.variables.items()}
    return {name: jax.tree.map(for_json, value) for name, value in values.items()}


def _constraints(run: Result) -> dict[str, Any]:
    return {name: jax.tree.map(_finite, np.asarray(value).tolist()) for name, value in run.constraints.items()}


def _finite(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _as_text(summary: dict[str, Any]) -> str:
    def number(value: float | None, form: str) -> str:
        return "none" if value is None else format(value, form)

    rows = [("feasible rate", f"{summary['feasible_rate']:.1%}")]
    if summary["success_rate"] is not None:
        rows.append(("success rate", f"{summary['success_rate']:.1%} (target {number(summary['target'], '.10g')})"))
    for name, violation in summary["violations"].items():
        flag = "" if violation == 0 else f" (infeasible: violation {number(violation, '.3g')})"
        rows.append((name, number(summary[name], ".10g") + flag))
    rows += [(f"best {name}", str(value)) for name, value in summary.get("best_variables", {}).items()]
    rows.append(("best x", " ".join(number(value, ".8g") for value in summary["best_x"])))
    rows += [(f"constraint {name} ", str(value)) for name, value in summary.get("best_constraints", {}).items()]
    if "standard_error" in summary:
        rows.append(("standard error of best", number(summary["standard_error"], ".3g")))
    if "failures" in summary:
        rows.append(("failures", f"{summary['failures']:,}; the first: {summary['first_failure']}"))
    if summary["success_rate"] is not None:
        rows.append(("evaluations to target", f"{number(summary['evaluations_to_target'], ',.0f')} (mean)"))
    rows += [("evaluations", f"{summary['evaluations']:,.0f} (mean)"), ("ran on", ran_on(summary))]
    rows.append(("status", summary["status"]))
    title = "{problem}: {algorithm}, {seeds} seeds, budget {budget:,}, {seconds:.1f} s".format(**summary)
    return "\n".join([title, *(f"  {label:<23}{text}" for label, text in rows)])
