"""Why some of `hybrid`'s results on CEC 2020 lie far below every entrant's."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from jcopt import Hybrid, Problem, Result, refine
from jcopt.problems import get
from jcopt.report import Table
from jcopt.studies.cells import open_store
from jcopt.studies.competitions.suites import Competition, Entry
from jcopt.studies.output import collect
from jcopt.studies.pages import write_results

TOLERANT, ISLANDS, GRIPPER = ["RC35", "RC36", "RC37", "RC38", "RC39"], ["RC42", "RC43"], "RC24"
EDGE, TIGHT_TOLERANCE = 0.9, 1e-9


def tolerance_table(best: Mapping[str, tuple[Problem, np.ndarray]]) -> Table:
    rows = []
    for name, (problem, x) in best.items():
        f, _, h = problem.evaluate(x)
        with jax.enable_x64(True):
            tight = jax.device_get(refine(problem.replace(eq_tol=TIGHT_TOLERANCE), x))
        at_edge = np.mean(np.abs(h) > EDGE * np.asarray(problem.eq_tol))
        rows.append([name, float(f), 100 * at_edge, float(tight.fun) if tight.feasible else None])
    columns = ["Problem", "Best f", "Equalities at the edge, %", "Refined f"]
    note = (
        f"At the edge: beyond {EDGE:.0%} of the tolerance. Refined: from the best point, with a tolerance of "
        f"{TIGHT_TOLERANCE:g}; a dash if that ends infeasible."
    )
    formats = dict(zip(columns[1:], [".7g", ".0f", ".7g"], strict=True))
    return Table("The equalities' tolerance", columns, rows, formats, [note])


def voltage_table(best: Mapping[str, np.ndarray]) -> Table:
    rows = []
    for name, x in best.items():
        voltages = np.append(np.hypot(x[:37], x[37:74]), x[75])  # bus 1 has no imaginary part
        rows.append([name, voltages.min(), voltages.max()])
    columns = ["Problem", "Lowest", "Highest"]
    note = "Over the 38 buses at the best point. The nominal voltage is 1."
    return Table("Voltages of the island", columns, rows, dict.fromkeys(columns[1:], ".2f"), [note])


def jump_table(name: str, problem: Problem, result: Result) -> Table:
    nearby: dict[str, list[float]] = {}
    for run in np.argsort(result.fun):
        highest = max(float(problem.evaluate(x)[0]) for x in _nearest_points(result.x[run]))
        nearby.setdefault(f"{result.fun[run]:.7g}", []).append(highest)
    rows = [[f, len(runs), sum(f"{value:.7g}" != f for value in runs), max(runs)] for f, runs in nearby.items()]
    columns = ["Final f", "Runs", "With a higher f nearby", "Highest f nearby"]
    note = "Nearby: with one variable moved to the next floating-point number, up or down. f is compared to 7 digits."
    return Table(f"The jump of {name}", columns, rows, {columns[-1]: ".7g"}, [note])


def _nearest_points(x: np.ndarray) -> np.ndarray:
    moved = np.eye(len(x), dtype=bool)
    return np.vstack([np.where(moved, np.nextafter(x, side), x) for side in (-np.inf, np.inf)])


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="reuse the runs of `jcopt tables` there")
    parser.add_argument("--pages", type=Path, metavar="FOLDER", help="where the page goes (default OUT/pages)")
    options = parser.parse_args(argv)
    (study,) = Competition("cec2020").tables(Entry.of("hybrid", Hybrid()))
    with open_store(options.out / "cells") as store:
        ((_, collected),) = collect([study.narrowed([*TOLERANT, *ISLANDS, GRIPPER])], store)
    results = {name: result for (name, _), result in collected.items()}
    tables = [
        tolerance_table({name: (get(name), results[name].best.x) for name in TOLERANT}),
        voltage_table({name: results[name].best.x for name in ISLANDS}),
        jump_table(GRIPPER, get(GRIPPER), results[GRIPPER]),
    ]
    print(*tables, sep="\n")
    path = (options.pages or options.out / "pages") / "cec2020-outliers.md"
    write_results(
        path, "CEC 2020: results far below the entrants'", ["python", "scripts/cec2020_outliers.py"], tables, None
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
