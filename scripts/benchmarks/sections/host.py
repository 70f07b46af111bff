"""What the driver costs, and each interface beside a peer."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.machine import CORE_COUNTS
from benchmarks.process import Process
from benchmarks.tables import paragraphs, ratio, table

CONTENDERS = ["sqp"]
RUNS, SIZES, SHORT = [10**4, 10**6, 10**7], [5, 40], ["g06", "g07"]
SLSQP, DE = "SLSQP", "SciPy's DE, vectorised"
INTERFACES = {
    "minimize": ("`minimize`, one refinement", SLSQP),
    "sweep": ("a sweep of 1,000 refinements", SLSQP),
    "refine": ("`jit(vmap(refine))`, 256 rows", SLSQP),
    "solve": ("`jit(vmap(solve))`, 16 runs of `de`", DE),
    "own": ("your own DE", DE),
    "sort": ("`hybrid` on a function that sorts", DE),
    "scatter": ("`hybrid` on one that scatters", DE),
    "linalg": ("`hybrid` on one that solves a system", DE),
    "pareto": ("`pareto`", "pymoo's NSGA-II"),
    "explain": ("`explain`", "SLSQP's whole solve"),
    "ask": ("`AskTell` with `cma-es`, 2,000 points", "pycma"),
    "scipy": ("`jcopt.scipy.minimize`", SLSQP),
    "scipy-jit": ("`jcopt.scipy.minimize` of jitted functions", SLSQP),
    "run-command": ("`jcopt run`, again from the cache", "a script with SciPy's DE"),
    "pareto-command": ("`jcopt pareto`, again from the cache", "a script with pymoo's NSGA-II"),
}
IDLE = (
    "Runs of one evaluation, on one core or a GPU: the seeds of one problem, or the rows of a sweep with 25 numbers "
    "each. The memory is what the call adds to the host's peak."
)
CORES = "256 seeds of `hybrid`, run to the target, in milliseconds. The least of 30 calls, timed in turns."
GRID = "`de` on g07 for 2,000 evaluations a run, in milliseconds."
PAIRS = (
    "A chain of springs under one constraint, on one core, in float64; the least of up to 5 warm calls. A search "
    "has 10,000 evaluations. A peer's time for a batch is that of 8 rows or one run, multiplied. `first` compiles."
)


def measure(bench: Bench) -> None:
    if not bench.choose_contenders(CONTENDERS):
        return
    with Process() as process:
        has_gpu = process.call("jcopt_runs.platform")["platform"] != "cpu"
    for device in ["cpu", "gpu"] if has_gpu else ["cpu"]:
        for kind in ["seeds"] if bench.quick else ["seeds", "rows"]:
            for runs in [100] if bench.quick else RUNS:
                key = "host", "idle", kind, str(runs), device
                bench.measure(key, "host_runs.idle_runs", kind=kind, runs=runs, device=device)
    for name in [] if bench.quick else SHORT:
        bench.measure(("host", "cores", name), "host_runs.short_runs", name=name, seeds=256, cores=CORE_COUNTS)
    if not bench.quick:
        bench.measure(("host", "grid"), "host_runs.grid_of_settings", rows=100, seeds=25)
    with Process(1) as process:
        for interface in ["own"] if bench.quick else INTERFACES:
            for n in SIZES[: 1 if bench.quick else None]:
                options = {"interface": interface, "n": n, "patience": bench.seconds(1)}
                bench.measure(("host", "pair", interface, str(n)), "interfaces.measure", process, **options)


def report(cells: Cells, out: Path) -> str:
    return paragraphs("## The driver and the interfaces", *_idle(cells), *_cores(cells), *_grid(cells), *_pairs(cells))


def _idle(cells: Cells) -> list[str]:
    keys = sorted({(key[1], int(key[2])) for key in cells if key[0] == "idle"})
    devices = sorted({key[3] for key in cells if key[0] == "idle"})
    rows: list[list[str | float | None]] = []
    for kind, runs in keys:
        found = [cells.get(("idle", kind, str(runs), device), {}) for device in devices]
        figures = [(ratio(cell.get("seconds"), runs / 1e6), cell.get("megabytes")) for cell in found]
        rows.append([kind, runs, *(figure for pair in figures for figure in pair)])
    header = [name for device in devices for name in (f"{device.upper()}, microseconds a run", "MB")]
    return ["### Many runs", IDLE, table(["", "runs", *header], rows)] if rows else []


def _cores(cells: Cells) -> list[str]:
    found = {key[1]: cell["seconds"] for key, cell in cells.items() if key[0] == "cores"}
    counts = list(next(iter(found.values()), {}))
    rows: list[list[str | float | None]] = [
        [name, *(1000 * seconds[count] for count in counts)] for name, seconds in found.items()
    ]
    return ["### Cores", CORES, table(["", *(f"cores={count}" for count in counts)], rows)] if rows else []


def _grid(cells: Cells) -> list[str]:
    if not (cell := cells.get(("grid",))):
        return []
    header = ["100 settings of 25 seeds", "2,500 seeds of one", "ratio"]
    row: list[str | float | None] = [1000 * cell["grid"], 1000 * cell["plain"], cell["grid"] / cell["plain"]]
    return ["### A grid of settings", GRID, table(header, [row])]


def _pairs(cells: Cells) -> list[str]:
    rows: list[list[str | float | None]] = [
        [label, peer, n, 1000 * cell["ours"], 1000 * cell["peers"], cell["peers"] / cell["ours"], cell["first"]]
        for interface, (label, peer) in INTERFACES.items()
        for n in SIZES
        if (cell := cells.get(("pair", interface, str(n))))
    ]
    header = ["", "peer", "variables", "jcopt, ms", "peer, ms", "times as fast", "first, s"]
    return ["### Interfaces", PAIRS, table(header, rows)] if rows else []
