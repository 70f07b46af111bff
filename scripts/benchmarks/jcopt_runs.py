"""Measures `jcopt.minimize`. Each function compiles once, on all cores, and then pins itself as it needs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jcopt
from benchmarks import synthetic
from benchmarks.machine import CORE_COUNTS, CORES, best_of, device_megabytes, peak_megabytes, pin, timed
from benchmarks.process import Cell
from benchmarks.quality import quality
from benchmarks.suite import SUCCESS
from jcopt.problems import get as get_problem

WARM_UP_BUDGET = 50_000  # enough for every part of the default solver to have a turn


def throughput(algorithm: str, name: str, seeds: int, gpu_seeds: int, budget: int, patience: float) -> Cell:
    problem = get_problem(f"cec2006/{name}")
    minimize, compiling = _compiled(problem, algorithm, budget)
    seeds, rates = seeds if jax.default_backend() == "cpu" else gpu_seeds, {}
    for cores in CORE_COUNTS:
        pin(cores)
        seconds, result = best_of(functools.partial(minimize, seeds=seeds, cores=cores), patience)
        rates[str(cores)] = int(result.evaluations.sum()) / seconds
    best = np.where(result.feasible, result.fun, np.inf)
    return {"rates": rates, "compile_seconds": compiling, **_memory(), **quality(best, problem.optimum)}


def bare_evaluation(name: str) -> Cell:
    """The rate of f and all constraints alone, under jit and vmap, in the faster of two layouts."""
    jax.config.update("jax_enable_x64", True)
    problem, count = get_problem(f"cec2006/{name}"), 2**12 if jax.default_backend() == "cpu" else 2**20
    points = np.random.default_rng(0).uniform(problem.lower, problem.upper, (count, len(problem.lower)))

    def fastest(x: jax.Array, axis: int) -> float:
        evaluate = jax.jit(jax.vmap(problem.evaluate, axis, -axis)).lower(x).compile()
        return best_of(lambda: jax.block_until_ready([evaluate(x) for _ in range(10)]), 0.2, repeats=50)[0] / 10

    return {"rates": {"1": count / min(fastest(jnp.asarray(points), 0), fastest(jnp.asarray(points.T), 1))}}


def many_seeds(algorithm: str, name: str, counts: list[int], budget: int, patience: float) -> Cell:
    """The counts rise, so each one's peak memory is its own."""
    minimize, _ = _compiled(get_problem(f"cec2006/{name}"), algorithm, budget)
    return {
        "rows": [
            {"seeds": count, "seconds": best_of(functools.partial(minimize, seeds=count), patience)[0], **_memory()}
            for count in counts
        ]
    }


def large_problem(algorithm: str, variables: int, constraints: int, seeds: int, budget: int, patience: float) -> Cell:
    minimize, compiling = _compiled(synthetic.build(variables, constraints), algorithm, budget)
    pin(1)
    seconds, result = best_of(functools.partial(minimize, seeds=seeds, cores=1), patience)
    return {"rate": int(result.evaluations.sum()) / seconds, "compile_seconds": compiling, **_memory()}


def time_to_solution(algorithm: str, name: str, counts: list[int], budget: int, patience: float) -> Cell:
    """Where a count of seeds would take more than `patience` seconds on one core, fewer are run."""
    problem = get_problem(f"cec2006/{name}")
    target = np.add(problem.optimum or 0.0, SUCCESS)
    minimize = functools.partial(jcopt.minimize, problem, algorithm, budget=budget, target=target, progress=False)

    def timing(seeds: int, cores: int, calls: list[Any]) -> Cell:
        pin(cores)
        seconds, results = best_of(lambda: [minimize(seeds=call, cores=cores) for call in calls], patience / 5)
        reached = np.hstack([result.evaluations_to_target >= 0 for result in results])
        evaluations = sum(int(result.evaluations.sum()) for result in results)
        counted = {"runs": len(reached), "solved": int(reached.sum()), "evaluations": evaluations}
        return {"seeds": seeds, "cores": cores, "seconds": seconds, "complete": len(reached) >= seeds, **counted}

    minimize(seeds=1, target=None, budget=WARM_UP_BUDGET)  # compiles every phase
    pin(1)
    each = timed(minimize, seeds=3, cores=1)[0] / 3
    # One seed alone would be luck, so that figure is the mean over the next count of them, each in its own call.
    timings = [timing(1, 1, [[seed] for seed in range(min(counts[1], int(patience / each) + 1))])]
    for count in counts[1:]:
        affordable = min(count, int(patience * timings[-1]["runs"] / timings[-1]["seconds"]) + 1)
        timings += [timing(count, cores, [affordable]) for cores in reversed(CORE_COUNTS)]
    return {"cores": CORES, "timings": timings}


def platform() -> Cell:
    return {"platform": jax.default_backend()}


def _compiled(problem: jcopt.Problem, algorithm: str, budget: int) -> tuple[Callable[..., jcopt.Result], float]:
    """`minimize` for this pair, and how much longer than the second its first call took."""
    minimize = functools.partial(jcopt.minimize, problem, algorithm, budget=budget, progress=False)
    first_call, _ = timed(minimize, seeds=1)
    return minimize, first_call - timed(minimize, seeds=1)[0]


def _memory() -> Cell:
    return {"megabytes": peak_megabytes(), "device_megabytes": device_megabytes()}
