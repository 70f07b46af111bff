"""An accelerator beside all the cores of the same machine. Without one, this measures nothing."""

import sys
from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.process import Process
from benchmarks.tables import paragraphs, table

CONTENDERS = ["de", "icde", "iwo-de-ring", "meabc", "hybrid"]


def measure(bench: Bench) -> None:
    with Process() as process:
        platform = process.call("jcopt_runs.platform")["platform"]
    if platform == "cpu" and not bench.quick:
        print("gpu: JAX sees no accelerator, so this section is skipped", file=sys.stderr)
        return
    sizes = {"counts": [4], "budget": 500} if bench.quick else {"counts": [256, 4096], "budget": 10_000}
    for algorithm in bench.choose_contenders(CONTENDERS):
        for name in bench.choose_problems(["g07", "g13"], "g07"):
            bench.measure(("gpu", algorithm, name), "jcopt_runs.on_both", algorithm=algorithm, name=name, **sizes)  # type: ignore[arg-type]


def report(cells: Cells, out: Path) -> str:
    rows = [
        [*key, cell["device"], row["seeds"], row["device"], row["cpu"], row["device"] / row["cpu"]]
        for key, cell in cells.items()
        for row in cell["rows"]
    ]
    header = ["", "problem", "device", "seeds", "evaluations/s", "on all CPU cores", "ratio"]
    return paragraphs(
        "## GPU", "`minimize` after compiling, on JAX's default device and on the CPU.", table(header, rows)
    )
