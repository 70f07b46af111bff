"""What parallel evaluation gains on a slow simulator with one seed."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.tables import paragraphs, table

CONTENDERS = ["hybrid"]
SIMULATORS, WORKERS = ("valley", "ellipsoid"), (1, 8)


def measure(bench: Bench) -> None:
    sizes = {"seconds": 0.001, "seeds": 2} if bench.quick else {"seconds": 0.05, "seeds": 25}
    for name in SIMULATORS if bench.choose_contenders(CONTENDERS) else ():
        for workers in WORKERS:
            bench.measure(("workers", name, str(workers)), "simulator.measure", name=name, workers=workers, **sizes)  # type: ignore[arg-type]


def report(cells: Cells, out: Path) -> str:
    rows = []
    for name in SIMULATORS:
        one, many = (cells.get((name, str(workers))) for workers in WORKERS)
        if one and many:
            figures = [f for key in ("rate", "evaluations") for f in (one[key], many[key], many[key] / one[key])]
            rows.append([name, *figures, f"{one['solved']}, {many['solved']} of {one['arguments']['seeds']}"])
    method = (
        "Simulators of 8 variables that sleep 50 ms a call. The rate is that of one seed's 1,000 evaluations, with the "
        "start of the processes and without compiling. Evaluations are those spent for each run that reaches 1e-6."
    )
    header = [
        "",
        "evaluations/s, 1 worker",
        "8 workers",
        "ratio",
        "evaluations, 1 worker",
        "8 workers",
        "ratio",
        "solved",
    ]
    return paragraphs("## Workers", method, table(header, rows))
