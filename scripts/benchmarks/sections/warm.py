"""Repeated calls beside restarted SLSQP, in turns."""

from pathlib import Path
from typing import Any

from benchmarks.bench import Bench, Cells
from benchmarks.suite import SOLVABLE
from benchmarks.tables import geometric_mean, number, paragraphs, ratio, table

CONTENDERS = ["hybrid"]


def measure(bench: Bench, section: str = "warm", revision: str | None = None) -> None:
    seeds, rounds = (4, 1) if bench.quick else (256, max(1, round(7 * bench.patience)))
    names = bench.choose_problems([name for name in SOLVABLE if name != "g02"], "g07")
    run: dict[str, Any] = {"seeds": [1, seeds], "rounds": rounds}
    for name in names if bench.choose_contenders(CONTENDERS) else ():
        bench.measure((section, name), "interleaved.warm", revision=revision, name=name, **run)


def report(cells: Cells, out: Path) -> str:
    return paragraphs("## After compiling", comparison(cells, "slsqp", "restarted SLSQP"), _gain_of_cores(cells))


def comparison(cells: Cells, other: str, label: str) -> str:
    timings, rows = [cell["seconds"] for cell in cells.values()], []
    for setting in [key.removeprefix("now ") for key in timings[0] if key.startswith("now")]:
        ours, theirs = (geometric_mean(each.get(f"{who} {setting}") for each in timings) for who in ("now", other))
        rows.append([*setting.split(), ratio(ours, 1e-3), ratio(theirs, 1e-3), ratio(theirs, ours)])
    rounds = min(cell["arguments"]["rounds"] for cell in cells.values())
    method = (
        f"The default solver and {label} take turns at solving {len(cells)} problems of CEC 2006 to the target. Each "
        f"time is the least of {rounds} after a first that compiles, as a geometric mean over the problems."
    )
    return paragraphs(method, table(["seeds", "cores", "jcopt, ms", f"{label}, ms", "ratio"], rows))


def _gain_of_cores(cells: Cells) -> str:
    solved = list(cells.values())
    cores = max((int(key.split()[-1]) for cell in solved for key in cell["seconds"]), default=1)
    if cores == 1:
        return ""

    def gain(who: str) -> str:
        return number(geometric_mean(c["seconds"][f"{who} 1"] / c["seconds"][f"{who} {cores}"] for c in solved))

    seeds = max(solved[0]["arguments"]["seeds"])
    control = geometric_mean(cell["seconds"]["control 1"] for cell in solved)
    return (
        f"With {seeds} seeds, {cores} cores are {gain(f'now {seeds}')} times as fast as one. In the same rounds "
        f"they are {gain('control')} times as fast at a control that splits evenly and needs no Python: "
        f"hashing that takes {number(ratio(control, 1e-3))} ms on one core."
    )
