"""A GPU beside all the cores of the same machine. Without one, this measures nothing."""

import concurrent.futures
import contextlib
import statistics
import sys
from pathlib import Path
from typing import Any

from benchmarks.bench import Bench, Cells
from benchmarks.machine import CORES
from benchmarks.process import Process
from benchmarks.suite import SOLVABLE
from benchmarks.tables import geometric_mean, paragraphs, ratio, table

CONTENDERS = ["hybrid", "de", "icde", "iwo-de-ring", "meabc", "mcea", "sqp"]
SHORT = [name for name in SOLVABLE if name != "g02"]
ROWS = [("g07", "hybrid", 256), ("g18", "hybrid", 256), ("g02", "hybrid", 256), ("g07", "hybrid", 16_384)]
ROWS += [("g07", algorithm, 256) for algorithm in CONTENDERS[1:-1]]
ROWS += [("spots", "sqp", 100_000), ("spots", "sqp", 1_000_000)]
DEVICES = "gpu", "cpu"
METHOD = (
    '`minimize` in float64, with `device="gpu"` and with `device="cpu"`, each in a process of its own. `hybrid` and '
    "`mcea` run to the target, and the other searches for 20,000 evaluations. `spots` is a sweep of fits of 5 "
    "parameters to 25 pixels. A warm time is the least of up to 5 calls, made while the other processes wait. First "
    "calls are made side by side, with no cache. The memory is the peak of the GPU's process on the host."
)


def measure(bench: Bench) -> None:
    with Process() as process:
        has_gpu = process.call("jcopt_runs.platform")["platform"] != "cpu"
    if not (has_gpu or bench.quick):
        print("gpu: JAX sees no GPU, so this section is skipped", file=sys.stderr)
        return
    rows = [("g07", "de", 4)] if bench.quick else dict.fromkeys([*ROWS, *((name, "hybrid", 256) for name in SHORT)])
    calls = [
        {"job": job, "algorithm": algorithm, "runs": runs, "budget": _budget(bench, algorithm), "device": device}
        for device in (DEVICES if has_gpu else ["cpu"])
        for job, algorithm, runs in rows
        if bench.choose_contenders([algorithm]) and job in (bench.problems or [job])
    ]
    for start in range(0, len(calls), CORES):
        _measure_together(bench, calls[start : start + CORES])


def _budget(bench: Bench, algorithm: str) -> int:
    return 500 if bench.quick else 500_000 if algorithm in ("hybrid", "mcea") else 20_000


def _measure_together(bench: Bench, calls: list[dict[str, Any]]) -> None:
    """They compile side by side, and are then timed in turn."""
    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(Process()) for _ in calls]
        with concurrent.futures.ThreadPoolExecutor(len(calls)) as pool:
            preparing = [
                pool.submit(each.call, "gpu_runs.prepare", **call) for each, call in zip(processes, calls, strict=True)
            ]
        for process, call, prepared in zip(processes, calls, preparing, strict=True):
            key = "gpu", call["job"], call["algorithm"], str(call["runs"]), call["device"]
            if error := prepared.exception():
                bench.failures.append(f"{' '.join(key)}: {error!r}")
            else:
                bench.measure(key, "gpu_runs.measure", process, **call)


def report(cells: Cells, out: Path) -> str:
    def row(jobs: list[str], algorithm: str, runs: int) -> list[Any]:
        def mean(device: str, name: str, average: Any = geometric_mean) -> Any:
            found = [cells.get((job, algorithm, str(runs), device)) for job in jobs]
            return average([cell[name] for cell in found if cell]) if all(found) else None

        gpu, cpu = (mean(device, "seconds") for device in DEVICES)
        return [
            jobs[0] if len(jobs) == 1 else f"mean of {len(jobs)}",
            f"`{algorithm}`",
            runs,
            gpu and 1000 * gpu,
            cpu and 1000 * cpu,
            ratio(cpu, gpu),
            *(mean(device, "first") for device in DEVICES),
            *(mean(device, "good", lambda shares: f"{statistics.mean(shares):.0%}") for device in DEVICES),
            mean("gpu", "megabytes"),
        ]

    measured = dict.fromkeys((job, algorithm, int(runs)) for job, algorithm, runs, _ in cells)
    whole = all((name, "hybrid", 256) in measured for name in SHORT)
    shown = [key for key in ROWS if key in measured] + [key for key in measured if key not in ROWS and not whole]
    rows = [row([job], algorithm, runs) for job, algorithm, runs in shown]
    header = ["problem", "algorithm", "runs", "GPU, ms", "CPU, ms", "ratio", "first on the GPU, s", "on the CPU, s"]
    header += ["solved on the GPU", "on the CPU", "peak MB"]
    mean = "The mean is geometric, over CEC 2006 without g02, g20 and g22." if whole else ""
    return paragraphs("## On a GPU", METHOD, table(header, [row(SHORT, "hybrid", 256), *rows] if whole else rows), mean)
