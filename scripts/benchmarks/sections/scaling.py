"""How time and memory grow with the seeds, the variables and the constraints."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.tables import paragraphs, ratio, table

CONTENDERS = ["de", "icde", "iwo-de-ring", "hybrid"]
MANY_SEEDS = ["icde"]  # its archive gives it the largest state
SIZES = [(30, 100), (300, 100), (30, 1000)]  # variables and constraints
SEEDS_METHOD = "Runs of {budget:,} evaluations of g07, on all cores, after compiling."
SIZES_METHOD = """A shifted Rastrigin function with sparse quadratic constraints, whose own cost is linear in both \
sizes: runs of {budget:,} evaluations on one core, after compiling. `growth` is the time for each evaluation over \
that of the smallest size; linear growth would be at most 10. A Jacobian counts as one evaluation for each \
variable."""


def measure(bench: Bench) -> None:
    counts, budget = ([2, 20], 1_000) if bench.quick else ([100, 1_000, 10_000], 2_000)
    for algorithm in bench.choose_contenders(MANY_SEEDS):
        settings = {"name": "g07", "counts": counts, "budget": budget, "patience": bench.seconds(1)}
        bench.measure(("scaling", "seeds", algorithm), "jcopt_runs.many_seeds", None, algorithm=algorithm, **settings)
    for algorithm in bench.choose_contenders(CONTENDERS):
        for variables, constraints in SIZES[:1] if bench.quick else SIZES:
            key = "scaling", "size", algorithm, str(variables), str(constraints)
            settings = {"seeds": 2, "budget": 2_000 if bench.quick else 20_000, "patience": bench.seconds(1.5)}
            settings |= {"algorithm": algorithm, "variables": variables, "constraints": constraints}
            bench.measure(key, "jcopt_runs.large_problem", None, **settings)


def report(cells: Cells, out: Path) -> str:
    parts = ["## Scaling"]
    for kind, method, figures in [("seeds", SEEDS_METHOD, _seeds), ("size", SIZES_METHOD, _sizes)]:
        if found := {key[1:]: cell for key, cell in cells.items() if key[0] == kind}:
            parts += [method.format(**next(iter(found.values()))["arguments"]), figures(found)]
    return paragraphs(*parts)


def _seeds(cells: Cells) -> str:
    rows = [
        [
            who,
            row["seeds"],
            row["seconds"],
            1e3 * row["seconds"] / row["seeds"],
            row["megabytes"],
            row["device_megabytes"],
        ]
        for (who,), cell in cells.items()
        for row in cell["rows"]
    ]
    return table(["", "seeds", "seconds", "ms a seed", "peak MB", "accelerator MB"], rows)


def _sizes(cells: Cells) -> str:
    rows = []
    for who in CONTENDERS:
        smallest = cells.get((who, *map(str, SIZES[0])), {}).get("rate")
        for size in SIZES:
            if cell := cells.get((who, *map(str, size))):
                costs = [cell[field] for field in ("compile_seconds", "megabytes", "device_megabytes")]
                rows.append([who, *size, 1e6 / cell["rate"], ratio(smallest, cell["rate"]), *costs])
    header = ["", "variables", "constraints", "µs an evaluation", "growth", "compile, s", "peak MB", "accelerator MB"]
    return table(header, rows)
