"""The command `jcopt reproduce`."""

import argparse
import functools
from collections.abc import Sequence
from pathlib import Path

from jcopt.cli.selection import define_selection, list_studies, narrow, quoted, split_names
from jcopt.primitives.configuration import match_name
from jcopt.studies.cells import open_store
from jcopt.studies.figures import leading_plot
from jcopt.studies.output import collect, write_study
from jcopt.studies.pages import write_results
from jcopt.studies.papers import TABLES
from jcopt.studies.study import Study


def define(parser: argparse.ArgumentParser) -> None:
    parser.description = "Regenerate the papers' tables, beside the published figures."
    parser.add_argument("tables", nargs="*", help="a table (hu-5), a paper (jia, sun2016), or all")
    parser.add_argument("--algorithms", nargs="+", default=[], metavar="LABEL", help="only these rows, such as MeABC")
    parser.add_argument("--pages", type=Path, metavar="FOLDER", help="also write a page of results for each table")
    define_selection(parser)
    parser.set_defaults(command=functools.partial(_reproduce, parser))


def _reproduce(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    if not options.tables and not options.list:
        parser.error("name a table, a paper or all; --list shows them")
    chosen = _choose_tables(options.tables or ["all"])
    if options.list:
        list_studies(chosen)
        return
    known = list(dict.fromkeys(label for study in chosen for label in study.variants))
    for label in options.algorithms:
        if label.lower() not in map(str.lower, known):
            raise ValueError(f"these tables do not run {label!r}. Choose from: {', '.join(known)}")
    studies = narrow(chosen, options, options.algorithms)
    selection = quoted(options, "algorithms", "runs", "problems", "quick", "plots")
    with open_store(options.out / "cells", options.cores, options.device) as store:
        for study, results in collect(studies, store):
            table, plots = write_study(study, results, options.out, options.plots)
            if options.pages:
                page, command = options.pages / f"{study.file_name}.md", ["jcopt", "reproduce", study.name, *selection]
                write_results(page, table.title, command, [table], leading_plot(study, plots))


def _choose_tables(names: Sequence[str]) -> list[Study]:
    groups = {"all": list(TABLES)} | {name: [name] for name in TABLES}
    for name in TABLES:
        paper = name.partition("-")[0]
        for group in dict.fromkeys([paper.rstrip("0123456789"), paper]):
            groups.setdefault(group, []).append(name)
    chosen = [table for name in split_names(names) for table in groups[match_name("table", name, groups)]]
    return [TABLES[name] for name in dict.fromkeys(chosen)]
