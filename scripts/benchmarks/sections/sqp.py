"""jcopt's SQP against SciPy's SLSQP: how often each ends at a local optimum, and how fast."""

from pathlib import Path
from statistics import fmean

from benchmarks.bench import Bench, Cells
from benchmarks.process import Process
from benchmarks.suite import SLSQP_SET_UP, SOLVABLE
from benchmarks.tables import geometric_mean, number, paragraphs, ratio, table

CONTENDERS = ["sqp", "slsqp"]
METHOD = f"""Both solvers get the same {{starts}} uniform starts on each problem, on one core, after compiling. One \
test judges both: the end point is feasible, and either its scaled KKT residual is at most 1e-4 or it is within 1e-4 \
of the best known value. {SLSQP_SET_UP} It evaluates pygmo's C++ problems."""


def measure(bench: Bench) -> None:
    settings = {"starts": 10 if bench.quick else 100, "patience": bench.seconds(0.6)}
    for solver in bench.choose_contenders(CONTENDERS):
        with Process() as process:
            for name in bench.choose_problems(SOLVABLE, quick="g06"):
                key = "sqp", name, solver
                bench.measure(key, "local_solves.measure", process, solver=solver, name=name, **settings)


def report(cells: Cells, out: Path) -> str:
    rows = []
    for name in sorted({name for name, _ in cells}):
        ours, theirs = (cells.get((name, solver), {}) for solver in CONTENDERS)
        shares = [ratio(cell.get(field), 0.01) for field in ("optimal", "best_known") for cell in (ours, theirs)]
        rates = ours.get("solves_per_second"), theirs.get("solves_per_second")
        rows.append([name, *shares, *rates, ratio(*rates)])
    columns = ["local optimum, %", "best known, %", "solves/s"]
    header = ["problem", *(f"{solver}: {column}" for column in columns for solver in ("SQP", "SLSQP")), "speed ratio"]
    starts = next(iter(cells.values()))["arguments"]["starts"]
    return paragraphs("## SQP against SLSQP", METHOD.format(starts=starts), _summary(cells), table(header, rows))


def _summary(cells: Cells) -> str:
    names = [name for name in SOLVABLE if all((name, solver) in cells for solver in CONTENDERS)]
    if not names:
        return ""

    def column(solver: str, field: str) -> list[float]:
        return [cells[name, solver][field] for name in names]

    def lost(field: str) -> str:
        pairs = zip(names, column("sqp", field), column("slsqp", field), strict=True)
        return ", ".join(name for name, ours, theirs in pairs if theirs > ours) or "none"

    speed = geometric_mean(map(ratio, column("sqp", "solves_per_second"), column("slsqp", "solves_per_second")))
    return (
        f"Over {len(names)} problems, SQP ends at a local optimum from {fmean(column('sqp', 'optimal')):.1%} of the "
        f"starts and SLSQP from {fmean(column('slsqp', 'optimal')):.1%}. SQP makes **{number(speed)}** times as many "
        f"solves a second (geometric mean). SLSQP succeeds more often on: {lost('optimal')}. "
        f"It is faster on: {lost('solves_per_second')}."
    )
