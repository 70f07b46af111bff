"""The command lines of scripts/reproduce.py and scripts/cec_tables.py."""

import argparse
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from jcopt.algorithms.registry import ALGORITHMS
from jcopt.modelling.fingerprint import is_users
from jcopt.primitives.configuration import match_name
from jcopt.problems.cec2017 import DIMS as CEC2017_DIMS
from jcopt.report.table import Table
from jcopt.run.arguments import read_algorithm
from jcopt.run.loading import load_object
from jcopt.studies import bansal2013, competitions, hu2013, jia2012, readings, sun
from jcopt.studies.entrants import check_distinct, read_entrants
from jcopt.studies.entry import Entry
from jcopt.studies.figures import leading_plot
from jcopt.studies.pages import quoted_selection, write_page
from jcopt.studies.runner import Sequel, run, say
from jcopt.studies.study import Study
from jcopt.studies.tabulate import Results

FAILED, INTERRUPTED = 1, 130
SUITE_OPTIONS = {
    "cec2006": (),
    "cec2010": ("dim",),
    "cec2017": ("dim", "data", "automatic_derivatives", "complexity"),
    "cec2020": ("entrants", "automatic_derivatives", "complexity"),
}


def paper_tables() -> dict[str, Study]:
    sources = hu2013, jia2012, sun, bansal2013, readings
    return {study.name: study for source in sources for study in source.studies()}


def reproduce(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Regenerate the papers' tables, beside the published figures.")
    parser.add_argument("tables", nargs="*", help="a table (hu-5), a paper (jia, sun2016), or all")
    parser.add_argument("--algorithms", nargs="+", default=[], metavar="LABEL", help="only these rows, such as MeABC")
    parser.add_argument("--pages", type=Path, metavar="FOLDER", help="also write a page of results for each table")
    options = _with_shared_options(parser).parse_args(argv)
    if not options.tables and not options.list:
        parser.error("name a table, a paper or all; --list shows them")

    def page(study: Study, _: Results, table: Table) -> None:
        words = ["python", "scripts/reproduce.py", study.name]
        words += ["--algorithms", *options.algorithms] if options.algorithms else []
        plot = options.out / "plots" / f"{study.file_name}-{leading_plot(study)}.png" if options.plots else None
        words += _quoted_options(options)
        write_page(options.pages / f"{study.file_name}.md", table.title, words, [table], plot)

    def work() -> None:
        chosen = _choose_tables(options.tables or ["all"])
        if options.list:
            _list(chosen)
            return
        known = list(dict.fromkeys(label for study in chosen for label in study.variants))
        for label in options.algorithms:
            if label.lower() not in map(str.lower, known):
                raise ValueError(f"these tables do not run {label!r}. Choose from: {', '.join(known)}")
        _run(_narrow(chosen, options, options.algorithms), options, then=page if options.pages else None)

    return _exit_code(work)


def cec_tables(argv: Sequence[str] | None = None) -> int:
    options = _cec_options(argv)

    def work() -> None:
        label, algorithm = _read_algorithm(options.algorithm)
        suites = [options.suite] if options.suite else SUITE_OPTIONS
        chosen = [study for suite in suites for study in _competition(suite, label, algorithm, options)]
        if options.list:
            _list(chosen)
            print(f"algorithms: {', '.join(ALGORITHMS)}, or my_file.py:name")
            return
        studies = _narrow(chosen, options)
        rivals = [entrant for path in options.entrants for entrant in read_entrants(path)]
        check_distinct([label, *(rival.name for rival in rivals)])
        for study in studies:
            for case in study.cases:
                _ = case.problem  # a missing file of constants should show now, not hours into the runs
        pages = options.pages or options.out / "pages"
        pages.mkdir(parents=True, exist_ok=True)  # as should a folder that cannot be made
        entry = Entry(options.out, pages, options.plots, _quoted_command(options), rivals)
        always_timed = "complexity" not in SUITE_OPTIONS[options.suite]
        timed = [study for study in studies if options.complexity or (always_timed and study.checkpoints)]
        _run(studies, options, timed, entry.write)

    return _exit_code(work)


def _cec_options(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Make a CEC competition's official tables for an algorithm.")
    add = parser.add_argument
    add("suite", nargs="?", type=str.lower, choices=list(SUITE_OPTIONS))
    add("algorithm", nargs="?", default="hybrid", help="a name (default hybrid) or my_file.py:name")
    add("--dim", type=int, choices=CEC2017_DIMS, help="CEC 2010 and 2017: only this size (default all)")
    add("--data", type=Path, metavar="PATH", help="CEC 2017's inputData folder or zip (default JCOPT_CEC2017_DATA)")
    add("--entrants", type=Path, action="append", default=[], metavar="FILE", help="CEC 2020: score against these runs")
    add("--pages", type=Path, metavar="FOLDER", help="where the pages of results go (default OUT/pages)")
    add("--complexity", action="store_true", help="CEC 2017 and 2020: also time T1 and T2, as the others always do")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--finite-differences", action="store_true", help="for CEC 2006; the later competitions require them")
    add("--automatic-derivatives", action="store_true", help="CEC 2017 and 2020: runs outside the rules, kept apart")
    options = _with_shared_options(parser).parse_args(argv)
    if not options.suite and not options.list:
        parser.error(f"name a suite: {', '.join(SUITE_OPTIONS)}")
    for name in ("dim", "data", "entrants", "automatic_derivatives"):
        takers = [suite for suite, names in SUITE_OPTIONS.items() if name in names]
        if getattr(options, name) and options.suite not in (None, *takers):
            parser.error(f"--{name.replace('_', '-')} is for {' and '.join(takers)}, not {options.suite}")
    if options.suite == "cec2010" and options.dim not in (None, *competitions.CEC2010_BUDGETS):
        parser.error("--dim must be 10 or 30 for cec2010")
    return options


def _competition(suite: str, label: str, algorithm: object, options: argparse.Namespace) -> list[Study]:
    def chosen(dims: Iterable[int]) -> list[int]:
        return [dim for dim in dims if options.dim in (None, dim)]

    automatic = options.automatic_derivatives
    if suite == "cec2006":
        return competitions.cec2006(label, algorithm, options.finite_differences)
    if suite == "cec2010":
        return [competitions.cec2010(label, algorithm, dim) for dim in chosen(competitions.CEC2010_BUDGETS)]
    if suite == "cec2017":
        return [competitions.cec2017(label, algorithm, dim, options.data, automatic) for dim in chosen(CEC2017_DIMS)]
    return [competitions.cec2020(label, algorithm, automatic)]


def _quoted_command(options: argparse.Namespace) -> list[str]:
    """The options that decide a page's figures. A page is for publishing, so it names none of the user's folders."""
    words = ["python", "scripts/cec_tables.py", options.suite, Path(options.algorithm).name]
    words += ["--dim", str(options.dim)] if options.dim else []
    words += ["--data", "inputData"] if options.suite == "cec2017" else []
    words += [word for path in options.entrants for word in ("--entrants", path.name)]
    return words + _quoted_options(options, "finite_differences", "automatic_derivatives")


def _quoted_options(options: argparse.Namespace, *flags: str) -> list[str]:
    words = quoted_selection(options.runs, options.problems)
    return words + [f"--{flag.replace('_', '-')}" for flag in (*flags, "quick", "plots") if getattr(options, flag)]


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


def _run(
    studies: list[Study], options: argparse.Namespace, timed: Sequence[Study] = (), then: Sequel | None = None
) -> None:
    run(studies, options.out, options.cores, options.plots, timed, then)


def _exit_code(work: Callable[[], None]) -> int:
    try:
        work()
    except KeyboardInterrupt:
        say("interrupted: finished cells are stored, and the same command goes on from them")
        return INTERRUPTED
    except Exception as error:  # a user's algorithm may raise anything
        kind = (
            ""
            if type(error) in (ValueError, TypeError, ImportError, FileNotFoundError)
            else f"{type(error).__name__}: "
        )
        say(f"error: {kind}{error}{_place_in_users_code(error)}")
        return FAILED
    return 0


def _place_in_users_code(error: Exception) -> str:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users(frame.filename)]
    return f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
