"""Large sparse problems: how the interior-point refiner scales, and how many it solves beside IPOPT."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.process import Cell, Process
from benchmarks.tables import number, paragraphs, table

CONTENDERS = ["interior-point", "ipopt", "growth"]
METHOD = """Every constrained problem of sif2jax with 100 to 5,000 variables at its default size, from its standard \
start, with {patience:g} s of CPU after compiling. Both solvers get exact sparse first and second derivatives from \
JAX. IPOPT gets a second try, with its adaptive barrier, where its first fails. One test judges both: no constraint \
is broken by more than 1e-6, and with the solver's multipliers the scaled KKT residual is at most 1e-4."""


def measure(bench: Bench) -> None:
    chosen = bench.choose_contenders(CONTENDERS)
    if "growth" in chosen:
        sizes, starts = ([10, 20], 2) if bench.quick else ([100, 1000], 16)
        bench.measure(("large", "growth"), "large_problems.growth", sizes=sizes, starts=starts, rounds=3)
    # Importing sif2jax alone takes longer than a quick run should.
    if bench.quick or not (solvers := [who for who in chosen if who != "growth"]):
        return
    with Process(1) as process:
        bench.measure(("large", "selection"), "large_problems.selection", process)
        for name in bench.cells("large").get(("selection",), {}).get("names", ()):
            for who in solvers:
                function = f"large_problems.{who.replace('-', '_')}"
                bench.measure(("large", who, name), function, process, name=name, patience=bench.seconds(20))


def report(cells: Cells, out: Path) -> str:
    return paragraphs("## Large sparse problems", _growth(cells.get(("growth",))), _collection(cells))


def _growth(cell: Cell | None) -> str:
    if cell is None:
        return ""
    (fewest, small), (most, large) = cell["sizes"].items()
    rows = [
        [knots, own["converged"], own["iterations"], 1e6 * own["seconds"], own["bytes"] / 1024]
        for knots, own in cell["sizes"].items()
    ]
    return paragraphs(
        f"From {fewest} to {most} knots of the swing-up, an iteration takes "
        f"**{number(large['seconds'] / small['seconds'])}** times as long, and the compiled program needs "
        f"**{number(large['bytes'] / small['bytes'])}** times the memory.",
        table(["knots", f"converged, of {cell['arguments']['starts']}", "iterations", "µs each", "KiB"], rows),
    )


def _collection(cells: Cells) -> str:
    solvers = CONTENDERS[:2]
    measured = {key: cell for key, cell in cells.items() if key[0] in solvers}
    if not measured:
        return ""
    names = cells["selection",]["names"]
    ours, theirs = (sum(cell["solved"] for key, cell in measured.items() if key[0] == who) for who in solvers)
    summary = f"Of {len(names)} problems, interior-point solves **{ours}** and IPOPT **{theirs}**."
    if missing := len(solvers) * len(names) - len(measured):
        summary += f" {missing} runs were not measured."
    rows = []
    for name in names:
        pair = [measured.get((who, name), {}) for who in solvers]
        sizes = [(pair[0] or pair[1]).get(size) for size in ("n", "m")]
        outcomes = [cell and (f"{cell['f']:.7g}" if cell["solved"] else "unsolved") for cell in pair]
        costs = [cell.get("iterations") for cell in pair]
        rows.append([name, *sizes, *(outcome or None for outcome in outcomes), *costs])
    header = ["problem", "n", "m", *(f"{who}: {column}" for column in ("f", "iterations") for who in solvers)]
    patience = next(iter(measured.values()))["arguments"]["patience"]
    return paragraphs(METHOD.format(patience=patience), summary, table(header, rows))
