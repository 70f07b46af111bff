"""The wait from a new command to its answer."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.suite import BUDGET
from benchmarks.tables import number, paragraphs, table

COMMANDS = {"hybrid": "cold_start.jcopt_command", "slsqp": "cold_start.slsqp_command"}
CONTENDERS = list(COMMANDS)


def measure(bench: Bench) -> None:
    for who in bench.choose_contenders(CONTENDERS):
        bench.measure(("cold", who), COMMANDS[who], seeds=4 if bench.quick else 256, patience=bench.seconds(8))


def report(cells: Cells, out: Path) -> str:
    ours, theirs = cells.get(("hybrid",)), cells.get(("slsqp",))
    seeds = next(iter(cells.values()))["arguments"]["seeds"]
    rows, findings = [], []
    if ours:
        empty, filled = ours["empty_seconds"], ours["filled_seconds"]
        rows += [["jcopt, empty cache", empty], ["jcopt, cache filled", filled]]
        findings.append(f"With its cache filled, jcopt takes {filled / empty:.0%} of its cold time.")
        if not ours["cache_used"]:
            findings.append("**The command left its temporary cache empty, so neither label can be trusted.**")
    if theirs:
        rows.append([f"restarted SLSQP, {theirs['solved']} runs solved", theirs["seconds"]])
    if ours and theirs:
        for state, seconds in [("an empty", empty), ("a filled", filled)]:
            winner = "jcopt" if seconds < theirs["seconds"] else "SLSQP"
            margin = number(max(seconds, theirs["seconds"]) / min(seconds, theirs["seconds"]))
            findings.append(f"With {state} cache, **{winner} wins** by {margin} times.")
    command = f"python -m jcopt run cec2006/g01 --seeds {seeds} --budget {BUDGET}"
    method = f"The wall time of a whole new process on all cores: `{command}`, and as many runs of restarted SLSQP."
    return paragraphs("## Cold start", method, table(["", "seconds"], rows), " ".join(findings))
