"""Chooses a refiner from a problem's size and structure, at trace time."""

import functools
from collections.abc import Callable
from typing import TypeVar

from jcopt.core.budget import derivative_cost
from jcopt.local.interior.solver import InteriorPoint
from jcopt.local.least_squares.solver import GaussNewton
from jcopt.local.marquardt.solver import Marquardt, sparse_equations_of
from jcopt.local.projected_gradient.solver import ProjectedGradient
from jcopt.local.refiner import Refiner
from jcopt.local.sqp.solver import SQP
from jcopt.modelling.input.functions import NORMS
from jcopt.modelling.model import Function
from jcopt.modelling.tracing.outline import FEWEST_VARIABLES

R = TypeVar("R")
MOST_SQP_VARIABLES, MOST_SQP_ENTRIES = 200, 1_000_000
MOST_ITERATIONS = 500  # of a refinement that is one of many
MANY_CONSTRAINTS, MANY_EQUALITIES = 0.25, 10  # for each variable; and in all
SQP_LEAD = 60  # the SQP's n^2 min(m, n) must be this many times a factorisation's work for it to lose
MOST_WORK = 2e9  # multiplications of one factorisation
MOST_FIT_VARIABLES, MOST_FIT_ENTRIES = 500, 50_000_000  # the second, of the residuals' Jacobian


def choose_refiner(function: Function, n: int, derivatives: str = "auto", stepped: bool = False) -> Refiner:
    """The quickest for a model's `function` of `n` variables. `stepped` says whether some of them have steps.

    With few constraints the SQP's subproblems are cheap, and projected gradient needs few rounds of penalties.
    """
    if not isinstance(for_a_fit := suited_to(_configured(SQP, derivatives), function, n), SQP):
        return for_a_fit
    m = function.n_ineq + function.n_eq
    small = n <= MOST_SQP_VARIABLES and n * m <= MOST_SQP_ENTRIES
    plain = _configured(SQP if small else ProjectedGradient, derivatives)
    exact = n >= FEWEST_VARIABLES and derivatives == "auto" and function.differentiable
    crowded = exact and m >= MANY_CONSTRAINTS * n
    tied = not small and function.n_eq >= MANY_EQUALITIES
    if function.noisy or (small and stepped) or not (crowded or tied):
        return plain
    interior = _configured(InteriorPoint, derivatives, max_iterations=MOST_ITERATIONS)
    structure = interior.structure(function, n)
    if small:
        wins = structure.hessian and structure.banded and SQP_LEAD * structure.system.work < n * n * min(m, n)
    else:
        wins = structure.fits and structure.system.work <= MOST_WORK and (tied or structure.jacobian)
    return interior if wins else plain


def suited_to(refiner: Refiner, function: Function, n: int) -> Refiner:
    """On a fit, the SQP gives way to the refiner that uses the residuals, with the same settings."""
    if type(refiner) is not SQP:
        return refiner
    if refiner.derivatives == "auto" and sparse_equations_of(function, n):
        return Marquardt(max_iterations=refiner.max_iterations, sparse=True)
    if not _is_dense_fit(function, n):
        return refiner
    return GaussNewton(
        derivatives=refiner.derivatives,
        max_iterations=refiner.max_iterations,
        tolerance=refiner.tolerance,
        differentiated_outputs=1 + function.n_ineq + function.n_eq + function.n_components,
    )


def _is_dense_fit(function: Function, n: int) -> bool:
    """Residuals that change from call to call give no linear model."""
    if function.combination not in NORMS or function.noisy or n > MOST_FIT_VARIABLES:
        return False
    return n * function.n_components <= MOST_FIT_ENTRIES and n * (function.n_ineq + function.n_eq) <= MOST_SQP_ENTRIES


def jacobians_an_iteration(refiner: Refiner, function: Function, n: int) -> float:
    """What an iteration is charged, in Jacobians. It is 1 unless the refiner takes exact Hessians."""
    if not isinstance(refiner, InteriorPoint):
        return 1
    structure = refiner.structure(function, n)
    return 1 + derivative_cost(n, 2) / n if structure.hessian and structure.system.hessian.size else 1


@functools.cache
def _configured(kind: Callable[..., R], derivatives: str, **options: int) -> R:
    return kind(derivatives=derivatives, **options)
