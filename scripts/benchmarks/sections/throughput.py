"""Evaluations a second, algorithm included, beside the peers and the bare evaluation."""

import tempfile
from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.machine import CORE_COUNTS
from benchmarks.process import Cell, Process
from benchmarks.tables import MISSING, number, paragraphs, ratio, table

PROBLEMS = ["g07", "g01", "g02", "g13"]
OURS = ["de", "icde", "iwo-de-ring", "meabc", "mcea"]
PEERS = ["pygmo-penalty", "pygmo-adaptive", "scipy-de", "pymoo-de", "evosax-de"]
CONTENDERS = [*OURS, *PEERS, "bare"]
SEEDS, FEWER_SEEDS, EVOSAX_SEEDS = 256, 32, 8
METHOD = """Runs of {budget:,} evaluations, after compiling; the best of up to three repeats, each contender in its \
own process. A slow peer makes as many runs as fit in a second or so, and `runs` says how many. On all cores a peer \
gets a process (evosax: a thread and a vmapped batch) for each core; its memory is that of one process. `x bare` is \
the cost of an evaluation on one core as a multiple of `bare`, which is f and all constraints alone under `jit` and \
`vmap`. The error is the median of f minus the best known value. `pygmo-penalty` is pygmo's `de` with a static \
penalty, and `pygmo-adaptive` its `cstrs_self_adaptive`; `scipy-de` is vectorised."""


def measure(bench: Bench) -> None:
    budget = 2_000 if bench.quick else 20_000
    for name in bench.choose_problems(PROBLEMS, quick="g07"):
        most = 4 if bench.quick else SEEDS
        seeds = most if name == "g07" else min(most, FEWER_SEEDS)
        common = {"name": name, "budget": budget}
        for who in bench.choose_contenders(CONTENDERS):
            key = "throughput", name, who
            if who in OURS:
                settings = {"seeds": seeds, "gpu_seeds": most, "patience": bench.seconds(4 if name == "g07" else 0.6)}
                bench.measure(key, "jcopt_runs.throughput", None, algorithm=who, **common, **settings)
            elif who == "bare":
                with Process(1) as process:
                    bench.measure(key, "jcopt_runs.bare_evaluation", process, name=name)
            elif who == "evosax-de":
                settings = {"seeds": min(most, EVOSAX_SEEDS), "gpu_seeds": most, "patience": bench.seconds(2)}
                _measure_evosax(bench, key, common | settings)
            else:
                settings = {"seeds": seeds, "patience": bench.seconds(1.5 if name == "g07" else 0.4)}
                bench.measure(key, "peer_runs.throughput", None, peer=who, **common, **settings)


def _measure_evosax(bench: Bench, key: tuple[str, ...], settings: Cell) -> None:
    """XLA sizes its thread pool at the start, so each count of cores gets a process. Only the first compiles."""
    with tempfile.TemporaryDirectory() as cache:
        for cores in reversed(CORE_COUNTS):
            with Process(cores, cache) as process:
                bench.measure((*key, str(cores)), "peers.evosax_de.throughput", process, cores=cores, **settings)


def report(cells: Cells, out: Path) -> str:
    budget = max(cell["arguments"].get("budget", 0) for cell in cells.values())
    parts = ["## Throughput", METHOD.format(budget=budget)]
    for name in PROBLEMS:
        if found := {who: cell for who in CONTENDERS if (cell := _merged(cells, name, who))}:
            parts += [f"### {name}", _figures(found), _ratios(found)]
    return paragraphs(*parts)


def _merged(cells: Cells, name: str, who: str) -> Cell:
    """One contender's cells, which may have come from a process for each count of cores; the most come last."""
    merged: Cell = {}
    for key, cell in cells.items():
        if key[:2] == (name, who):
            merged = cell | {"rates": merged.get("rates", {}) | cell["rates"]}
    return merged


def _figures(found: dict[str, Cell]) -> str:
    cores = max((count for cell in found.values() for count in cell["rates"]), key=int)
    bare = found.get("bare", {}).get("rates", {}).get("1")
    rows = []
    for who, cell in found.items():
        one, every = cell["rates"].get("1"), cell["rates"].get(cores)
        speed = [one, every, ratio(every, one), ratio(bare, one)]
        quality = [cell.get("runs"), ratio(cell.get("feasible"), 0.01), ratio(cell.get("solved"), 0.01)]
        memory = " + ".join(number(cell[kind]) for kind in ("megabytes", "device_megabytes") if cell.get(kind))
        rows.append([who, *speed, *quality, cell.get("median_error"), cell.get("compile_seconds"), memory or MISSING])
    speeds = ["evaluations/s, 1 core", f"{cores} cores", "speed-up", "x bare"]
    return table(["", *speeds, "runs", "feasible, %", "solved, %", "error", "compile, s", "peak MB"], rows)


def _ratios(found: dict[str, Cell]) -> str:
    rates = {who: cell["rates"]["1"] for who, cell in found.items() if "1" in cell["rates"]}
    ours, peers = ([who for who in group if who in rates] for group in (OURS, PEERS))
    if not (ours and peers):
        return ""
    rows = [[who, *(ratio(rates[who], rates[peer]) for peer in peers)] for who in ours]
    wins = [
        f"`{peer}` than {', '.join(slower)}"
        for peer in peers
        if (slower := [w for w in ours if rates[w] < rates[peer]])
    ]
    verdict = f"A peer is faster: {'; '.join(wins)}." if wins else "No peer is faster."
    return paragraphs(table(["times as fast, 1 core", *peers], rows), verdict)
