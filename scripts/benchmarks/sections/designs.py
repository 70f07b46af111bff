"""Structures with dozens of variables, on a few hundred simulations."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.process import Cell, Process
from benchmarks.structures import STRUCTURES
from benchmarks.tables import paragraphs, table

CONTENDERS = ["hybrid", "slsqp", "cobyla", "pycma"]
BUDGETS = {"continuous": 500, "catalogue": 300, "relaxable": 300}
METHOD = (
    "The mass of the lightest feasible design found, over that which SLSQP finds with continuous parts and up to "
    "20,000 calls. All start from one heavy design, and `hybrid` and pycma give the median of three seeds. The parts "
    "are continuous, or come from a catalogue, which may be relaxable. The peers work in logarithms, and aim 1e-4 "
    "inside. NLopt's COBYLA and pycma see each point rounded to the catalogue. SLSQP needs it relaxable, and keeps 30 "
    "calls for rounding up. jcopt's settings were chosen partly on the cantilever; the dome and the girder played no "
    "part."
)


def measure(bench: Bench) -> None:
    solvers, seeds = bench.choose_contenders(CONTENDERS), 1 if bench.quick else 3
    with Process() as process:
        for name in bench.choose_problems(list(STRUCTURES), "girder") if solvers else []:
            for kind, budget in list(BUDGETS.items())[: 1 if bench.quick else None]:
                able = [solver for solver in solvers if (solver, kind) != ("slsqp", "catalogue")]
                arguments = {"name": name, "kind": kind, "budget": budget, "solvers": able, "seeds": seeds}
                bench.measure(("designs", name, kind), "design_runs.masses", process, **arguments)


def report(cells: Cells, out: Path) -> str:
    rows = [
        [name, cell["variables"], cell["constraints"], kind, cell["arguments"]["budget"], *_ratios(cell)]
        for (name, kind), cell in cells.items()
    ]
    headings = ["", "variables", "constraints", "parts", "calls", *CONTENDERS]
    return paragraphs("## Designs", METHOD, table(headings, rows))


def _ratios(cell: Cell) -> list[str]:
    masses = cell["masses"]
    return [f"{masses[solver] / cell['reference']:.3f}" if solver in masses else "-" for solver in CONTENDERS]
