"""The command `jcopt list`."""

import argparse

from jcopt.algorithms.registry import ALGORITHMS
from jcopt.local.registry import REFINERS
from jcopt.problems import get, names, suites
from jcopt.problems.cec2017 import DIMS
from jcopt.problems.registry import NEEDS_DATA, needs_data


def define(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("suite", nargs="?", help="list only this suite, with each problem's size and optimum")
    parser.set_defaults(command=_list)


def _list(options: argparse.Namespace) -> None:
    if options.suite:
        for name in names(options.suite):
            print(f"{name:<30}{_describe(name)}")
        return
    print("algorithms:", *ALGORITHMS)
    print("refiners:", *REFINERS)
    for suite in suites():
        print(f"{suite}:", *names(suite))
    if NEEDS_DATA not in suites():
        print(f"{NEEDS_DATA}: needs the organisers' files; `jcopt list {NEEDS_DATA}` names its problems")


def _describe(name: str) -> str:
    if needs_data(name):
        return f"{' or '.join(map(str, DIMS))} variables"
    problem = get(name)
    best = "" if problem.optimum is None else f"   best known f = {problem.optimum:.10g}"
    return f"{len(problem.lower):>3} variables{best}"
