# The public names. `__init__.py` reads these imports, and makes each on first use.
from . import operators as operators
from . import problems as problems  # type: ignore[attr-defined]
from . import ranking as ranking
from . import report as report
from . import scipy as scipy
from .algorithms.bees.abc import ABC
from .algorithms.bees.meabc import MeABC
from .algorithms.cma.solver import CMAES
from .algorithms.de import DE
from .algorithms.hybrid import Hybrid
from .algorithms.icde import ICDE
from .algorithms.lshade import LSHADE
from .algorithms.mcea.solver import MCEA
from .algorithms.memetic import Memetic
from .algorithms.weeds.iwo import IWO
from .algorithms.weeds.iwo_de_ring import IWODERing
from .analysis.explain import explain
from .analysis.explanation import Explanation
from .ask_tell.session import AskTell
from .core.algorithm import Algorithm
from .core.budget import Ledger
from .core.points import Points
from .core.task import Task
from .fits.fitting import fit
from .fits.result import Fit
from .front import Front
from .local.interior.solver import InteriorPoint
from .local.projected_gradient.solver import ProjectedGradient
from .local.sqp.solver import SQP
from .local.trust_region.solver import TrustRegion
from .modelling.input.variables import Choice, Integer, Real
from .multiobjective.driver import pareto
from .problem import Problem
from .result import Result
from .run.minimize import minimize
from .run.single import refine, solve
from .status import Regularity, Status
from .version import __version__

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
    "Fit",
    "Front",
    "Hybrid",
    "IWODERing",
    "Integer",
    "InteriorPoint",
    "Ledger",
    "MeABC",
    "Memetic",
    "Points",
    "Problem",
    "ProjectedGradient",
    "Real",
    "Regularity",
    "Result",
    "Status",
    "Task",
    "TrustRegion",
    "__version__",
    "explain",
    "fit",
    "minimize",
    "pareto",
    "refine",
    "solve",
]
