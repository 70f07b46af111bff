"""The cells of the section `large`: how the swing-up scales, and sif2jax's problems beside IPOPT."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jcopt
from benchmarks.process import Cell
from jcopt.problem import definition_of
from jcopt.xla.compiling.kernel import Lowering

FEWEST, MOST = 100, 5_000
TOLERANCE, KKT_TOLERANCE = 1e-6, 1e-4


def swing_up(knots: int) -> jcopt.Problem:
    """The least effort that swings a pendulum upright in 5 s, by trapezoids."""
    h = 5 / (knots - 1)

    def defects(v: Any) -> Any:
        angle, speed, torque = v.reshape(3, knots)
        push = torque - 9.81 * jnp.sin(angle) - 0.1 * speed
        ends = jnp.array([angle[0], speed[0], angle[-1] - np.pi, speed[-1]])
        turned, gained = h / 2 * (speed[1:] + speed[:-1]), h / 2 * (push[1:] + push[:-1])
        return [jnp.diff(angle) - turned, jnp.diff(speed) - gained, ends]

    reach = np.repeat([7.0, 10, 5], knots)
    return jcopt.Problem(lambda v: h * (v[2 * knots :] ** 2).sum(), -reach, reach, eq=defects)


def growth(sizes: list[int], starts: int, rounds: int) -> Cell:
    """For each number of knots, an iteration's CPU time and the compiled program's memory. The sizes take turns."""
    jax.config.update("jax_enable_x64", True)
    programs, cell = {}, {}
    for knots in sizes:
        problem = swing_up(knots)
        points = np.random.default_rng(0).uniform(problem.lower, problem.upper, (starts, 3 * knots))
        refine = functools.partial(jcopt.refine, problem, refiner="interior-point")
        programs[knots] = program, _ = Lowering(jax.devices("cpu")[0], refine, points[0]).compile(), points
        memory: Any = program.memory_analysis()
        used = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        cell[str(knots)] = {"bytes": used, "seconds": np.inf}
    for _ in range(rounds):
        for knots, (program, points) in programs.items():
            began, results = time.process_time(), jax.block_until_ready([program(x) for x in points])
            seconds, own = time.process_time() - began, cell[str(knots)]
            iterations = sum(int(result.info["iterations"]) for result in results)
            own["seconds"], own["iterations"] = min(own["seconds"], seconds / iterations), iterations / starts
            own["converged"] = sum(int(result.status) == jcopt.Status.CONVERGED for result in results)
    return {"sizes": cell}


@functools.cache
def _collection() -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    import sif2jax  # it takes over a minute

    return {problem.name: problem for problem in sif2jax.constrained_minimisation_problems}


def selection() -> Cell:
    """Every constrained problem, quadratic ones included, with 100 to 5,000 variables at its default size."""
    return {"names": sorted(name for name, sif in _collection().items() if FEWEST <= sif.num_variables() <= MOST)}


def from_sif(sif: Any) -> tuple[jcopt.Problem, np.ndarray]:
    """The problem, and its standard start."""
    start, args = np.asarray(sif.y0, float), sif.args
    lower, upper = sif.bounds or (np.full(len(start), -np.inf), np.inf)
    has_eq, has_ineq = (part is not None for part in jax.eval_shape(sif.constraint, start))
    problem = jcopt.Problem(
        lambda x: sif.objective(x, args),
        np.asarray(lower, float),
        np.asarray(upper, float),
        eq=(lambda x: jax.tree.leaves(sif.constraint(x)[0])) if has_eq else None,
        ineq=(lambda x: [-part for part in jax.tree.leaves(sif.constraint(x)[1])]) if has_ineq else None,
    )
    return problem, start


def with_listed_optimum(name: str) -> jcopt.Problem:
    sif = _collection()[name]
    return from_sif(sif)[0].replace(optimum=float(sif.expected_objective_value))


def judge(problem: jcopt.Problem, x: np.ndarray, multipliers: np.ndarray) -> Cell:
    """One test for both solvers, from the point and multipliers that they return and a plain reverse pass."""
    model = definition_of(problem).model(np.dtype(np.float64))
    (lower, upper, _), count = model.box, model.function.n_ineq

    @jax.jit
    def measure(x: Any, multipliers: Any) -> Any:
        values, pull = jax.vjp(lambda x: model.plain_values(x, None), x)
        return values, *(pull(jnp.append(1.0, weights))[0] for weights in (0 * multipliers, multipliers))

    multipliers = np.concatenate([np.maximum(multipliers[:count], 0), multipliers[count:]])
    values, slope, gradient = map(np.asarray, measure(x, multipliers))
    f, g, h = values[0], values[1 : 1 + count], values[1 + count :]
    outside = np.maximum(lower - x, x - upper) / np.maximum(np.abs(x), 1)
    violation = np.concatenate([g, np.abs(h), outside, [0]]).max()
    stationarity = np.abs(x - np.clip(x - gradient / max(np.abs(slope).max(), 1), lower, upper)).max()
    complementarity = np.max(-g * multipliers[:count], initial=0) / max(abs(f), 1)
    residual = max(stationarity, complementarity)
    solved = violation <= TOLERANCE * (1 + 1e-6) and residual <= KKT_TOLERANCE
    return {"f": float(f), "violation": float(violation), "residual": float(residual), "solved": bool(solved)}


def interior_point(name: str, patience: float) -> Cell:
    problem, start = from_sif(_collection()[name])
    run = functools.partial(jcopt.minimize, problem, "interior-point", x0=start, seeds=1, cores=1, progress=False)
    began = time.process_time()
    run(budget=1)
    compiled = time.process_time()
    result = run(callback=lambda _: time.process_time() > compiled + patience)[0]
    cell: Cell = {"seconds": time.process_time() - compiled, "compile_seconds": compiled - began}
    cell |= {"iterations": int(result.info["iterations"]), "status": jcopt.Status(result.status).name}
    jax.clear_caches()
    return cell | {"n": len(start), "m": len(result.multipliers)} | judge(problem, result.x, result.multipliers)


def ipopt(name: str, patience: float) -> Cell:
    """With its default barrier rule, and failing that with the adaptive one. Each gets the whole time limit."""
    from benchmarks.peers.ipopt_sparse import Ipopt

    problem, start = from_sif(_collection()[name])
    peer, tight = Ipopt(problem), {"constr_viol_tol": TOLERANCE, "acceptable_constr_viol_tol": TOLERANCE}
    for rule in ("monotone", "adaptive"):
        solve, began = peer.solver(mu_strategy=rule, max_cpu_time=patience, **tight), time.process_time()
        x, multipliers, iterations = solve(start)
        cell = {"seconds": time.process_time() - began, "iterations": iterations, "status": rule}
        cell |= {"n": len(start), "m": len(multipliers)} | judge(problem, x, multipliers)
        if cell["solved"]:
            break
    jax.clear_caches()
    return cell
