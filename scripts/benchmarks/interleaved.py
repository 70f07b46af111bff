"""jcopt and SLSQP, or two versions of jcopt, each in its own process, timed in turns so that drift falls on both."""

import collections
import concurrent.futures
import contextlib
import functools
import hashlib
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.machine import CORE_COUNTS, CORES, pin, timed
from benchmarks.process import Cell, Process
from benchmarks.suite import BUDGET, SUCCESS

ROOT = Path(__file__).parents[2]
SINGLE_CALLS = 25  # one seed alone would be luck, so its time is the mean of so many, each in its own call
CONTROL_BYTES = 12_000_000  # to hash them takes about as long as 256 runs of a typical problem


@contextlib.contextmanager
def versions(revision: str | None) -> Iterator[dict[str, Path]]:
    """Folders from which this checkout's jcopt and that of a git revision are imported."""
    if revision is None:
        yield {"now": ROOT}
        return
    archive = subprocess.run(["git", "archive", revision, "jcopt", "problems"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise RuntimeError(f"git cannot read the revision {revision}: {archive.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        shutil.move(Path(folder, "problems"), Path(folder, "jcopt"))
        for package in (Path(folder, "jcopt"), ROOT / "jcopt", ROOT / "problems"):
            subprocess.run([sys.executable, "-m", "compileall", "-q", package], check=True)
        yield {"now": ROOT, "then": Path(folder)}


def warm(revision: str | None, name: str, seeds: list[int], rounds: int) -> Cell:
    """The least seconds for each count of seeds and cores. Runs go to the target.

    SLSQP takes its turns where no other `revision` does.
    """
    seconds: dict[str, list[float]] = collections.defaultdict(list)
    settings = [(count, cores) for count in seeds for cores in (CORE_COUNTS if count > 1 else [1])]
    with versions(revision) as folders, Process() as now, Process() as then, Process(1) as peer:
        for _ in range(rounds + 1):  # the first round compiles
            for cores in () if revision else CORE_COUNTS:
                seconds[f"control {cores}"].append(now.call("interleaved.control_turn", cores=cores)["seconds"])
            for count, cores in settings:
                for version, process in zip(folders, (now, then), strict=False):
                    run = {"name": name, "seeds": count, "cores": cores}
                    timing = process.call("interleaved.one_turn", folder=str(folders[version]), **run)
                    seconds[f"{version} {count} {cores}"].append(timing["seconds"])
                if not revision and cores == 1:
                    seconds[f"slsqp {count} 1"].append(
                        peer.call("interleaved.slsqp_turn", name=name, seeds=count)["seconds"]
                    )
    return {"seconds": {key: min(times[1:]) for key, times in seconds.items()}}


def one_turn(folder: str, name: str, seeds: int, cores: int) -> Cell:
    jcopt = _imported(folder)
    problem = jcopt.problems.get(name)
    options = {"budget": BUDGET, "target": problem.optimum + SUCCESS, "cores": cores}
    calls: list[Any] = [[seed] for seed in range(SINGLE_CALLS)] if seeds == 1 else [seeds]
    pin(cores)
    seconds, results = timed(lambda: [jcopt.minimize(problem, seeds=call, **options) for call in calls])
    if any((result.evaluations_to_target < 0).any() for result in results):
        raise RuntimeError(f"a run of the version in {folder} missed the target")
    return {"seconds": seconds / len(calls)}


def control_turn(cores: int) -> Cell:
    """Work that splits evenly and needs no Python, to show what this machine's cores can gain in a short call."""
    pin(cores)
    pieces, pool = [b"x" * (CONTROL_BYTES // CORES)] * CORES, _control_threads()

    def share(core: int) -> None:
        for piece in pieces[core::cores]:
            hashlib.blake2b(piece)

    def work() -> None:
        helpers = [pool.submit(share, core) for core in range(1, cores)]
        share(0)
        concurrent.futures.wait(helpers)

    return {"seconds": timed(work)[0]}


@functools.cache
def _control_threads() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(CORES)


def slsqp_turn(name: str, seeds: int) -> Cell:
    from benchmarks import peer_runs  # only the peer's process needs its libraries

    runs = [peer_runs.run("slsqp", name, BUDGET, True, seed) for seed in range(SINGLE_CALLS if seeds == 1 else seeds)]
    return {"seconds": seeds * sum(run.seconds for run in runs) / sum(run.solved for run in runs)}


@functools.cache
def _imported(folder: str) -> Any:
    sys.path.insert(0, folder)
    import jax

    import jcopt

    jax.devices()  # XLA sizes its thread pool now, before the process is held to one core
    assert Path(jcopt.__file__).is_relative_to(folder)
    return jcopt
