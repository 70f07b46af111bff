"""The tables of the default solver: its results on every suite, and an ablation of its parts."""

import argparse
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from disguise import disguised

from jcopt import Hybrid, MeABC, Result
from jcopt.cli.selection import positive, quoted
from jcopt.problems import get, names, tolerance
from jcopt.report import Table, checkpoint_statistics
from jcopt.studies.cells import Cell, Store, open_store
from jcopt.studies.pages import write_results
from jcopt.studies.published import published

CEC2006 = [f"g{number:02}" for number in range(1, 26) if number != 20]
EASY = [name for name in CEC2006 if name not in ("g02", "g22", "g25")]
CEC2010 = [f"C{number:02} {dim}D" for dim in (10, 30) for number in range(1, 19)]
DESIGNS = [*(name.split("/")[1] for name in names("engineering")), "E3"]
ABLATED = ["g01", "g02", "g13", "g17", "pressure_vessel", "E3", "C05 10D", "C09 10D", "C13 10D", "C15 10D"]
PARTS = ["restarts", "unconstrained", "hops", "evolution"]
RUNS, CEC2010_RUNS = 100, 25


def trial(name: str) -> Cell:
    """A problem under its suite's rules. On CEC 2010 the target is the better published median."""
    if name in CEC2010:
        dim = int(name[4:6])
        problem = get(name[:3], dim).replace(differentiable=False)
        rivals = ["epsilon-DEg"] if name.startswith("C06") else ["epsilon-DEg", "MCEA"]
        median = min((value for rival in rivals if (value := _median(name, rival)) is not None), default=np.inf)
        runs, budget, target = CEC2010_RUNS, 20_000 * dim, median + 1e-6 * max(1, abs(median))
    elif name in DESIGNS:
        problem = get(name)
        runs, budget, target = RUNS, 20_000, problem.optimum * (1 + 1e-6)
    else:
        problem = get(name)
        runs, budget, target = RUNS, 500_000 if name in CEC2006 else 200_000, problem.optimum + tolerance(name)
    return Cell(name, problem, Hybrid(), runs, budget, target, stop_at_target=True)


def _median(name: str, rival: str) -> float | None:
    median = published("sun2016-6").get((name, rival, None), {}).get("Median")
    return median if isinstance(median, float) else None


@dataclasses.dataclass(frozen=True)
class Runner:
    """Runs the chosen trials."""

    store: Store
    chosen: Sequence[str] | None
    runs: int | None

    def __call__(self, listed: Iterable[str], vary: Callable[[Cell], Cell] = lambda t: t) -> dict[str, Result]:
        selected = [name for name in listed if not self.chosen or name.split()[0] in self.chosen]
        cells = {name: vary(trial(name)) for name in selected}
        cells = {name: replace(cell, runs=self.runs or cell.runs) for name, cell in cells.items()}
        for cell in cells.values():
            self.store.queue(cell)
        return {name: self._wait_for(cell) for name, cell in cells.items()}

    def counting(self) -> str:
        return f"{self.runs or RUNS} runs, with automatic derivatives, each charged n evaluations."

    def _wait_for(self, cell: Cell) -> Result:
        result, stored = self.store.result(cell)
        if not stored:
            print("finished", cell.label, flush=True)
        return result


def _success(result: Result) -> float:
    return 100 * float(np.mean(result.evaluations_to_target >= 0))


def _cost(result: Result) -> float | None:
    """Evaluations spent, on failed runs too, for each success."""
    reached = result.evaluations_to_target >= 0
    return (
        np.asarray(np.where(reached, result.evaluations_to_target, result.evaluations)).sum() / reached.sum()
        if reached.any()
        else None
    )


def _table(title: str, columns: Sequence[str], rows: Sequence[Sequence[object]], *notes: str) -> Table:
    formats = {column: ".9g" if "edian" in column else ",.0f" for column in columns[1:]}
    return Table(title, columns, rows, formats, notes)


def cec2006(run: Runner) -> Table:
    plain = run(CEC2006)
    copies = run(CEC2006, lambda t: replace(t, label=f"{t.label} copy", problem=disguised(t.problem, int(t.label[1:]))))
    rows = [[name, _success(r), _cost(r), _success(copies[name]), _cost(copies[name])] for name, r in plain.items()]
    means = [
        np.exp(np.mean(np.log([_cost(results[name]) or np.inf for name in EASY if name in results] or [np.nan])))
        for results in (plain, copies)
    ]
    note = "Geometric mean without g02, g22 and g25: {:,.0f} evaluations, and {:,.0f} on the copies.".format(*means)
    columns = ["Problem", "Success, %", "Evaluations", "Copy: success, %", "Copy: evaluations"]
    method = (
        "Success is a feasible f within 1e-4 of the best known, in 500,000 evaluations. A copy has its variables "
        "permuted, scaled by 1e-3 to 1e3, mirrored at random and shifted. g20 has no known feasible point."
    )
    return _table("hybrid on CEC 2006", columns, rows, note, method, run.counting())


def cec2010(run: Runner) -> Table:
    rows = []
    for name, result in run(CEC2010, lambda t: replace(t, label=f"{t.label} whole", stop_at_target=False)).items():
        case = trial(name)
        median = checkpoint_statistics(case.problem, result).median
        theirs = [_median(name, rival) for rival in ("MCEA", "epsilon-DEg")]
        rows.append([name, 100 * result.feasible.mean(), median, *theirs, "yes" if _success(result) > 50 else "no"])
    columns = [
        "Problem",
        "Feasible, %",
        "Median",
        "MCEA median (published)",
        "epsilon-DEg median (published)",
        "As good",
    ]
    counts = sum(row[1] == 100 for row in rows), sum(row[-1] == "yes" for row in rows), len(rows)
    note = "Every run is feasible in {0} of {2} cases; the median is as good as the better published one in {1}."
    method = (
        f"{run.runs or CEC2010_RUNS} runs of 20,000 n evaluations, with finite differences, counted. As good: "
        "within 1e-6 max(1, |f|) of the better median in Table 6 of Sun et al. (2016). MCEA's values for C06 lie below "
        "every feasible value known to us, so there only epsilon-DEg counts. For C12 at 30D, which that table omits, a "
        "feasible median counts."
    )
    return _table("hybrid on CEC 2010", columns, rows, note.format(*counts), method)


def designs(run: Runner) -> Table:
    rows = [[name, _success(r), _cost(r), r.evaluations.max()] for name, r in run(DESIGNS).items()]
    columns = ["Problem", "Success, %", "Evaluations", "Most evaluations"]
    method = "Success is a relative 1e-6 from the optimum, in 20,000 evaluations."
    return _table("hybrid on design problems", columns, rows, method, run.counting())


def meabc(run: Runner) -> Table:
    listed = [f"f{number}" for number in range(1, 21)]
    bees = run(listed, lambda t: replace(t, label=f"{t.label} meabc", algorithm=MeABC()))
    rows = [[name, _success(r), _cost(r), _success(bees[name]), _cost(bees[name])] for name, r in run(listed).items()]
    columns = ["Problem", "Success, %", "Evaluations", "meabc: success, %", "meabc: evaluations"]
    method = "Success is each function's own tolerance, in 200,000 evaluations."
    return _table("hybrid on f1 to f20", columns, rows, method, run.counting())


def ablation(run: Runner) -> Table:
    def without(part: str, t: Cell) -> Cell:
        return replace(t, label=f"{t.label} no {part}", algorithm=Hybrid(**{part: 0.0}))  # type: ignore[arg-type]

    columns = [run(ABLATED), *(run(ABLATED, functools.partial(without, part)) for part in PARTS)]
    rows = [
        [name, *(f"{_cost(c[name]) or np.inf:,.0f} ({_success(c[name]):.0f}%)" for c in columns)] for name in columns[0]
    ]
    header = ["Problem", "Whole", *(f"No {part}" for part in PARTS)]
    note = "Evaluations for each success, and the success rate. CEC 2010 uses finite differences, the others autodiff."
    method = (
        "One weight is set to 0 at a time. On CEC 2010 the target is the published median; those rows have few runs "
        "and long tails, so read only their large differences."
    )
    return _table("hybrid without each of its parts", header, rows, note, method)


TABLES = {table.__name__: table for table in (cec2006, cec2010, designs, meabc, ablation)}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="table", help=f"{', '.join(TABLES)} (default: all)")
    parser.add_argument("--problems", nargs="+", help="only these, such as g07, C01 or spring")
    parser.add_argument("--runs", type=positive, help="in place of 100, or 25 on CEC 2010")
    parser.add_argument("--out", type=Path, default=Path("results/hybrid"), help="where the runs are kept")
    parser.add_argument("--pages", type=Path, metavar="FOLDER", help="also write a page of results for each table")
    options = parser.parse_args(argv)
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"unknown table {unknown.pop()!r}; choose from {', '.join(TABLES)}")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.tables or TABLES:
        with open_store(options.out / "cells") as store:
            table = TABLES[name](Runner(store, options.problems, options.runs))
        table.save(options.out / f"{name}.md")
        print(table.to_markdown())
        if options.pages:
            words = ["python", "scripts/hybrid_study.py", name, *quoted(options, "runs", "problems")]
            write_results(options.pages / f"hybrid-{name}.md", table.title, words, [table], None)
    return 0


if __name__ == "__main__":
    sys.exit(main())
