"""Measures the peers that run one seed at a time. On several cores they get a warm process for each."""

import contextlib
import functools
import math
import multiprocessing
import time
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.machine import CORES, REPEATS, best_of, peak_megabytes, pin
from benchmarks.peers.problem import PeerProblem
from benchmarks.peers.tally import Finished, Tally
from benchmarks.process import Cell, load
from benchmarks.quality import quality
from benchmarks.suite import SUCCESS

PEERS = {
    "slsqp": ("slsqp", "run"),
    "slsqp-unscaled": ("slsqp", "run_unscaled"),
    "pygmo-penalty": ("pygmo_de", "with_penalty"),
    "pygmo-adaptive": ("pygmo_de", "self_adaptive"),
    "scipy-de": ("scipy_de", "run"),
    "pymoo-de": ("pymoo_de", "run"),
    "nlopt-isres": ("nlopt_isres", "run"),
}
_problem = functools.cache(PeerProblem)


class Run(NamedTuple):
    seconds: float
    evaluations: int
    best: float
    solved: bool
    cut: bool  # by the deadline


def run(peer: str, name: str, budget: int, to_target: bool, seed: int, deadline: float = math.inf) -> Run:
    module, function = PEERS[peer]
    search, problem = getattr(load(f"peers.{module}"), function), _problem(name)
    target = problem.optimum + SUCCESS
    tally = Tally(problem, budget, target if to_target else -math.inf, deadline)
    began = time.perf_counter()
    with contextlib.suppress(Finished):
        search(tally, seed)
    solved = tally.best <= target
    cut = tally.evaluations < budget and not (solved and to_target)
    return Run(time.perf_counter() - began, tally.evaluations, tally.best, solved, cut)


def throughput(peer: str, name: str, seeds: int, budget: int, patience: float) -> Cell:
    """As many of the seeds as fit in `patience`, in a few rounds of which the fastest counts."""
    one = functools.partial(run, peer, name, budget, False)
    _warm_up(peer)
    pin(1)
    runs = [one(0)]
    size = max(1, min(seeds // REPEATS, int(patience / REPEATS / runs[0].seconds)))
    rounds = [runs[:]]
    while len(runs) + size <= seeds and len(rounds) <= REPEATS and sum(r.seconds for r in runs) < patience:
        rounds.append([one(len(runs) + i) for i in range(size)])
        runs += rounds[-1]
    rates = {"1": max(sum(r.evaluations for r in batch) / sum(r.seconds for r in batch) for batch in rounds)}
    if CORES > 1:
        seconds, batch = _on_all_cores(one, size * CORES, patience)
        rates[str(CORES)] = sum(r.evaluations for r in batch) / seconds
    return {"rates": rates, "megabytes": peak_megabytes(), **quality([r.best for r in runs], _problem(name).optimum)}


def time_to_solution(peer: str, name: str, counts: list[int], budget: int, patience: float) -> Cell:
    """Runs seeds in turn for at most `patience` seconds, then on all cores those counts that fitted."""
    _warm_up(peer)
    one = functools.partial(run, peer, name, budget, True)
    pin(1)
    runs: list[Run] = []
    deadline = time.perf_counter() + patience
    while not runs or (len(runs) < max(counts) and time.perf_counter() < deadline):
        runs.append(one(len(runs), deadline))
    finished = sum(not r.cut for r in runs)
    timings = [_timing(count, 1, sum(r.seconds for r in runs[:count]), runs[:count]) for count in counts[1:]]
    # One seed alone would be luck, so that figure is the mean over the next count of them.
    timings.append(timings[0] | {"seeds": 1, "complete": True})
    for count in [count for count in counts[1:] if count <= finished and CORES > 1]:
        timings.append(_timing(count, CORES, *_on_all_cores(one, count, patience / 5)))
    return {"cores": CORES, "timings": timings}


def _warm_up(peer: str) -> None:
    """Loads what a peer leaves until its first run."""
    run(peer, "g24", 300, False, 0)


def _timing(seeds: int, cores: int, seconds: float, runs: list[Run]) -> Cell:
    finished, solved = sum(not r.cut for r in runs), sum(r.solved for r in runs)
    counts = {"runs": finished, "solved": solved, "evaluations": sum(r.evaluations for r in runs)}
    return {"seeds": seeds, "cores": cores, "seconds": seconds, "complete": finished == seeds, **counts}


def _on_all_cores(one: Callable[[int], Run], seeds: int, patience: float) -> tuple[float, list[Run]]:
    pin(CORES)
    # A forked process starts warm. Elsewhere the first repeat has to warm it.
    can_fork = "fork" in multiprocessing.get_all_start_methods()
    with multiprocessing.get_context("fork" if can_fork else "spawn").Pool(CORES) as pool:
        work = functools.partial(pool.map, one, range(seeds), max(1, seeds // (16 * CORES)))
        if not can_fork:
            work()
        return best_of(work, patience)
