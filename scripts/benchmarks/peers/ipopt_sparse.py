"""IPOPT through casadi, given exact sparse first and second derivatives, coloured and compiled by JAX."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jcopt
from jcopt.local.sparse.coloured import ColouredHessian, ColouredJacobian
from jcopt.local.sparse.detection import patterns
from jcopt.local.sparse.matrices import Sparse
from jcopt.problem import definition_of

casadi: Any = importlib.import_module("casadi")  # its own annotations refuse calls that it takes

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "show_eval_warnings": False}


class _Compiled(casadi.Callback):
    """A JAX function of vectors, which casadi calls on its own buffers."""

    def __init__(self, function: Callable[..., Any], inputs: Sequence[int], outputs: Sequence[Any]) -> None:
        super().__init__()
        self._inputs, self._outputs = inputs, outputs
        self._function = jax.jit(function).lower(*map(np.zeros, inputs)).compile()
        self.construct("compiled", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> Any:
        return casadi.Sparsity.dense(self._inputs[i], 1)

    def get_sparsity_out(self, i: int) -> Any:
        return self._outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, given: Any, wanted: Any) -> int:
        inputs = [
            np.zeros(n) if b is None else np.frombuffer(b).copy() for b, n in zip(given, self._inputs, strict=True)
        ]
        for buffer, values in zip(wanted, self._function(*inputs), strict=True):
            if buffer is not None:
                np.frombuffer(buffer)[:] = values
        return 0


def _by_columns(pattern: sparse.csr_array, upper: bool = False) -> tuple[Any, np.ndarray]:
    """casadi's form of a pattern, and where its entries are among those stored by rows."""
    numbered = sparse.csr_array((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr), pattern.shape)
    columns = (sparse.triu(numbered) if upper else numbered).tocsc().sorted_indices()
    return casadi.Sparsity(*pattern.shape, columns.indptr.tolist(), columns.indices.tolist()), columns.data - 1


class Ipopt:
    _f: Any
    _g: Any
    _derivatives: dict[str, Any]
    _limits: dict[str, Any]

    def __init__(self, problem: jcopt.Problem) -> None:
        model = definition_of(problem).model(np.dtype(np.float64))
        formula: Any = model.function
        n, m = len(model.box.lower), len(model.floor)
        first = patterns.jacobian_pattern(formula, True)
        second = patterns.hessian_pattern(formula, patterns.hessian_program(formula))
        assert first is not None and second is not None
        jacobian, hessian = ColouredJacobian(formula, first), ColouredHessian(formula, Sparse(second))
        (first_form, first_places), (second_form, second_places) = _by_columns(first[1:]), _by_columns(second, True)

        def values(x: Any) -> Any:
            return model.plain_values(x, None)

        def curvature(x: Any, _: Any, objective: Any, multipliers: Any) -> Any:
            return [hessian(values, x, jnp.concatenate([objective, multipliers]))[second_places]]

        one, variables, rows = (casadi.Sparsity.dense(size, 1) for size in (1, n, m))
        self._f = _Compiled(lambda x: [values(x)[0]], [n], [one])
        self._g = _Compiled(lambda x: [values(x)[1:]], [n], [rows])
        self._derivatives = {
            "grad_f": _Compiled(lambda x, _: jax.value_and_grad(lambda x: values(x)[0])(x), [n, 0], [one, variables]),
            "jac_g": _Compiled(
                lambda x, _: (values(x)[1:], jacobian(values, x)[1][first_places]), [n, 0], [rows, first_form]
            ),
            "hess_lag": _Compiled(curvature, [n, 0, 1, m], [second_form]),
        }
        floor = np.where(np.isfinite(np.asarray(model.floor)), 0, -np.inf)
        self._limits = {"lbx": model.box.lower, "ubx": model.box.upper, "lbg": floor, "ubg": np.zeros(m)}

    def solver(self, **options: Any) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, int]]:
        """From a start to the end point, its multipliers and the number of iterations."""
        x = casadi.MX.sym("x", len(self._limits["lbx"]))
        settings = QUIET | self._derivatives | {"no_nlp_grad": True, "calc_lam_p": False}
        settings |= {f"ipopt.{name}": value for name, value in options.items()}
        nlp = casadi.nlpsol("peer", "ipopt", {"x": x, "f": self._f(x), "g": self._g(x)}, settings)

        def solve(start: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
            end = nlp(x0=start, **self._limits)
            return end["x"].full().ravel(), end["lam_g"].full().ravel(), nlp.stats()["iter_count"]

        return solve
