"""Constrained global optimisation in JAX, for hundreds of seeds in one call."""

import importlib as _importlib
from pathlib import Path as _Path
from types import ModuleType as _Module

from jcopt import _quick_import  # noqa: F401
from jcopt.algorithms import ABC, DE, ICDE, IWO, MCEA, Hybrid, IWODERing, MeABC
from jcopt.algorithms.memetic import Memetic
from jcopt.local import SQP, ProjectedGradient
from jcopt.points import Points
from jcopt.problem import Problem
from jcopt.result import Result
from jcopt.run.minimize import minimize
from jcopt.run.pure import refine, solve
from jcopt.status import Status
from jcopt.task import Algorithm, Task
from jcopt.version import __version__

# In a checkout the suites sit beside this package, not inside it.
if (_Path(__file__).parents[1] / "pyproject.toml").is_file():
    __path__.append(str(_Path(__file__).parents[1]))

__all__ = [
    "ABC",
    "DE",
    "ICDE",
    "IWO",
    "MCEA",
    "SQP",
    "Algorithm",
    "Hybrid",
    "IWODERing",
    "MeABC",
    "Memetic",
    "Points",
    "Problem",
    "ProjectedGradient",
    "Result",
    "Status",
    "Task",
    "__version__",
    "minimize",
    "refine",
    "solve",
]


def __getattr__(name: str) -> _Module:
    if name in ("problems", "report"):  # imported on first use
        return _importlib.import_module(f"jcopt.{name}")
    raise AttributeError(f"module 'jcopt' has no attribute {name!r}")
