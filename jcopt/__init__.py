"""Constrained global optimisation in JAX, for hundreds of seeds in one call."""

import importlib as _importlib
from pathlib import Path as _Path
from types import ModuleType as _Module

from jcopt.algorithms.memetic import Memetic
from jcopt.algorithms.registry import ABC, CMAES, DE, ICDE, IWO, LSHADE, MCEA, Hybrid, IWODERing, MeABC
from jcopt.analysis.explain import explain
from jcopt.analysis.explanation import Explanation
from jcopt.core.algorithm import Algorithm
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.front import Front
from jcopt.local.registry import SQP, InteriorPoint, ProjectedGradient, TrustRegion
from jcopt.modelling.variables import Choice, Integer, Real
from jcopt.multiobjective.driver import pareto
from jcopt.problem import Problem
from jcopt.result import Result
from jcopt.run.black_box.ask_tell import AskTell
from jcopt.run.minimize import minimize
from jcopt.run.single import refine, solve
from jcopt.status import Status
from jcopt.version import __version__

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


def __getattr__(name: str) -> _Module:
    if name in ("operators", "problems", "ranking", "report", "scipy"):  # imported on first use
        return _importlib.import_module(f"jcopt.{name}")
    raise AttributeError(f"module 'jcopt' has no attribute {name!r}")
