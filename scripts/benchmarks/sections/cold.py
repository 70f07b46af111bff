"""The wait from a new command to its answer: the first time, and when it is run again."""

from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.bench import Bench, Cells
from benchmarks.suite import BUDGET, SOLVABLE
from benchmarks.tables import geometric_mean, number, paragraphs, table

CONTENDERS = ["hybrid", "slsqp"]
TIMED = "empty", "filled", "slsqp"
ROUNDS = 3


def measure(bench: Bench) -> None:
    seeds, rounds = (4, 1) if bench.quick else (256, max(1, round(ROUNDS * bench.patience)))
    names = bench.choose_problems([name for name in SOLVABLE if name != "g02"], "g01")
    for name in names if bench.choose_contenders(CONTENDERS) else ():
        bench.measure(
            ("cold", name), "cold_start.commands", name=name, contenders=CONTENDERS, seeds=seeds, rounds=rounds
        )


def report(cells: Cells, out: Path) -> str:
    times = {name: [median(cell["seconds"][who]) for who in TIMED] for (name,), cell in cells.items()}
    first, rerun, peer = means = [geometric_mean(column) or 0 for column in zip(*times.values(), strict=True)]
    rows: list[Any] = [[name, *times[name], *map(cell["solved"].get, CONTENDERS)] for (name,), cell in cells.items()]
    arguments = next(iter(cells.values()))["arguments"]
    command = f"python -m jcopt run cec2006/NAME --seeds {arguments['seeds']} --budget {BUDGET} --json"
    method = (
        f"The wall time of a whole new process on all cores, imports included: `{command}` with an empty cache, the "
        f"same again, and as many runs of restarted SLSQP. They take turns, and each time is the median of "
        f"{arguments['rounds']}."
    )
    wins = sum(row[1] < row[2] for row in times.values())
    finding = (
        f"A rerun takes {number(rerun / peer)} times as long as SLSQP, and is sooner on {wins} of {len(times)} "
        f"problems. The first run takes {number(first / peer)} times as long."
    )
    header = ["", "first run, s", "rerun, s", "SLSQP, s", "jcopt solved", "SLSQP solved"]
    return paragraphs("## Cold start", method, finding, table(header, [*rows, ["geometric mean", *means, "", ""]]))
