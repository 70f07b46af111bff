"""This checkout beside the last release, in turns. It needs the git history."""

from pathlib import Path
from statistics import median

from benchmarks.bench import Bench, Cells
from benchmarks.suite import SOLVABLE
from benchmarks.tables import geometric_mean, paragraphs, table

RELEASE = "98cd3e8"
CONTENDERS = ["hybrid", "de", "icde", "iwo-de-ring", "meabc", "mcea"]


def measure(bench: Bench) -> None:
    seeds, rounds = (4, 1) if bench.quick else (256, max(1, round(7 * bench.patience)))
    chosen = bench.choose_contenders(CONTENDERS)

    def warm(kind: str, name: str, algorithm: str, budget: int | None, counts: list[int]) -> None:
        run = {"name": name, "algorithm": algorithm, "budget": budget, "seeds": counts, "rounds": rounds}
        bench.measure(("release", kind, algorithm, name), "turns.warm", revision=RELEASE, **run)  # type: ignore[arg-type]

    for algorithm in chosen if bench.choose_problems(["g07"], "g07") else ():
        warm("throughput", "g07", algorithm, 20_000, [max(2, seeds // 16)])
    if "hybrid" in chosen:
        for name in bench.choose_problems([name for name in SOLVABLE if name != "g02"], "g07"):
            warm("solution", name, "hybrid", None, [1, seeds])
        bench.measure(("release", "cold"), "turns.cold", revision=RELEASE, seeds=seeds, rounds=rounds)


def report(cells: Cells, out: Path) -> str:
    rows = []
    for kind, algorithm in dict.fromkeys(key[:2] for key in cells if key != ("cold",)):
        timings = [cell["seconds"] for key, cell in cells.items() if key[:2] == (kind, algorithm)]
        for setting in [key.removeprefix("now ") for key in timings[0] if key.startswith("now")]:
            now, then = (
                geometric_mean(each[f"{version} {setting}"] for each in timings) or 0 for version in ("now", "then")
            )
            task = f"{algorithm}, " + (
                "20,000 evaluations of g07" if kind == "throughput" else f"{len(timings)} problems to the target"
            )
            rows.append([task, *setting.split(), 1000 * now, 1000 * then, now / then])
    if cold := cells.get(("cold",)):
        for cache in ("empty", "filled"):
            now, then = (median(cold["seconds"][f"{version} {cache}"]) for version in ("now", "then"))
            rows.append(
                [
                    f"the command on g01, cache {cache}",
                    cold["arguments"]["seeds"],
                    "all",
                    1000 * now,
                    1000 * then,
                    now / then,
                ]
            )
    method = "Warm times are the least of the rounds, as a geometric mean over problems; the command's are medians."
    return paragraphs(
        f"## Beside {RELEASE}", method, table(["", "seeds", "cores", "now, ms", f"{RELEASE}, ms", "ratio"], rows)
    )
