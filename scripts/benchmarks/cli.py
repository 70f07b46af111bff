"""Measures jcopt beside its peers. Each figure is saved as JSON, and the tables as report.md.

Run it on an idle machine. The peers come with `pip install ".[benchmark]"`.
"""

import argparse
import math
import re
import sys
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.sections import (
    cold,
    designs,
    first,
    fits,
    fronts,
    gpu,
    host,
    large,
    logs,
    mixed,
    release,
    scaling,
    simulators,
    solution,
    sqp,
    throughput,
    warm,
    workers,
    workloads,
)
from benchmarks.suite import SOLVABLE
from benchmarks.tables import paragraphs

SECTIONS = {
    "throughput": throughput,
    "scaling": scaling,
    "sqp": sqp,
    "solution": solution,
    "warm": warm,
    "cold": cold,
    "first": first,
    "simulators": simulators,
    "designs": designs,
    "workers": workers,
    "logs": logs,
    "workloads": workloads,
    "release": release,
    "host": host,
    "gpu": gpu,
    "mixed": mixed,
    "large": large,
    "fits": fits,
    "fronts": fronts,
}


def main() -> None:
    options = _parse()
    out = options.out or Path("results", "benchmark-quick" if options.quick else "benchmark")
    bench = Bench(
        out,
        options.quick,
        options.patience,
        options.resume,
        options.problems,
        options.contenders,
        options.mixed_integer,
        options.regressions,
    )
    chosen = options.sections or list(SECTIONS)
    for section in [] if options.report_only else chosen:
        bench.measure(("system", section), "system.describe")
        SECTIONS[section].measure(bench)
    reports = {section: _report(bench, section) for section in SECTIONS}
    if any(reports.values()):
        (out / "report.md").write_text(paragraphs("# Benchmark", *reports.values()) + "\n")
        print(paragraphs(*(reports[section] for section in chosen), f"Saved in {out}"))
    for section in [name for name in chosen if reports[name] and name != "release"] if options.pages else ():
        write_page(options.pages, section, reports[section], out)
    if bench.failures or not any(reports.values()):
        sys.exit("\n".join(["Not measured:", *(bench.failures or [f"there are no results in {out}"])]))


def _report(bench: Bench, section: str) -> str:
    cells, system = bench.cells(section), bench.cells("system").get((section,), {})
    return paragraphs(SECTIONS[section].report(cells, bench.out), system.get("text", "")) if cells else ""


def write_page(folder: Path, section: str, report: str, out: Path) -> None:
    """A section as a page of its own, with its headings one level up and its images beside it."""
    from jcopt.studies import pages  # the measuring is over, so JAX may now be in this process

    title, _, body = re.sub(r"(?m)^#", "", report).partition("\n\n")
    source = f"`python scripts/benchmark.py {section}` wrote this page."
    images = [out / image for image in re.findall(r"\]\((\w+\.png)\)", body)]
    pages.write_page(folder / f"benchmark-{section}.md", [title, source, body], images)


def _parse() -> argparse.Namespace:
    contenders = list(dict.fromkeys(name for section in SECTIONS.values() for name in section.CONTENDERS))
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)} (default: all)")
    add("--out", type=Path, help="the folder for results (default: results/benchmark, or results/benchmark-quick)")
    add("--pages", type=Path, metavar="FOLDER", help="also write each chosen section there, as a page of the manual")
    add("--problems", nargs="+", default=(), choices=SOLVABLE, metavar="NAME", help="only these, such as g07")
    add("--contenders", nargs="+", default=(), choices=contenders, metavar="NAME", help=", ".join(contenders))
    add("--mixed-integer", type=Path, metavar="FILE", help="the problems of the section `mixed`; its formulas are run")
    add("--regressions", type=Path, metavar="FILE", help="the data sets of the section `fits`; its formulas are run")
    add("--patience", type=float, default=1.0, help="multiplies every time limit, so that less is extrapolated")
    add("--quick", action="store_true", help="tiny sizes, to check that everything runs; the figures mean nothing")
    add("--resume", action="store_true", help="keep the cells already saved with the same settings")
    add("--report-only", action="store_true", help="measure nothing; rewrite the tables from the saved cells")
    options = parser.parse_args()
    if unknown := [section for section in options.sections if section not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]!r}: choose from {', '.join(SECTIONS)}")
    if not 0 < options.patience < math.inf:
        parser.error("--patience must be a positive number")
    return options
