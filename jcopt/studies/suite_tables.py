"""The work of `jcopt tables` and of scripts/cec_tables.py: algorithms on a competition's suite, by its protocol."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jcopt.algorithms.registry import ALGORITHMS
from jcopt.primitives.configuration import match_name
from jcopt.report.table import Table
from jcopt.run.arguments import read_algorithm
from jcopt.run.loading import load_object
from jcopt.studies import competitions
from jcopt.studies.comparisons import comparisons, write_comparison
from jcopt.studies.entrants import check_distinct, read_entrants
from jcopt.studies.entry import Entry
from jcopt.studies.names import slug
from jcopt.studies.options import SUITE_DIMS, SUITE_OPTIONS
from jcopt.studies.runner import run
from jcopt.studies.selection import list_studies, narrow, quoted_options
from jcopt.studies.study import Study
from jcopt.studies.tabulate import Results


def make_tables(
    program: Sequence[str], references: Sequence[str], options: argparse.Namespace, compare: bool = False
) -> None:
    """Writes the tables of each algorithm in `references`, and then their comparison if it is asked for.

    `program` is how a page of results quotes the command.
    """
    algorithms = _read_algorithms(references)
    suites = [options.suite] if options.suite else SUITE_OPTIONS
    chosen = [
        study
        for label, algorithm in algorithms.items()
        for suite in suites
        for study in _competition(suite, label, algorithm, options)
    ]
    if options.list:
        list_studies(chosen)
        print(f"algorithms: {', '.join(ALGORITHMS)}, my_file.py:name or my_module:name")
        return
    studies = narrow(chosen, options)
    entry = _prepare(studies, _quoted_command(program, references, options), options)
    gathered: dict[tuple[str, str], Any] = {}

    def then(study: Study, results: Results, table: Table) -> None:
        entry.write(study, results, table)
        gathered.update(results)

    always_timed = "complexity" not in SUITE_OPTIONS[options.suite]
    timed = [study for study in studies if options.complexity or (always_timed and study.checkpoints)]
    run(studies, options.out, options.cores, options.plots, timed, then, options.device)
    if compare:
        for study in comparisons(options.suite, studies):
            write_comparison(study, gathered, options.out / "comparison", entry.command)


def _prepare(studies: Sequence[Study], command: Sequence[str], options: argparse.Namespace) -> Entry:
    """A bad file of entrants, missing constants or a folder that cannot be made should show before any run."""
    rivals = [entrant for path in options.entrants for entrant in read_entrants(path)]
    labels = dict.fromkeys(label for study in studies for label in study.variants)
    check_distinct([*labels, *(rival.name for rival in rivals)])
    for study in studies:
        for case in study.cases:
            _ = case.problem
    pages = options.pages or options.out / "pages"
    pages.mkdir(parents=True, exist_ok=True)
    return Entry(options.out, pages, options.plots, command, rivals)


def _read_algorithms(references: Sequence[str]) -> dict[str, Any]:
    algorithms, stems = {}, dict[str, str]()
    for reference in references:
        label, algorithm = _read_algorithm(reference)
        stem = slug(label).lower()  # some file systems ignore case
        if stem in stems:
            raise ValueError(f"{stems[stem]!r} and {reference!r} would write the same files: drop one, or rename it")
        algorithms[label], stems[stem] = algorithm, reference
    return algorithms


def _read_algorithm(reference: str) -> tuple[str, Any]:
    if ":" in reference or reference.endswith(".py"):
        source, _, name = reference.rpartition(":")
        return f"{Path(source).name.removesuffix('.py')}:{name}", read_algorithm(load_object(reference))
    name = match_name("algorithm", reference, ALGORITHMS)
    return name, read_algorithm(name)


def _competition(suite: str, label: str, algorithm: Any, options: argparse.Namespace) -> list[Study]:
    dims = [dim for dim in SUITE_DIMS.get(suite, ()) if options.dim in (None, dim)]
    automatic = options.automatic_derivatives
    if suite == "cec2006":
        return competitions.cec2006(label, algorithm, options.finite_differences)
    if suite == "cec2010":
        return [competitions.cec2010(label, algorithm, dim) for dim in dims]
    if suite == "cec2017":
        return [competitions.cec2017(label, algorithm, dim, options.data, automatic) for dim in dims]
    return [competitions.cec2020(label, algorithm, automatic)]


def _quoted_command(program: Sequence[str], references: Sequence[str], options: argparse.Namespace) -> list[str]:
    """The options that decide a page's figures. A page is for publishing, so it names none of the user's folders."""
    words = [*program, options.suite, *(Path(reference).name for reference in references)]
    words += ["--dim", str(options.dim)] if options.dim else []
    words += ["--data", "inputData"] if options.suite == "cec2017" else []
    words += [word for path in options.entrants for word in ("--entrants", path.name)]
    return words + quoted_options(options, "finite_differences", "automatic_derivatives")
