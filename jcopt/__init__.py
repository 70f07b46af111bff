"""Constrained global optimisation in JAX, for hundreds of seeds in one call."""

import pkgutil as _pkgutil
import typing as _typing
from pathlib import Path as _Path

from jcopt.version import __version__

if _typing.TYPE_CHECKING:
    from jcopt.algorithms.bees.abc import ABC
    from jcopt.algorithms.bees.meabc import MeABC
    from jcopt.algorithms.cma.solver import CMAES
    from jcopt.algorithms.de import DE
    from jcopt.algorithms.hybrid import Hybrid
    from jcopt.algorithms.icde import ICDE
    from jcopt.algorithms.lshade import LSHADE
    from jcopt.algorithms.mcea.solver import MCEA
    from jcopt.algorithms.memetic import Memetic
    from jcopt.algorithms.weeds.iwo import IWO
    from jcopt.algorithms.weeds.iwo_de_ring import IWODERing
    from jcopt.analysis.explain import explain
    from jcopt.analysis.explanation import Explanation
    from jcopt.core.algorithm import Algorithm
    from jcopt.core.points import Points
    from jcopt.core.task import Task
    from jcopt.front import Front
    from jcopt.local.interior.solver import InteriorPoint
    from jcopt.local.projected_gradient.solver import ProjectedGradient
    from jcopt.local.sqp.solver import SQP
    from jcopt.local.trust_region.solver import TrustRegion
    from jcopt.modelling.input.variables import Choice, Integer, Real
    from jcopt.multiobjective.driver import pareto
    from jcopt.problem import Problem
    from jcopt.result import Result
    from jcopt.run.ask_tell import AskTell
    from jcopt.run.minimize import minimize
    from jcopt.run.single import refine, solve
    from jcopt.status import Status

# In a checkout the suites sit beside this package, not inside it.
if (_Path(__file__).parents[1] / "pyproject.toml").is_file():
    __path__.append(str(_Path(__file__).parents[1]))

__all__ = [
    "ABC",
    "CMAES",
    "DE",
    "ICDE",
    "IWO",
    "LSHADE",
    "MCEA",
    "SQP",
    "Algorithm",
    "AskTell",
    "Choice",
    "Explanation",
    "Front",
    "Hybrid",
    "IWODERing",
    "Integer",
    "InteriorPoint",
    "MeABC",
    "Memetic",
    "Points",
    "Problem",
    "ProjectedGradient",
    "Real",
    "Result",
    "Status",
    "Task",
    "TrustRegion",
    "__version__",
    "explain",
    "minimize",
    "pareto",
    "refine",
    "solve",
]

# Each is imported on first use, so that a script does not wait for what it leaves alone.
_MODULES = ("operators", "problems", "ranking", "report", "scipy")
_HOMES = {
    "ABC": "algorithms.bees.abc",
    "Algorithm": "core.algorithm",
    "AskTell": "run.ask_tell",
    "CMAES": "algorithms.cma.solver",
    "Choice": "modelling.input.variables",
    "DE": "algorithms.de",
    "Explanation": "analysis.explanation",
    "Front": "front",
    "Hybrid": "algorithms.hybrid",
    "ICDE": "algorithms.icde",
    "IWO": "algorithms.weeds.iwo",
    "IWODERing": "algorithms.weeds.iwo_de_ring",
    "Integer": "modelling.input.variables",
    "InteriorPoint": "local.interior.solver",
    "LSHADE": "algorithms.lshade",
    "MCEA": "algorithms.mcea.solver",
    "MeABC": "algorithms.bees.meabc",
    "Memetic": "algorithms.memetic",
    "Points": "core.points",
    "Problem": "problem",
    "ProjectedGradient": "local.projected_gradient.solver",
    "Real": "modelling.input.variables",
    "Result": "result",
    "SQP": "local.sqp.solver",
    "Status": "status",
    "Task": "core.task",
    "TrustRegion": "local.trust_region.solver",
    "explain": "analysis.explain",
    "minimize": "run.minimize",
    "pareto": "multiobjective.driver",
    "refine": "run.single",
    "solve": "run.single",
}


def __getattr__(name: str) -> _typing.Any:
    if name in _MODULES:
        return _pkgutil.resolve_name(f"jcopt.{name}:")
    if name in _HOMES:
        return globals().setdefault(name, _pkgutil.resolve_name(f"jcopt.{_HOMES[name]}:{name}"))
    raise AttributeError(f"module 'jcopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
