"""The wait from a new command to its answer."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.suite import BUDGET
from benchmarks.tables import number, paragraphs, table

PEERS = {"slsqp": "restarted SLSQP", "slsqp-unscaled": "restarted SLSQP without scaling f"}
CONTENDERS = ["hybrid", *PEERS]


def measure(bench: Bench) -> None:
    seeds, patience = 4 if bench.quick else 256, bench.seconds(8)
    for who in bench.choose_contenders(CONTENDERS):
        if who in PEERS:
            bench.measure(("cold", who), "cold_start.slsqp_command", seeds=seeds, patience=patience, peer=who)
        else:
            bench.measure(("cold", who), "cold_start.jcopt_command", seeds=seeds, patience=patience)


def report(cells: Cells, out: Path) -> str:
    ours = cells.get(("hybrid",))
    seeds = next(iter(cells.values()))["arguments"]["seeds"]
    rows, findings = [], []
    if ours:
        empty, filled = ours["empty_seconds"], ours["filled_seconds"]
        rows += [["jcopt, empty cache", empty], ["jcopt, cache filled", filled]]
        findings.append(f"With its cache filled, jcopt takes {filled / empty:.0%} of its cold time.")
        if not ours["cache_used"]:
            findings.append("**The command left its temporary cache empty, so neither label can be trusted.**")
    for peer, label in PEERS.items():
        if not (theirs := cells.get((peer,))):
            continue
        rows.append([f"{label}, {theirs['solved']} runs solved", theirs["seconds"]])
        for state, seconds in [("an empty", empty), ("a filled", filled)] if ours else []:
            winner = "jcopt" if seconds < theirs["seconds"] else "SLSQP"
            margin = number(max(seconds, theirs["seconds"]) / min(seconds, theirs["seconds"]))
            findings.append(f"Against {label}, with {state} cache, **{winner} wins** by {margin} times.")
    command = f"python -m jcopt run cec2006/g01 --seeds {seeds} --budget {BUDGET}"
    method = f"The wall time of a whole new process on all cores: `{command}`, and as many runs of restarted SLSQP."
    return paragraphs("## Cold start", method, table(["", "seconds"], rows), " ".join(findings))
