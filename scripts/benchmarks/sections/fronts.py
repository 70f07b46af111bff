"""Pareto fronts beside pymoo's: their hypervolume on one budget, and the time to reach NSGA-II's."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.tables import geometric_mean, number, paragraphs, ratio, table

CONTENDERS = ["pareto", "nsga2", "sms-emoa", "c-taea"]
BLACK_BOXES = (
    *("bnh", "osy", "welded_beam", "truss2d", "carside", "tnk", "zdt3", "ctp2", "ctp6"),
    *("mw1", "mw3", "mw5", "mw7", "mw8", "mw11"),
)
IN_JAX = "bnh", "osy", "welded_beam", "truss2d", "tnk", "zdt3", "mw3", "dtlz2"
LEVEL = 0.998
QUALITY = """Each solver has {budget:,} evaluations of pymoo's problem as a black box, and returns at most 100 points. \
Only those that are feasible to 1e-8 count. The objectives are scaled by the ideal and the nadir of all the fronts \
found, and the reference point is 1.1. Each figure is the median of {seeds} seeds. Level means within 0.2%. The \
defaults of `pareto` were chosen on these problems."""
SPEED = """NSGA-II runs pymoo's vectorised problem for {budget:,} evaluations. `pareto` runs the same formulas in JAX, \
with the least budget, in steps of a quarter, at which its median hypervolume is as great. Times are the medians of \
{seeds} calls with one seed each, on one core and after compiling."""


def measure(bench: Bench) -> None:
    solvers, budget = bench.choose_contenders(CONTENDERS), 300 if bench.quick else 10_000
    for name in bench.choose_problems(BLACK_BOXES, quick="bnh") if solvers else ():
        key, seeds = ("fronts", "quality", name), 1 if bench.quick else 3
        bench.measure(key, "front_runs.quality", name=name, solvers=solvers, budget=budget, seeds=seeds)
    for name in bench.choose_problems(IN_JAX, quick="bnh") if {"pareto", "nsga2"} <= set(solvers) else ():
        key, seeds = ("fronts", "speed", name), 1 if bench.quick else 5
        bench.measure(key, "front_runs.speed", name=name, budget=budget, seeds=seeds)


def report(cells: Cells, out: Path) -> str:
    return paragraphs("## Pareto fronts", _quality(cells), _speed(cells))


def _quality(cells: Cells) -> str:
    found = {name: cells["quality", name] for name in BLACK_BOXES if ("quality", name) in cells}
    if not found:
        return ""
    rows, ratios = [], []
    for name, cell in found.items():
        ours, *peers = volumes = [cell["hypervolumes"].get(solver) for solver in CONTENDERS]
        share = ratio(ours, max(volume or 0 for volume in peers))
        ratios += [] if share is None else [share]
        rows.append([name, *(None if value is None else f"{value:.4f}" for value in (*volumes, share))])
    summary = ratios and (
        f"`pareto` is level with or ahead of the best peer on **{sum(share >= LEVEL for share in ratios)} of "
        f"{len(ratios)}** problems. Its least ratio is {min(ratios):.3f}."
    )
    method = QUALITY.format(**next(iter(found.values()))["arguments"])
    header = ["problem", "pareto", "NSGA-II", "SMS-EMOA", "C-TAEA", "ratio to the best"]
    return paragraphs("### Hypervolume", method, summary or "", table(header, rows))


def _speed(cells: Cells) -> str:
    found = {name: cells["speed", name] for name in IN_JAX if ("speed", name) in cells}
    if not found:
        return ""
    ratios = {name: ratio(cell["peer_seconds"], cell.get("seconds")) for name, cell in found.items()}
    fields = "peer_seconds", "seconds", "evaluations", "first_call_seconds"
    rows = [[name, *map(cell.get, fields), ratios[name]] for name, cell in found.items()]
    missed = ", ".join(name for name, value in ratios.items() if value is None)
    summary = (
        f"`pareto` reaches NSGA-II's final hypervolume **{number(geometric_mean(ratios.values()))}** times as fast "
        f"(geometric mean).{f' That leaves out {missed}, where it does not reach it.' if missed else ''}"
    )
    method = SPEED.format(**next(iter(found.values()))["arguments"])
    header = ["problem", "NSGA-II, s", "pareto, s", "its evaluations", "its first call, s", "speed ratio"]
    return paragraphs("### Speed", method, summary, table(header, rows))
