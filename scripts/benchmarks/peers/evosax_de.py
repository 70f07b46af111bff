"""evosax's DE with a static penalty: one compiled loop with the seeds vmapped, and a batch for each core or device."""

import concurrent.futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import DifferentialEvolution
from jax import Array

from benchmarks.machine import best_of, device_megabytes, peak_megabytes, timed
from benchmarks.peers.formulas import FORMULAS
from benchmarks.process import Cell
from benchmarks.quality import quality
from benchmarks.suite import EQ_TOL, PENALTY
from jcopt.problems import get as get_problem

POPULATION = 50


def throughput(name: str, seeds: int, gpu_seeds: int, budget: int, cores: int, patience: float) -> Cell:
    """`seeds` is the batch of one core, and `gpu_seeds` that of an accelerator."""
    jax.config.update("jax_enable_x64", True)
    problem = get_problem(f"cec2006/{name}")
    lower, upper = np.asarray(problem.lower, float), np.asarray(problem.upper, float)
    n_eq, generations = jax.eval_shape(problem.evaluate, lower)[2].size, budget // POPULATION - 1
    search = DifferentialEvolution(POPULATION, jnp.zeros(len(lower)))
    settings = search.default_params

    def evaluate(x: Array) -> tuple[Array, Array]:
        """The penalised values, and the best feasible f among them."""
        f, *constraints = FORMULAS[name](jnp, x.T)
        violation = sum(jnp.maximum(abs(c) - EQ_TOL if i < n_eq else c, 0) for i, c in enumerate(constraints))
        f = jnp.where(jnp.isfinite(f), f, jnp.inf)
        return f + PENALTY * violation, jnp.where(violation == 0, f, jnp.inf).min()

    def generation(carry: tuple[Any, Array], key: Array) -> tuple[tuple[Any, Array], None]:
        (state, best), (ask_key, tell_key) = carry, jax.random.split(key)
        x, state = search.ask(ask_key, state, settings)
        x = jnp.clip(x, lower[None], upper[None])
        fitness, found = evaluate(x)
        return (search.tell(tell_key, x, fitness, state, settings)[0], jnp.minimum(best, found)), None

    def run(seed: Array) -> Array:
        keys = jax.random.split(jax.random.key(seed), generations + 2)
        x = jax.random.uniform(keys[0], (POPULATION, len(lower)), minval=lower[None], maxval=upper[None])
        fitness, best = evaluate(x)
        return jax.lax.scan(generation, (search.init(keys[1], x, fitness, settings), best), keys[2:])[0][1]

    devices = jax.local_devices()
    devices, width = (devices[:1] * cores, seeds) if devices[0].platform == "cpu" else (devices, gpu_seeds)
    batches = [jax.device_put(np.arange(width) + i * width, device) for i, device in enumerate(devices)]
    jitted = jax.jit(jax.vmap(run))
    compiling, programs = timed(lambda: [jitted.lower(batch).compile() for batch in batches])
    with concurrent.futures.ThreadPoolExecutor(len(devices)) as pool:
        seconds, best = best_of(
            lambda: np.hstack(list(pool.map(lambda program, batch: np.asarray(program(batch)), programs, batches))),
            patience,
        )
    return {
        "rates": {str(cores): len(best) * (generations + 1) * POPULATION / seconds},
        "compile_seconds": compiling,
        "megabytes": peak_megabytes(),
        "device_megabytes": device_megabytes(),
        **quality(best, problem.optimum),
    }
