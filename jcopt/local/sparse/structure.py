"""All that is worked out once for a formula: its patterns, their colours, and how its KKT systems are factored."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jcopt.local.sparse.coloured import ColouredHessian, ColouredJacobian
from jcopt.local.sparse.condensed import BandedSystem, DenseSystem, System
from jcopt.local.sparse.detection import patterns
from jcopt.local.sparse.matrices import Dense, Layout, Sparse
from jcopt.local.sparse.ordering import best_ordering
from jcopt.modelling.black_box import BlackBoxForm
from jcopt.modelling.tracing.formula import Formula
from jcopt.primitives.limits import MAX_RUN_BYTES
from jcopt.xla.inlining import as_usual

DENSE_SHARE = 0.3  # a matrix with more of its entries filled is stored whole
FEW_ROWS = 50  # however full, so few can be a border
MOST_SPARSE_ENTRIES = 5_000_000
MOST_STORED = MAX_RUN_BYTES // 8


class Structure(NamedTuple):
    system: System
    jacobian: ColouredJacobian | None  # None if it is found whole
    hessian: ColouredHessian | None  # None if there is no exact one

    @property
    def stored(self) -> int:
        """Roughly, the numbers that one iteration holds."""
        (m, n), system = self.system.jacobian.shape, self.system
        found = (self.jacobian.size if self.jacobian else (m + 1) * n) + (
            self.hessian.passes * n if self.hessian else 0
        )
        return 2 * found + 3 * (system.hessian.size + system.jacobian.size) + system.stored

    @property
    def banded(self) -> bool:
        return isinstance(self.system, BandedSystem)

    @property
    def fits(self) -> bool:
        return self.stored <= MOST_STORED


@functools.lru_cache(maxsize=16)
@as_usual
def analyse(function: Formula | BlackBoxForm, n: int, automatic: bool, exact: bool) -> Structure:
    """An `exact` Hessian is planned only if JAX has one and it fits in memory."""
    jacobian, coloured = _jacobian(function, n, automatic)
    if exact and automatic and isinstance(function, Formula) and (program := patterns.hessian_program(function)):
        pattern = patterns.hessian_pattern(function, program) if function.outline else None
        hessian = Dense(n, n) if pattern is None or is_dense(pattern) else Sparse(pattern)
        structure = Structure(system_for(hessian, jacobian), coloured, ColouredHessian(function, hessian))
        if structure.fits:
            return structure
    return Structure(system_for(Sparse(sparse.csr_array((n, n), dtype=bool)), jacobian), coloured, None)


def _jacobian(function: Formula | BlackBoxForm, n: int, automatic: bool) -> tuple[Layout, ColouredJacobian | None]:
    m = function.n_ineq + function.n_eq
    if isinstance(function, Formula) and function.outline:
        pattern = patterns.jacobian_pattern(function, automatic)
        if pattern is not None and not is_dense(pattern):
            return Sparse(pattern[1:]), ColouredJacobian(function, pattern) if automatic else None
    return Sparse(sparse.csr_array(np.ones((m, n), bool))) if m <= FEW_ROWS < n else Dense(m, n), None


def is_dense(pattern: sparse.csr_array) -> bool:
    m, n = pattern.shape
    return pattern.nnz > MOST_SPARSE_ENTRIES or pattern.nnz > DENSE_SHARE * m * n


def system_for(hessian: Layout, jacobian: Layout) -> System:
    dense = DenseSystem(hessian, jacobian)
    if isinstance(hessian, Sparse) and isinstance(jacobian, Sparse) and (ordering := best_ordering(hessian, jacobian)):
        banded = BandedSystem(hessian, jacobian, ordering)
        return banded if banded.work < dense.work or dense.stored > MOST_STORED else dense
    return dense
