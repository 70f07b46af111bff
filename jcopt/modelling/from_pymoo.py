"""Reads a problem written for pymoo. Its classes are recognised by their attributes, not imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jcopt.modelling.input.variables import Choice, Integer, Real

EQ_TOL = 1e-4  # pymoo's own


def translate(problem: Any) -> dict[str, Any]:
    """The arguments of `Problem.from_simulation`."""
    if not all(hasattr(problem, name) for name in ("n_obj", "n_var", "evaluate")):
        raise TypeError(f'problem must be a pymoo Problem, such as get_problem("zdt1"), not {problem!r:.60}')
    form = {"eq_tol": EQ_TOL, "ineq_tol": 0.0}
    if isinstance(named := getattr(problem, "vars", None), Mapping):
        variables = {name: _variable(name, variable) for name, variable in named.items()}
        return form | {"simulate": _simulation(problem, bool_vector=False), "variables": variables}
    kind = np.dtype(getattr(problem, "vtype", None) or float).kind
    if kind != "b" and (problem.xl is None or problem.xu is None):
        raise ValueError("the pymoo problem has no bounds: give it xl and xu")
    lower, upper = (0, 1) if kind == "b" else (problem.xl, problem.xu)
    return form | {
        "simulate": _simulation(problem, bool_vector=kind == "b", whole=kind in "iu"),
        "lower": np.broadcast_to(lower, problem.n_var),
        "upper": np.broadcast_to(upper, problem.n_var),
        "steps": float(kind in "biu"),
        "vectorized": not getattr(problem, "elementwise", False),  # then one point's failure is its own
    }


def _simulation(problem: Any, bool_vector: bool, whole: bool = False) -> Any:
    def simulate(x: Any) -> tuple[Any, ...]:  # a closure, which a worker can take without importing jcopt
        is_one = isinstance(x, dict) or x.ndim == 1
        x = np.array([x]) if is_one else x  # pymoo takes named points only as an array of them
        x = x.astype(bool) if bool_vector else x.astype(int) if whole else x
        out = problem.evaluate(x, return_values_of=["F", "G", "H"], return_as_dictionary=True)  # a wrapper drops some
        counts = {"F": 1, "G": problem.n_ieq_constr, "H": problem.n_eq_constr}
        return tuple(None if not count else out[name][0] if is_one else out[name] for name, count in counts.items())

    return simulate


def _variable(name: str, variable: Any) -> Real | Integer | Choice:
    if (options := getattr(variable, "options", None)) is not None:
        return Choice(list(options))
    if variable.vtype is bool:
        return Choice([False, True])
    if None in (bounds := getattr(variable, "bounds", (None,))):
        raise ValueError(f"the pymoo variable {name!r} has no bounds: give it some")
    return (Integer if variable.vtype is int else Real)(*bounds)
