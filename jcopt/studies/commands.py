"""The command lines of scripts/reproduce.py and scripts/cec_tables.py."""

import argparse
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

from jcopt.modelling.identity.ownership import is_users
from jcopt.primitives.configuration import match_name
from jcopt.report.table import Table
from jcopt.studies import bansal2013, hu2013, jia2012, readings, sun
from jcopt.studies.figures import leading_plot
from jcopt.studies.options import (
    RESUMING,
    SUITE_OPTIONS,
    add_shared_options,
    add_suite_options,
    check_suite_options,
)
from jcopt.studies.pages import write_page
from jcopt.studies.runner import run, say
from jcopt.studies.selection import list_studies, narrow, quoted_options, split_names
from jcopt.studies.study import Study
from jcopt.studies.suite_tables import make_tables
from jcopt.studies.tabulate import Results

FAILED, INTERRUPTED = 1, 130


def paper_tables() -> dict[str, Study]:
    sources = hu2013, jia2012, sun, bansal2013, readings
    return {study.name: study for source in sources for study in source.studies()}


def reproduce(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Regenerate the papers' tables, beside the published figures.")
    parser.add_argument("tables", nargs="*", help="a table (hu-5), a paper (jia, sun2016), or all")
    parser.add_argument("--algorithms", nargs="+", default=[], metavar="LABEL", help="only these rows, such as MeABC")
    parser.add_argument("--pages", type=Path, metavar="FOLDER", help="also write a page of results for each table")
    add_shared_options(parser)
    options = parser.parse_args(argv)
    if not options.tables and not options.list:
        parser.error("name a table, a paper or all; --list shows them")

    def page(study: Study, _: Results, table: Table) -> None:
        words = ["python", "scripts/reproduce.py", study.name]
        words += ["--algorithms", *options.algorithms] if options.algorithms else []
        plot = options.out / "plots" / f"{study.file_name}-{leading_plot(study)}.png" if options.plots else None
        words += quoted_options(options)
        write_page(options.pages / f"{study.file_name}.md", table.title, words, [table], plot)

    def work() -> None:
        chosen = _choose_tables(options.tables or ["all"])
        if options.list:
            list_studies(chosen)
            return
        known = list(dict.fromkeys(label for study in chosen for label in study.variants))
        for label in options.algorithms:
            if label.lower() not in map(str.lower, known):
                raise ValueError(f"these tables do not run {label!r}. Choose from: {', '.join(known)}")
        studies = narrow(chosen, options, options.algorithms)
        run(
            studies,
            options.out,
            options.cores,
            options.plots,
            then=page if options.pages else None,
            device=options.device,
        )

    return _exit_code(work)


def cec_tables(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Make a CEC competition's official tables for an algorithm.")
    parser.add_argument("suite", nargs="?", type=str.lower, choices=list(SUITE_OPTIONS))
    parser.add_argument("algorithm", nargs="?", default="hybrid", help="a name (default hybrid) or my_file.py:name")
    add_suite_options(parser)
    options = parser.parse_args(argv)
    if not options.suite and not options.list:
        parser.error(f"name a suite: {', '.join(SUITE_OPTIONS)}")
    check_suite_options(parser, options)
    return _exit_code(lambda: make_tables(["python", "scripts/cec_tables.py"], [options.algorithm], options))


def _choose_tables(names: Sequence[str]) -> list[Study]:
    tables = paper_tables()
    groups = {"all": list(tables)} | {name: [name] for name in tables}
    for name in tables:
        paper = name.partition("-")[0]
        for group in dict.fromkeys([paper.rstrip("0123456789"), paper]):
            groups.setdefault(group, []).append(name)
    chosen = [table for name in split_names(names) for table in groups[match_name("table", name, groups)]]
    return [tables[name] for name in dict.fromkeys(chosen)]


def _exit_code(work: Callable[[], None]) -> int:
    try:
        work()
    except KeyboardInterrupt:
        say(RESUMING)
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
