"""Runs under `vmap`: what they wait for, and their cost on a CPU."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.process import Process
from benchmarks.tables import number, paragraphs, table

CONTENDERS = ["de", "icde", "iwo-de-ring", "meabc", "hybrid"]
PROBLEMS = ["g02", "g07", "g13", "g19"]


def measure(bench: Bench) -> None:
    budget = 500 if bench.quick else 10_000
    for algorithm in bench.choose_contenders(CONTENDERS):
        for name in bench.choose_problems(PROBLEMS, "g07"):
            bench.measure(
                ("lockstep", algorithm, name), "lockstep.measure", algorithm=algorithm, name=name, budget=budget
            )
        with Process(1) as one_core:  # where XLA sees two cores, it splits operations between two threads
            run = {"algorithm": algorithm, "name": "g07", "budget": budget}
            bench.measure(("lockstep", algorithm, "vmap"), "jcopt_runs.under_vmap", one_core, **run)


def report(cells: Cells, out: Path) -> str:
    names = [name for name in PROBLEMS if any(key[1] == name for key in cells)]
    rows = []
    for algorithm in dict.fromkeys(key[0] for key in cells):
        counts = [cells.get((algorithm, name)) for name in names]
        texts = [cell and f"{number(cell['rounds'])} / {number(cell['steps'])}" for cell in counts]
        rows.append([algorithm, *texts, cells.get((algorithm, "vmap"), {}).get("ratio")])
    budget = next(iter(cells.values()))["arguments"]["budget"]
    method = (
        f"Rounds / steps for 1,000 evaluations of each of 64 runs under `vmap`, at a budget of {budget:,}. A round is "
        "a pass of a loop whose length depends on data, after which a GPU's host must wait for the device. A step is "
        "one array operation in sequence, before fusion. The last column is the time of `jit(vmap(solve))` over that "
        "of `minimize`, for those runs of g07, in a process that has one core from its start."
    )
    return paragraphs("## Lock step", method, table(["", *names, "vmap on a CPU"], rows))  # type: ignore[arg-type]
