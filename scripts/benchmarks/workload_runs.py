"""The time for each solved run of a workload: jcopt's, and that of local solvers restarted from random points."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jcopt
from benchmarks.machine import pin, timed
from benchmarks.peers.tally import Finished
from benchmarks.process import Cell
from benchmarks.workloads import WORKLOADS
from jcopt.problem import definition_of

TOLERANCE = 1e-6  # of the peers' constraints
Descent = Callable[[np.ndarray], bool]  # from a start; whether it solved the problem


def hybrid(name: str, seeds: int, patience: float) -> Cell:
    """Default settings. Every run goes to its own end, whatever the `patience`."""
    problem, target = WORKLOADS[name]()
    minimize = functools.partial(jcopt.minimize, problem, target=target, cores=1, progress=False)
    first = timed(minimize, seeds=seeds)[0]  # a shorter call would leave later phases, or other code, to compile
    pin(1)
    seconds, result = timed(minimize, seeds=seeds)
    solved = int((result.evaluations_to_target >= 0).sum())
    return {"seconds": seconds, "solved": solved, "runs": seeds, "compile_seconds": first - seconds}


def slsqp(name: str, seeds: int, patience: float) -> Cell:
    """The better of two set-ups: as the problem stands, and in the unit box with f scaled by its first slope."""
    return _best(name, seeds, patience, [_slsqp(name, scaled) for scaled in (False, True)])


def ipopt(name: str, seeds: int, patience: float) -> Cell:
    """The better of its two rules for the barrier parameter."""
    return _best(name, seeds, patience, [_ipopt(name, strategy) for strategy in ("monotone", "adaptive")])


def _best(name: str, seeds: int, patience: float, descents: list[Descent]) -> Cell:
    problem, cells = WORKLOADS[name]()[0], []
    pin(1)
    for descend in descents:
        generator, began, solved = np.random.default_rng(0), time.perf_counter(), 0
        while solved < seeds and time.perf_counter() - began < patience:
            solved += descend(generator.uniform(problem.lower, problem.upper))
        cells.append({"seconds": time.perf_counter() - began, "solved": solved, "runs": seeds})
    return max(cells, key=lambda cell: cell["solved"] / cell["seconds"])


def _slsqp(name: str, scaled: bool) -> Descent:
    from scipy.optimize import minimize

    jax.config.update("jax_enable_x64", True)
    problem, target = WORKLOADS[name]()
    lower, upper = np.asarray(problem.lower, float), np.asarray(problem.upper, float)
    shift, unit = (lower, upper - lower) if scaled else (0 * lower, np.ones_like(lower))

    model = definition_of(problem).model(
        np.dtype(float)
    )  # the bare formula: `evaluate` fixes the order of rounding, at a cost

    def parts(u: Any) -> list[Any]:
        f, g, h = jnp.split(model.plain_values(shift + unit * u, None), [1, 1 + model.function.n_ineq])
        return [f[0], -g, h]

    def remembering(function: Callable[[Any], Any]) -> Callable[[np.ndarray], list[np.ndarray]]:
        compiled = jax.jit(function).lower(lower).compile()
        last = functools.lru_cache(1)(lambda raw: [np.array(part) for part in compiled(np.frombuffer(raw))])
        return lambda u: last(u.tobytes())

    differentiate = jax.jacrev if len(lower) > 10 and not len(model.floor) else jax.jacfwd
    values, slopes = remembering(parts), remembering(differentiate(parts))
    constraints = [
        {"type": kind, "fun": lambda u, i=i: values(u)[i], "jac": lambda u, i=i: slopes(u)[i]}
        for i, kind in [(1, "ineq"), (2, "eq")]
        if values(lower)[i].size
    ]

    def descend(start: np.ndarray) -> bool:
        u = (start - shift) / unit
        slope = np.linalg.norm(slopes(u)[0])
        weight = 1 / slope if scaled and 1 < slope < np.inf else 1.0

        def objective(u: np.ndarray) -> float:
            f, room, h = values(u)
            if f <= target and (room >= -TOLERANCE).all() and (np.abs(h) <= TOLERANCE).all():
                raise Finished
            return float(weight * f)

        bounds, options = np.stack([lower - shift, upper - shift], 1) / unit[:, None], {"ftol": 1e-10, "maxiter": 500}
        form = {"jac": lambda u: weight * slopes(u)[0], "bounds": bounds, "constraints": constraints}
        try:
            minimize(objective, u, method="SLSQP", options=options, **form)
        except Finished:
            return True
        return False

    return descend


def _ipopt(name: str, strategy: str) -> Descent:
    import casadi as ca

    from benchmarks.peers import workload_symbols

    problem, target = WORKLOADS[name]()
    x = ca.SX.sym("x", len(problem.lower))
    f, g, h = getattr(workload_symbols, name)(x)
    g, h = ca.vertcat(*g), ca.vertcat(*h)
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-7, "max_iter": 300, "mu_strategy": strategy}
    options: Any = {"ipopt": settings, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    solver = ca.nlpsol("solver", "ipopt", {"x": x, "f": f, "g": ca.vertcat(g, h)}, options)
    floor = np.repeat([-np.inf, 0], [g.numel(), h.numel()])

    def descend(start: np.ndarray) -> bool:
        end = solver(x0=start, lbx=problem.lower, ubx=problem.upper, lbg=floor, ubg=0)
        rows = np.array(end["g"]).ravel()
        return float(end["f"]) <= target and bool(((rows <= TOLERANCE) & (rows >= floor - TOLERANCE)).all())

    return descend
