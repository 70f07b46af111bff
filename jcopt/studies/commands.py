"""The command lines of scripts/reproduce.py and scripts/cec_tables.py."""

import argparse
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

from jcopt.algorithms.registry import ALGORITHMS
from jcopt.engine.arguments import read_algorithm
from jcopt.modelling.identity import is_users
from jcopt.primitives.configuration import match_name
from jcopt.run.loading import enable_compilation_cache, load_object
from jcopt.studies import bansal2013, competitions, hu2013, jia2012, readings, sun
from jcopt.studies.runner import run, say
from jcopt.studies.study import Study

FAILED, INTERRUPTED = 1, 130


def paper_tables() -> dict[str, Study]:
    sources = hu2013, jia2012, sun, bansal2013, readings
    return {study.name: study for source in sources for study in source.studies()}


def reproduce(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Regenerate the papers' tables, beside the published figures.")
    parser.add_argument("tables", nargs="*", help="a table (hu-5), a paper (jia, sun2016), or all")
    parser.add_argument("--algorithms", nargs="+", default=[], metavar="LABEL", help="only these rows, such as MeABC")
    options = _with_shared_options(parser).parse_args(argv)
    if not options.tables and not options.list:
        parser.error("name a table, a paper or all; --list shows them")

    def work() -> None:
        chosen = _choose_tables(options.tables or ["all"])
        if options.list:
            _list(chosen)
            return
        known = list(dict.fromkeys(label for study in chosen for label in study.variants))
        for label in options.algorithms:
            if label.lower() not in map(str.lower, known):
                raise ValueError(f"these tables do not run {label!r}. Choose from: {', '.join(known)}")
        _run(_narrow(chosen, options, options.algorithms), options)

    return _exit_code(work)


def cec_tables(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Make the official CEC 2006 or CEC 2010 tables for an algorithm.")
    parser.add_argument("suite", nargs="?", type=str.lower, choices=["cec2006", "cec2010"])
    parser.add_argument("algorithm", nargs="?", default="hybrid", help="a name (default hybrid) or my_file.py:name")
    parser.add_argument("--dim", type=int, choices=list(competitions.CEC2010_BUDGETS), help="CEC 2010 (default both)")
    parser.add_argument("--finite-differences", action="store_true", help="for CEC 2006; CEC 2010 always uses them")
    options = _with_shared_options(parser).parse_args(argv)
    if not options.suite and not options.list:
        parser.error("name a suite: cec2006 or cec2010")
    if options.dim and options.suite == "cec2006":
        parser.error("--dim is for cec2010: each CEC 2006 problem has one size")

    def work() -> None:
        label, algorithm = _read_algorithm(options.algorithm)
        dims = [options.dim] if options.dim else competitions.CEC2010_BUDGETS
        suites = {
            "cec2006": competitions.cec2006(label, algorithm, options.finite_differences),
            "cec2010": [competitions.cec2010(label, algorithm, dim) for dim in dims],
        }
        chosen = [study for suite, studies in suites.items() if options.suite in (None, suite) for study in studies]
        if options.list:
            _list(chosen)
            print(f"algorithms: {', '.join(ALGORITHMS)}, or my_file.py:name")
            return
        studies = _narrow(chosen, options)
        _run(studies, options, timed=[study for study in studies if study.checkpoints])

    return _exit_code(work)


def _with_shared_options(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("--problems", nargs="+", default=[], metavar="NAME", help="only these, such as g01 g07")
    parser.add_argument("--runs", type=_positive, help="runs for each problem (default: the protocol's)")
    parser.add_argument("--quick", action="store_true", help="one small problem, three runs and a tiny budget")
    parser.add_argument("--cores", type=_positive, help="CPU cores to use (default all)")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder (default results)")
    parser.add_argument("--plots", action="store_true", help="also draw convergence, box and success plots")
    parser.add_argument("--list", action="store_true", help="list the tables and run nothing")
    return parser


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _choose_tables(names: Sequence[str]) -> list[Study]:
    tables = paper_tables()
    groups = {"all": list(tables)} | {name: [name] for name in tables}
    for name in tables:
        paper = name.partition("-")[0]
        for group in dict.fromkeys([paper.rstrip("0123456789"), paper]):
            groups.setdefault(group, []).append(name)
    chosen = [table for name in _split(names) for table in groups[match_name("table", name, groups)]]
    return [tables[name] for name in dict.fromkeys(chosen)]


def _read_algorithm(text: str) -> tuple[str, object]:
    if ":" in text or text.endswith(".py"):
        file, _, name = text.rpartition(":")
        return f"{Path(file).stem}:{name}", read_algorithm(load_object(text))
    name = match_name("algorithm", text, ALGORITHMS)
    return name, read_algorithm(name)


def _narrow(studies: list[Study], options: argparse.Namespace, labels: Sequence[str] = ()) -> list[Study]:
    names = _split(options.problems)
    studies = [study.narrowed(names, labels, options.runs, options.quick) for study in studies]
    studies = [study for study in studies if study.cases and study.variants]
    for name in names:
        if not any(case.is_named(name) for study in studies for case in study.cases):
            raise ValueError(f"the problem {name!r} is in none of these tables; --list shows their problems")
    return studies


def _split(words: Sequence[str]) -> list[str]:
    """Names may be separated by commas as well as spaces."""
    return [name.strip() for word in words for name in word.strip(",").split(",")]


def _list(studies: list[Study]) -> None:
    for study in studies:
        print(f"{study.name}: {study.title}")
        print(f"    {study.runs} runs of {', '.join(study.variants)}")
        print(f"    on {' '.join(dict.fromkeys(case.name for case in study.cases))}")


def _run(studies: list[Study], options: argparse.Namespace, timed: Sequence[Study] = ()) -> None:
    enable_compilation_cache()
    run(studies, options.out, options.cores, options.plots, timed)


def _exit_code(work: Callable[[], None]) -> int:
    try:
        work()
    except KeyboardInterrupt:
        say("interrupted: finished cells are stored, and the same command goes on from them")
        return INTERRUPTED
    except Exception as error:  # a user's algorithm may raise anything
        kind = "" if type(error) in (ValueError, TypeError, ImportError) else f"{type(error).__name__}: "
        say(f"error: {kind}{error}{_place_in_users_code(error)}")
        return FAILED
    return 0


def _place_in_users_code(error: Exception) -> str:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users(frame.filename)]
    return f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
