"""The wall time of whole new processes that solve g01 for many seeds on all cores."""

import functools
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.machine import CORES, best_of, timed
from benchmarks.process import Cell
from benchmarks.suite import BUDGET


def jcopt_command(seeds: int, patience: float) -> Cell:
    command = [sys.executable, "-m", "jcopt", "run", "cec2006/g01", "--seeds", str(seeds), "--budget", str(BUDGET)]
    with tempfile.TemporaryDirectory() as cache:
        empty, output = timed(_execute, command, XDG_CACHE_HOME=cache)
        cached = any(path.is_file() for path in Path(cache).rglob("*"))
        filled, _ = best_of(lambda: _execute(command, XDG_CACHE_HOME=cache), patience)
    return {"empty_seconds": empty, "filled_seconds": filled, "cache_used": cached, "output": output}


def slsqp_command(seeds: int, patience: float, peer: str) -> Cell:
    search_path = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-m", __name__, peer, str(seeds)]
    seconds, output = best_of(lambda: _execute(command, PYTHONPATH=search_path), patience)
    return {"seconds": seconds, "solved": int(output)}


def _execute(command: list[str], **environment: str) -> str:
    process = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if process.returncode:
        raise RuntimeError(f"{' '.join(command[1:])} failed: {process.stderr[-500:]}")
    return process.stdout


def _solve_with_slsqp(peer: str, seeds: int) -> int:
    from benchmarks import peer_runs
    from benchmarks.peers import slsqp  # noqa: F401  (imported once, before the processes fork)

    method = "fork" if "fork" in multiprocessing.get_all_start_methods() else "spawn"
    with multiprocessing.get_context(method).Pool(CORES) as pool:
        runs = pool.map(functools.partial(peer_runs.run, peer, "g01", BUDGET, True), range(seeds), 2)
    return sum(run.solved for run in runs)


if __name__ == "__main__":
    print(_solve_with_slsqp(sys.argv[1], int(sys.argv[2])))
