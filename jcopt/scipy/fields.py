"""The fields that the result of each of SciPy's methods has."""

import numpy as np
from numpy.typing import DTypeLike
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult
from scipy.sparse import identity
from scipy.sparse.linalg import LinearOperator

from jcopt.primitives.limits import MAX_DENSE_VARIABLES
from jcopt.scipy.search import LocalSearch

ON_A_BOUND = 1e-8  # of a variable's scale


class InverseHessian(LinearOperator):
    """As L-BFGS-B returns it. It also serves as an array."""

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix = matrix

    def todense(self) -> np.ndarray:
        return self._matrix.copy()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._matrix, dtype)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> np.ndarray:
        return self._matrix[index]

    def _matmat(self, other: np.ndarray) -> np.ndarray:
        return self._matrix @ other

    def _adjoint(self) -> "InverseHessian":
        return self


def state_of(search: LocalSearch, method: str, has_bounds: bool) -> OptimizeResult:
    """What a callback is shown."""
    constraints = search.constraints
    violation = float(constraints.violations(search.sides).max(initial=0))
    state = OptimizeResult(x=search.x.copy(), fun=search.fun, nit=search.iterations)
    # SLSQP puts equalities first, and subtracts its multipliers' terms from f.
    inequalities, equalities = np.split(search.multipliers, [constraints.n_ineq])
    state.multipliers = np.concatenate([-equalities, inequalities]) + 0
    state.maxcv = state.constr_violation = violation
    if method == "trust-constr":
        state.update(_of_trust_constr(search, has_bounds))
    state.update(nfev=search.nfev, njev=search.njev, nhev=0)
    return state


def result_of(search: LocalSearch, method: str, has_bounds: bool) -> OptimizeResult:
    gradient = search.gradient()
    result = OptimizeResult({"jac": gradient} | state_of(search, method, has_bounds))
    if "factor" in search.estimates and not len(search.constraints):
        matrix = search.estimates["factor"] @ search.estimates["factor"].T
        result.hess_inv = InverseHessian(matrix) if method == "l-bfgs-b" else matrix
        if method in ("dogleg", "trust-exact", "trust-ncg", "trust-krylov"):
            result.hess = np.linalg.pinv(matrix, hermitian=True)
    if "moves" in search.estimates:
        moves, changes = search.estimates["moves"], search.estimates["gradient_changes"]
        curved = (moves * changes).sum(axis=1) > 0
        product = LbfgsInvHessProduct(moves[curved], changes[curved])
        result.hess_inv = product.todense() if method == "bfgs" and len(search.x) <= MAX_DENSE_VARIABLES else product
    if method == "nelder-mead":
        points, values = search.evaluated
        best = np.resize(np.argsort(np.where(np.isnan(values), np.inf, values)), len(search.x) + 1)
        result.final_simplex = points[best], values[best]
    if method == "powell":
        result.direc = np.eye(len(search.x))
    return result


def _of_trust_constr(search: LocalSearch, has_bounds: bool) -> dict[str, object]:
    """Its lists have an entry for each constraint, and a last one for the bounds."""
    x, stencil, constraints = search.x, search.stencil._replace(central=True), search.constraints
    values, jacobians = constraints.values(x), constraints.jacobians(x, stencil)
    multipliers, gradient = constraints.multipliers(search.multipliers), search.gradient()
    lagrangian = gradient + sum(own @ jacobian for own, jacobian in zip(multipliers, jacobians, strict=True))
    if has_bounds:
        room = np.where(lagrangian > 0, x - stencil.lower, stencil.upper - x)
        held = np.where(room <= ON_A_BOUND * stencil.scales, -lagrangian, 0)
        values, jacobians, multipliers = (
            [*values, x.copy()],
            [*jacobians, identity(len(x), format="csr")],
            [*multipliers, held],
        )
        lagrangian = lagrangian + held
    return {
        "niter": search.iterations,
        "grad": gradient,
        "lagrangian_grad": lagrangian,
        "optimality": np.abs(lagrangian).max(),
        "constr": values,
        "jac": jacobians,
        "v": multipliers,
        "tr_radius": search.last_move,
        "method": "sqp",
    }
