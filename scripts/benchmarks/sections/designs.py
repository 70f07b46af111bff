"""Structures with dozens of variables, on a few hundred simulations."""

import functools
import itertools
from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.process import Process
from benchmarks.structures import STRUCTURES
from benchmarks.tables import paragraphs, table

CONTENDERS = ["hybrid", "slsqp", "cobyla", "pycma"]
BUDGETS = {"continuous": 500, "catalogue": 300, "relaxable": 300}
REFERENCE = "unlimited", "slsqp"
METHOD = (
    "The mass of the lightest feasible design found, over that which SLSQP finds with continuous parts and up to "
    "20,000 calls. All start from one heavy design, and `hybrid` and pycma give the median of three seeds. The parts "
    "are continuous, or come from a catalogue, which may be relaxable. The peers work in logarithms, and aim 1e-4 "
    "inside. NLopt's COBYLA and pycma see each point rounded to the catalogue. SLSQP needs it relaxable; it is scaled "
    "for these problems, and its last 30 calls enlarge the parts until the design is feasible. "
    "jcopt's settings were chosen partly on the cantilever; the dome and the girder played no "
    "part."
)


def measure(bench: Bench) -> None:
    solvers, kinds = bench.choose_contenders(CONTENDERS), list(BUDGETS)[: 1 if bench.quick else None]
    cases = [(kind, solver) for kind in kinds for solver in solvers if (kind, solver) != ("catalogue", "slsqp")]
    with Process() as process:
        for name in bench.choose_problems(list(STRUCTURES), "girder") if solvers else []:
            measure_one = functools.partial(bench.measure, function="design_runs.lightest", process=process, name=name)
            measure_one(("designs", name, *REFERENCE), kind="continuous", budget=20_000, solver="slsqp", seeds=1)
            for kind, solver in cases:
                seeds = 3 if solver in ("hybrid", "pycma") and not bench.quick else 1
                measure_one(
                    ("designs", name, kind, solver), kind=kind, budget=BUDGETS[kind], solver=solver, seeds=seeds
                )


def report(cells: Cells, out: Path) -> str:
    rows = []
    for name, kind in itertools.product(STRUCTURES, BUDGETS):
        reference, found = cells.get((name, *REFERENCE)), [cells.get((name, kind, solver)) for solver in CONTENDERS]
        if reference and any(found):
            ratios = [f"{cell['mass'] / reference['mass']:.3f}" if cell else "-" for cell in found]
            rows.append([name, reference["variables"], reference["constraints"], kind, BUDGETS[kind], *ratios])
    headings = ["", "variables", "constraints", "parts", "calls", *CONTENDERS]
    return paragraphs("## Designs", METHOD, table(headings, rows))
