"""The interior-point refiner's configuration. Its parts, and SciPy with them, are imported when it is first used."""

from typing import TYPE_CHECKING

from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.derivatives import METHODS
from jcopt.local.refiner import FIRST_REACH
from jcopt.modelling.model import Function
from jcopt.primitives.configuration import check_choice, check_count, check_range, configuration
from jcopt.primitives.limits import MAX_BUDGET, MAX_RUN_BYTES

if TYPE_CHECKING:
    from jcopt.local.interior.state import State
    from jcopt.local.sparse.structure import Structure

HESSIANS = ("auto", "limited-memory")


@configuration
class InteriorPoint:
    """A primal-dual interior-point method with a filter line search, for large sparse problems.

    Args:
        derivatives: "auto" for autodiff where the problem allows it, or "finite" for finite differences.
        hessian: "auto" for the exact one where JAX has it and it fits in memory, or "limited-memory" for L-BFGS.
        max_iterations: each takes one Jacobian and at most one Hessian.
        tolerance: the KKT residual, relative to f's slope and curvature, below which it has converged.
    """

    derivatives: str = "auto"
    hessian: str = "auto"
    max_iterations: int = 3000
    tolerance: float = 1e-8

    differentiated_outputs = None  # it differentiates every function

    def __post_init__(self) -> None:
        check_choice(self, "derivatives", METHODS)
        check_choice(self, "hessian", HESSIANS)
        check_count(self, "max_iterations", 1, MAX_BUDGET)
        check_range(self, "tolerance", 0, 1)

    def begin(self, task: Task, point: Points, reach: Array | float = FIRST_REACH) -> "State":
        from jcopt.local.interior.state import first_state

        structure = self.structure(task.function, task.n)
        if not structure.fits:
            raise ValueError(
                f"{task.n:,} variables and {len(task.floor):,} constraints are too dense for the interior-point "
                f"method, which would need {8 * structure.stored / 2**30:.1f} GiB, past the limit of "
                f"{MAX_RUN_BYTES // 2**30} GiB: write the functions in JAX, so that each constraint reads few "
                'variables, or use "projected-gradient"'
            )
        return first_state(structure, task, point, reach)

    def improve(self, task: Task, state: "State", ledger: Ledger) -> tuple["State", Ledger]:
        from jcopt.local.interior.iteration import Settings, iterate

        settings = Settings(self.derivatives, self.max_iterations, self.tolerance)
        return iterate(settings, self.structure(task.function, task.n), task, state, ledger)

    def structure(self, function: Function, n: int) -> "Structure":
        from jcopt.local.sparse.structure import analyse

        return analyse(function, n, self.derivatives == "auto" and function.differentiable, self.hessian == "auto")
