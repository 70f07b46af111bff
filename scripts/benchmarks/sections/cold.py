"""The wait from a new command to its answer."""

from pathlib import Path
from statistics import median

from benchmarks.bench import Bench, Cells
from benchmarks.suite import BUDGET
from benchmarks.tables import number, paragraphs, table

PEERS = {"slsqp": "restarted SLSQP", "slsqp-unscaled": "restarted SLSQP without scaling f"}
CONTENDERS = ["hybrid", *PEERS]
LABELS = {"empty": "jcopt, empty cache", "filled": "jcopt, cache filled", **PEERS}
ROUNDS = 15


def measure(bench: Bench) -> None:
    seeds, rounds = (4, 1) if bench.quick else (256, max(1, round(ROUNDS * bench.patience)))
    if contenders := bench.choose_contenders(CONTENDERS):
        bench.measure(("cold", "commands"), "cold_start.commands", contenders=contenders, seeds=seeds, rounds=rounds)


def report(cells: Cells, out: Path) -> str:
    cell = cells["commands",]
    seconds, solved, seeds = cell["seconds"], cell["solved"], cell["arguments"]["seeds"]
    middle = {name: median(times) for name, times in seconds.items()}
    rows = [
        [LABELS[name], solved[name if name in PEERS else "hybrid"], middle[name], min(times), max(times)]
        for name, times in seconds.items()
    ]
    findings = []
    if "empty" in seconds:
        findings.append(
            f"With its cache filled, jcopt takes {middle['filled'] / middle['empty']:.1%} of its cold time."
        )
        for peer in filter(seconds.__contains__, PEERS):
            winner, margin = "jcopt" if middle["empty"] < middle[peer] else "SLSQP", middle["empty"] / middle[peer]
            sooner = sum(ours < theirs for ours, theirs in zip(seconds["empty"], seconds[peer], strict=True))
            findings.append(
                f"Against {PEERS[peer]}, with an empty cache, **{winner} wins** by {number(max(margin, 1 / margin))} "
                f"times; jcopt is sooner in {sooner} of {len(seconds[peer])} rounds."
            )
    command = f"python -m jcopt run cec2006/g01 --seeds {seeds} --budget {BUDGET} --json"
    method = (
        f"The wall time of a whole new process on all cores: `{command}`, and as many runs of restarted SLSQP, taking "
        f"turns for {len(next(iter(seconds.values())))} rounds."
    )
    figures = table(["", "runs solved", "median, s", "least", "most"], rows)
    return paragraphs("## Cold start", method, figures, " ".join(findings))
