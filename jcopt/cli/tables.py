"""The command `jcopt tables`."""

import argparse
import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

from jcopt import Result
from jcopt.algorithms.registry import ALGORITHMS
from jcopt.cli.entries import define_entries, read_entries
from jcopt.cli.selection import define_selection, list_studies, narrow, quoted
from jcopt.studies.cells import open_store, say
from jcopt.studies.competitions.comparison import write_comparison
from jcopt.studies.competitions.entrants import Entrant, read_rivals
from jcopt.studies.competitions.standings import standings
from jcopt.studies.competitions.submission import write_submission
from jcopt.studies.competitions.suites import SUITES, Competition
from jcopt.studies.figures import leading_plot
from jcopt.studies.output import collect, save_table, write_complexity, write_settings, write_study
from jcopt.studies.pages import write_results
from jcopt.studies.study import Results, Study

DESCRIPTION = (
    "Run algorithms on a competition's problems, by its protocol. Write each one's tables, and their comparison with "
    "the first: Wilcoxon's test, Friedman ranks and plots. The same command resumes after an interruption."
)
LATER = ("cec2017", "cec2020")
TAKERS = {"dim": ("cec2010", "cec2017"), "data": ("cec2017",), "entrants": ("cec2020",), "automatic_derivatives": LATER}


def define(parser: argparse.ArgumentParser) -> None:
    parser.description = DESCRIPTION
    add = parser.add_argument
    add("suite", nargs="?", type=str.lower, choices=list(SUITES), help="the competition")
    define_entries(parser)
    define_selection(parser)
    add("--dim", type=int, choices=SUITES["cec2017"].dims, help="CEC 2010 and 2017: only this size (default all)")
    add("--data", type=Path, metavar="PATH", help="CEC 2017's inputData folder or zip (default JCOPT_CEC2017_DATA)")
    add("--entrants", type=Path, action="append", default=[], metavar="FILE", help="CEC 2020: score against these runs")
    add("--pages", type=Path, metavar="FOLDER", help="where the pages of results go (default OUT/pages)")
    add("--complexity", action="store_true", help="CEC 2017 and 2020: also time T1 and T2, as the others always do")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--finite-differences", action="store_true", help="for CEC 2006; the later competitions require them")
    add("--automatic-derivatives", action="store_true", help="CEC 2017 and 2020: runs outside the rules, kept apart")
    parser.set_defaults(command=functools.partial(_make_tables, parser))


def _make_tables(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    competitions = _competitions(parser, options)
    entries = read_entries(options)
    chosen = [study for entry in entries for each in competitions for study in each.tables(entry)]
    if options.list:
        list_studies(chosen)
        print(f"algorithms: {', '.join(ALGORITHMS)}, my_file.py:name or my_module:name")
        return
    algorithms = {label: algorithm for entry in entries for label, algorithm in entry.variants.items()}
    results, command = _write_entries(narrow(chosen, options), list(algorithms), options), _quoted_command(options)
    for entry in entries:
        if len(entry.variants) > 1:
            for study in narrow([each.study(entry.variants, entry) for each in competitions], options):
                write_settings(study, results, options.out / "settings", command)
    for study in narrow([each.study(algorithms) for each in competitions], options):
        write_comparison(study, results, options.out / "comparison", command)


def _write_entries(studies: Sequence[Study], labels: Sequence[str], options: argparse.Namespace) -> Results:
    """A bad file of entrants, missing constants or a folder that cannot be made shows before any run."""
    rivals = read_rivals(options.entrants, labels)
    _ = [case.problem for study in studies for case in study.cases]
    pages = options.pages or options.out / "pages"
    pages.mkdir(parents=True, exist_ok=True)
    studies = [dataclasses.replace(study, is_timed=_is_timed(study, options)) for study in studies]
    gathered = dict[tuple[str, str], Result]()
    with open_store(options.out / "cells", options.cores, options.device) as store:
        for study, results in collect(studies, store):
            gathered |= results
            _write_entry(study, results, rivals, pages, options)
            if study.is_timed:
                write_complexity(study, store, options.out)
    return gathered


def _is_timed(study: Study, options: argparse.Namespace) -> bool:
    is_wanted = options.complexity or (bool(study.checkpoints) and options.suite not in LATER)
    return is_wanted and len(study.variants) == 1


def _write_entry(
    study: Study, results: Results, rivals: Sequence[Entrant], pages: Path, options: argparse.Namespace
) -> None:
    name, out = study.file_name, options.out
    table, plots = write_study(study, results, out, options.plots)
    is_one_entrant = len(study.variants) == 1
    places = standings(study, results, rivals) if is_one_entrant else {}
    for kind, standing in places.items():
        save_table(standing, out / "tables", f"{name}-{kind}")
        print(standing, flush=True)
    if is_one_entrant and study.cases[0].records:
        write_submission(study, results, out / "submissions")
    title = study.title.rpartition(": ")[0]
    plot = leading_plot(study, plots)
    write_results(pages / f"{name}.md", title, _quoted_command(options), [*places.values(), table], plot)
    say(f"{name}: wrote {pages / name}.md")


def _competitions(parser: argparse.ArgumentParser, options: argparse.Namespace) -> list[Competition]:
    if not options.suite and not options.list:
        parser.error(f"name a suite: {', '.join(SUITES)}")
    for name, takers in TAKERS.items():
        if getattr(options, name) and options.suite not in (None, *takers):
            parser.error(f"--{name.replace('_', '-')} is for {' and '.join(takers)}, not {options.suite}")
    if options.suite == "cec2010" and options.dim not in (None, *SUITES["cec2010"].dims):
        parser.error("--dim must be 10 or 30 for cec2010")
    automatic = {"cec2006": not options.finite_differences} | dict.fromkeys(LATER, options.automatic_derivatives)
    return [
        Competition(suite, dim, automatic.get(suite, False), options.data)
        for suite in ([options.suite] if options.suite else SUITES)
        for dim in SUITES[suite].dims
        if dim is None or options.dim in (None, dim)
    ]


def _quoted_command(options: argparse.Namespace) -> list[str]:
    """The options that decide a page's figures. A page is for publishing, so it names none of the user's folders."""
    words = [
        "jcopt",
        "tables",
        options.suite,
        *(Path(name).name for name in options.algorithms),
        *quoted(options, "labels", "grid", "dim"),
    ]
    words += ["--data", "inputData"] if options.suite == "cec2017" else []
    words += [word for path in options.entrants for word in ("--entrants", path.name)]
    return words + quoted(options, "runs", "problems", "finite_differences", "automatic_derivatives", "quick", "plots")
