"""Chooses a refiner from a problem's size and structure, at trace time."""

import functools
from typing import Any

from jcopt.core.budget import derivative_cost
from jcopt.local.interior_point import InteriorPoint
from jcopt.local.projected_gradient import ProjectedGradient
from jcopt.local.refiner import Refiner
from jcopt.local.sqp import SQP
from jcopt.modelling.formula import Formula

MOST_SQP_VARIABLES, MOST_SQP_ENTRIES = 200, 1_000_000
MOST_ITERATIONS = 500  # of a refinement that is one of many
ITERATION_RATIO = 3  # the interior-point method takes about so many times the SQP's iterations
MOST_WORK = 2e9


def choose_refiner(function: Any, n: int, derivatives: str = "auto", stepped: bool = False) -> Refiner:
    """The quickest for a model's `function` of `n` variables. `stepped` says whether some of them have steps."""
    m = function.n_ineq + function.n_eq
    small = n <= MOST_SQP_VARIABLES and n * m <= MOST_SQP_ENTRIES
    plain = _configured(SQP if small else ProjectedGradient, derivatives)
    if not isinstance(function, Formula) or function.outline is None or function.noisy or (small and stepped):
        return plain
    if derivatives != "auto" or not function.differentiable or not m:
        return plain
    interior = _configured(InteriorPoint, derivatives, max_iterations=MOST_ITERATIONS)
    structure = interior._structure(function, n)
    if small:
        quicker = structure.hessian and ITERATION_RATIO * structure.system.work < n * n * function.n_eq
        return interior if quicker else plain
    return interior if structure.fits and structure.system.work <= MOST_WORK else plain


def jacobians_an_iteration(refiner: Refiner, function: Any, n: int) -> float:
    """What an iteration is charged, in Jacobians. It is 1 unless the refiner takes exact Hessians."""
    if not isinstance(refiner, InteriorPoint):
        return 1
    structure = refiner._structure(function, n)
    return 1 + derivative_cost(n, 2) / n if structure.hessian and structure.system.hessian.size else 1


@functools.cache
def _configured(kind: type, derivatives: str, **options: Any) -> Any:
    return kind(derivatives=derivatives, **options)
