"""What a problem is."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.black_box import HeldArgs
from jcopt.box import Box, as_numbers, is_traced, make_box, read_bounds
from jcopt.functions import Functions, read_constraints
from jcopt.model import Model
from jcopt.preparation import Preparer
from jcopt.tracing import Traced

DEFAULT_TOLERANCES = {"float64": {"eq_tol": 1e-6, "ineq_tol": 1e-9}, "float32": {"eq_tol": 1e-4, "ineq_tol": 1e-5}}


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise `objective(x, *args)` over a box, subject to `ineq(x, *args) <= 0` and `eq(x, *args) == 0`.

    Args:
        objective: returns one number.
        lower, upper: the bounds; one of them may be a scalar. Only `refine` takes infinite ones.
        ineq, eq: a function, or a list of them, each returning a scalar, an array or a list.
        steps: for each variable, 0 if it is continuous, or the step of which it must be a multiple.
        args: a tuple of pytrees of data. New values of the same shape do not recompile.
        eq_tol, ineq_tol: a point is feasible where |eq| <= eq_tol and ineq <= ineq_tol. Each is one number, or one for
            each constraint. The defaults are 1e-6 and 1e-9 (in float32, 1e-4 and 1e-5).
        optimum: the best known objective value, for reports. No solver sees it.
        noisy: the objective also takes `key=`, a fresh JAX key for each evaluation.
        black_box: the functions are plain Python or NumPy, and are called on the host.
        vectorized: a black box's functions take a (points, variables) array and return one row for each point.
        differentiable: False makes every solver use finite differences, as it does for a black box.
    """

    def __init__(
        self,
        objective: Callable[..., Any],
        lower: Any,
        upper: Any,
        *,
        ineq: Any = None,
        eq: Any = None,
        steps: Any = None,
        args: Any = (),
        eq_tol: Any = None,
        ineq_tol: Any = None,
        optimum: float | None = None,
        noisy: bool = False,
        black_box: bool = False,
        vectorized: bool = False,
        differentiable: bool = True,
    ) -> None:
        if not callable(objective):
            raise TypeError(f"objective must be a function, not {objective!r:.80}")
        if vectorized and not black_box:
            raise ValueError("vectorized=True needs black_box=True: JAX functions are vectorised for you")
        if noisy and black_box:
            raise ValueError("noisy=True is for JAX functions: a black box draws its own noise, so leave it out")
        ineq, eq = read_constraints("ineq", ineq), read_constraints("eq", eq)
        self._functions = Functions(
            objective, ineq, eq, bool(noisy), bool(black_box), bool(vectorized), bool(differentiable)
        )
        self.lower, self.upper, self.steps = read_bounds(lower, upper, steps)
        self._held = HeldArgs(args if type(args) is tuple else (args,))
        self._tolerances = {name: _read_tolerance(name, t) for name, t in [("eq_tol", eq_tol), ("ineq_tol", ineq_tol)]}
        self.optimum = optimum
        self._preparer = Preparer(self._functions)

    @staticmethod
    def from_scipy(
        fun: Callable[..., Any],
        bounds: Any,
        constraints: Any = (),
        integrality: Any = None,
        args: Any = (),
        **options: Any,
    ) -> "Problem":
        """A black-box problem from the arguments of `scipy.optimize.minimize` or `differential_evolution`.

        `bounds` is a sequence of pairs or a `Bounds`; `constraints` holds `LinearConstraint`, `NonlinearConstraint`,
        `Bounds` and dicts, in which "ineq" means fun(x) >= 0. `options` go to `Problem`.
        """
        from jcopt.from_scipy import translate

        return Problem(**(translate(fun, bounds, constraints, integrality, args) | options))

    @property
    def args(self) -> tuple[Any, ...]:
        return self._held.args

    @property
    def eq_tol(self) -> Any:
        return self._tolerance("eq_tol", "float64")

    @property
    def ineq_tol(self) -> Any:
        return self._tolerance("ineq_tol", "float64")

    def evaluate(self, x: Any, *, key: Array | None = None) -> tuple[Any, Any, Any]:
        """f, the inequalities and the equalities at `x`, rounded as they are inside a run.

        A float64 NumPy `x`, such as a result of `minimize`, is evaluated in float64 whatever JAX's settings.
        """
        wide = isinstance(x, np.ndarray) and x.dtype == np.float64 and not is_traced(self.args)
        if wide and not jax.enable_x64.value:
            with jax.enable_x64(True):
                return jax.tree.map(np.asarray, self.evaluate(x, key=key))
        x = as_numbers("x", x).reshape(-1)
        if x.shape != self.steps.shape:
            raise ValueError(f"x has {x.size} values, but the problem has {self.steps.size} variables")
        if self._functions.noisy and key is None:
            raise ValueError("a noisy problem needs evaluate(x, key=jax.random.key(seed))")
        if self._functions.black_box:
            stack = np.asarray(x)[None] if self._functions.vectorized else np.asarray(x)
            f, g, h = (part.reshape(-1) for part in self._functions.call(np, stack, self.args))
            return f[0], g, h
        model = self._model(jnp.result_type(float))
        return _evaluate(model.function, x.astype(model.floor.dtype), key, model.constants, model.args)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed. The optimum is kept unless it is among them."""
        functions = self._functions
        arguments = vars(functions) | self._tolerances
        arguments |= {name: getattr(self, name) for name in ("lower", "upper", "steps", "args", "optimum")}
        problem = Problem(**(arguments | changes))
        if problem._functions == functions:
            problem._preparer = self._preparer
        return problem

    def __repr__(self) -> str:
        name = getattr(self._functions.objective, "__name__", "objective")
        return f"Problem({name}, {self.steps.size} variables)"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        static = self._functions, tuple(self.steps.tolist()), self.optimum
        return (self.lower, self.upper, self.args, self._tolerances), static

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Problem":
        problem = object.__new__(cls)
        problem.lower, problem.upper, args, problem._tolerances = leaves
        problem._functions, problem.steps, problem.optimum = static[0], np.array(static[1]), static[2]
        problem._held, problem._preparer = HeldArgs(args), Preparer(problem._functions)
        return problem

    def _tolerance(self, name: str, precision: str) -> Any:
        given = self._tolerances[name]
        return DEFAULT_TOLERANCES[precision][name] if given is None else given

    def _box(self, dtype: np.dtype) -> Box:
        return make_box(self.lower, self.upper, self.steps, dtype)

    def _model(self, dtype: np.dtype, first_point: np.ndarray | None = None, swept: bool = False) -> Model:
        tolerances = {name: self._tolerance(name, dtype.name) for name in self._tolerances}
        return self._preparer.model(self._box(dtype), self._held, tolerances, first_point, swept)


def _read_tolerance(name: str, given: Any) -> Any:
    if given is None:
        return None
    tolerance = as_numbers(name, given)
    if is_traced(tolerance):
        return tolerance
    if not np.all(np.isfinite(tolerance) & (tolerance >= 0)):
        raise ValueError(f"{name}={given!r} must be finite and not negative")
    return tolerance if tolerance.ndim else float(tolerance)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(function: Traced, x: Array, key: Array | None, constants: Any, args: Any) -> tuple[Array, Array, Array]:
    values = function.values(x, key, constants, args)
    return values[0], values[1 : 1 + function.n_ineq], values[1 + function.n_ineq :]
