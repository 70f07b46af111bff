"""What a problem is."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jcopt.modelling import from_pymoo
from jcopt.modelling.black_box import Host, part_names
from jcopt.modelling.definition import Definition
from jcopt.modelling.from_scipy import read_ranges, translate
from jcopt.modelling.input.box import read_bounds
from jcopt.modelling.input.functions import NORMS, OBJECTIVES, Functions, SeveralObjectivesError, read_constraints
from jcopt.modelling.input.trees import is_tree
from jcopt.modelling.input.values import Pandas, as_numbers, is_pandas
from jcopt.modelling.input.variables import read_trees, read_variables
from jcopt.modelling.preparation import Preparer
from jcopt.modelling.tracing.partition import key_orders, with_key_orders
from jcopt.primitives.configuration import match_name
from jcopt.xla.arrays import PyTree, is_traced

BOX_ARGUMENTS = ("lower", "upper", "steps")
Function: TypeAlias = Callable[..., PyTree]
Constraints: TypeAlias = Function | Sequence[Function] | Mapping[str, Function]
Tolerance: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise `objective(x, *args)` over a box, subject to `ineq(x, *args) <= 0` and `eq(x, *args) == 0`.

    Args:
        objective: returns one number, or for `pareto` two to five.
        lower, upper: the bounds; one of them may be a scalar. Only a refiner takes infinite ones. If they are a pytree
            of arrays, so is `x`, and a number may stand for a whole branch.
        variables: in place of bounds and steps, a dict or any pytree of `Real`, `Integer` and `Choice`. `x` is like it.
        ineq, eq: a function, or a list of them, each returning a scalar, an array or a list. A dict of functions, or a
            function that returns a dict, names the constraints.
        steps: for each variable, 0 if it is continuous, or the step of which it must be a multiple.
        args: a tuple of anything. New values in its arrays do not recompile.
        maximize: seek the greatest value; with several objectives, one flag for all or one each. Every f that goes in
            or comes out is in the objective's own sign.
        eq_tol, ineq_tol: a point is feasible where |eq| <= eq_tol and ineq <= ineq_tol. Each is one number, one for
            each constraint, or a dict by name. The defaults are 1e-6 and 1e-9 (in float32, 1e-4 and 1e-5).
        optimum: the best known objective value, for reports. No solver sees it.
        noisy: a point gives other values each time. JAX functions that take `key=` then share a fresh one for each
            evaluation, and a black box may be called at a point again.
        reliability: under noise, the share of draws on which each inequality must hold: one number between 0 and 1,
            one for each inequality, or a dict by name. Without it, they hold in the mean, as equalities always do.
        black_box: the functions are plain Python or NumPy, and are called on the host. None or NaN marks a failure.
        vectorized: a black box's functions take a (points, variables) array and return one row for each point.
        differentiable: False makes every solver use finite differences, as it does for a black box.
    """

    _labelled_bounds: Sequence[Pandas] = ()

    def __init__(
        self,
        objective: Function,
        lower: PyTree = None,
        upper: PyTree = None,
        *,
        variables: PyTree = None,
        ineq: Constraints | None = None,
        eq: Constraints | None = None,
        steps: PyTree = None,
        args: PyTree = (),
        maximize: bool | Sequence[bool] = False,
        eq_tol: Tolerance | None = None,
        ineq_tol: Tolerance | None = None,
        optimum: float | None = None,
        noisy: bool = False,
        reliability: Tolerance | None = None,
        black_box: bool = False,
        vectorized: bool = False,
        differentiable: bool = True,
    ) -> None:
        if not callable(objective):
            raise TypeError(f"objective must be a function, not {objective!r:.80}")
        if vectorized and not black_box:
            raise ValueError("vectorized=True needs black_box=True: JAX functions are vectorised for you")
        if isinstance(maximize, Mapping | set | str):
            raise TypeError("maximize takes one flag, or a list of them in the order of the objectives, and no names")
        if reliability is not None and not noisy:
            raise ValueError("reliability is a share of random draws, so it needs noisy=True")
        if variables is None:
            if lower is None and upper is None:
                raise TypeError("give the bounds as lower and upper, or name the variables with variables=")
            if is_tree(lower) or is_tree(upper):
                layout, self.lower, self.upper, self.steps = read_trees(lower, upper, steps)
            else:
                layout, (self.lower, self.upper, self.steps) = None, read_bounds(lower, upper, steps)
        elif any(given is not None for given in (lower, upper, steps)):
            raise ValueError("variables holds the bounds and steps: leave out lower, upper and steps")
        else:
            layout, self.lower, self.upper, self.steps = read_variables(variables, black_box)
        ineq, ineq_titles = read_constraints("ineq", ineq)
        eq, eq_titles = read_constraints("eq", eq)
        if twice := [title for title in ineq_titles if title in eq_titles]:
            raise ValueError(f"ineq and eq both name {twice[0]!r}: give each constraint a name of its own")
        functions = Functions(
            objective=objective,
            ineq=ineq,
            eq=eq,
            noisy=bool(noisy),
            black_box=bool(black_box),
            vectorized=bool(vectorized),
            differentiable=bool(differentiable),
            maximize=tuple(map(bool, np.ravel(maximize))) if np.size(maximize) > 1 else bool(np.any(maximize)),
            layout=layout,
            ineq_titles=ineq_titles,
            eq_titles=eq_titles,
        )
        self._preparer = Preparer(functions)
        self._args = args if type(args) is tuple else (args,)
        self._tolerances = {name: _read_tolerance(name, t) for name, t in [("eq_tol", eq_tol), ("ineq_tol", ineq_tol)]}
        if reliability is not None:
            self._tolerances["reliability"] = _read_share("reliability", reliability)
        self._labelled_bounds = [bound for bound in (lower, upper) if is_pandas(bound)]
        self.optimum = optimum

    @staticmethod
    def from_simulation(simulate: Function, lower: PyTree = None, upper: PyTree = None, **options: Any) -> "Problem":
        """A black box of which one call gives f, (f, g) or (f, g, h), or None if it failed. `options` are as usual."""
        if given := [name for name in ("ineq", "eq", "black_box") if name in options]:
            raise TypeError(f"from_simulation takes no {given[0]}: the simulation returns f, (f, g) or (f, g, h)")
        return with_functions(Problem(simulate, lower, upper, black_box=True, **options), simulation=True)

    @staticmethod
    def from_residuals(
        residuals: Function,
        lower: PyTree = None,
        upper: PyTree = None,
        *,
        norm: str = "squares",
        **options: Any,
    ) -> "Problem":
        """A fit. f is the sum of the residuals' "squares", the sum of their "absolute" values, or the "max" of those.

        Refinement then steps by Gauss-Newton, and `explain` gives standard errors. `options` are as usual.
        """
        if options.get("maximize"):
            raise ValueError("a fit minimises its residuals: leave out maximize")
        norm = match_name("norm", norm, NORMS)
        return with_functions(Problem(residuals, lower, upper, **options), combination=norm)

    @staticmethod
    def from_likelihood(
        negative_log_likelihood: Function,
        lower: PyTree = None,
        upper: PyTree = None,
        **options: Any,
    ) -> "Problem":
        """A fit by maximum likelihood: `explain` gives standard errors from f's curvature. `options` are as usual."""
        if options.get("maximize"):
            raise ValueError("a fit minimises the negative log-likelihood: leave out maximize")
        return with_functions(Problem(negative_log_likelihood, lower, upper, **options), likelihood=True)

    @staticmethod
    def from_pymoo(problem: Any, **options: Any) -> "Problem":
        """A black box from a pymoo problem, with one objective or several. `options` go to `Problem`."""
        return Problem.from_simulation(**(from_pymoo.translate(problem) | options))

    @staticmethod
    def from_scipy(
        fun: Function,
        bounds: Any,
        constraints: object = (),
        integrality: ArrayLike | None = None,
        args: PyTree = (),
        *,
        jac: bool | Function | None = None,
        **options: Any,
    ) -> "Problem":
        """A black-box problem from the arguments of `scipy.optimize.minimize` or `differential_evolution`.

        `bounds` is a sequence of pairs or a `Bounds`; `constraints` holds `LinearConstraint`, `NonlinearConstraint`,
        `Bounds` and dicts, in which "ineq" means fun(x) >= 0. `jac=True` says that `fun` returns (value, gradient).
        Whatever `jac` is, slopes come from differences. `options` go to `Problem`.
        """
        return Problem(**(translate(fun, bounds, read_ranges(constraints), integrality, args, jac) | options))

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args

    @property
    def maximize(self) -> bool | tuple[bool, ...]:
        return self._functions.maximize

    @property
    def eq_tol(self) -> Any:
        return self._definition().tolerances_in("float64")["eq_tol"]

    @property
    def ineq_tol(self) -> Any:
        return self._definition().tolerances_in("float64")["ineq_tol"]

    @property
    def reliability(self) -> Any:
        return self._tolerances.get("reliability")

    def evaluate(self, x: PyTree, *, key: Array | None = None) -> tuple[Any, Any, Any]:
        """f, the inequalities and the equalities at `x`, a vector or a tree, rounded as they are inside a run.

        A float64 NumPy `x`, such as a result of `minimize`, is evaluated in float64 whatever JAX's settings.
        """
        x = self._definition().flat("x", x)
        wide = isinstance(x, np.ndarray) and x.dtype == np.float64 and not is_traced(self.args)
        x = as_numbers("x", x).reshape(-1)
        if x.shape != self.steps.shape:
            raise ValueError(f"x has {x.size} values, but the problem has {self.steps.size} variables")
        if self._functions.black_box:
            return self._evaluate_black_box(np.asarray(x))
        if self._functions.noisy and key is None:
            raise ValueError("a noisy problem needs evaluate(x, key=jax.random.key(seed))")
        on_host = wide and not jax.enable_x64.value
        with jax.enable_x64(on_host or jax.enable_x64.value), jax.disable_jit(False):
            try:
                model = self._definition().model(jnp.result_type(float))
            except SeveralObjectivesError:
                model = definition_of(with_several_objectives(self)).model(jnp.result_type(float))
            several = model.function.combination == OBJECTIVES
            values = model.evaluate(x.astype(model.floor.dtype), key, components=several)
        row: Array | np.ndarray = np.asarray(values) if on_host else values
        middle, end = 1 + model.function.n_ineq, 1 + len(model.floor)
        if several:
            return row[end:] * self._functions.signs(len(row) - end), row[1:middle], row[middle:end]
        return -row[0] if self.maximize else row[0], row[1:middle], row[middle:]

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with some arguments changed. The optimum is kept unless it is among them."""
        arguments: dict[str, Any] = vars(self._functions) | self._tolerances
        arguments |= {"args": self.args, "optimum": self.optimum}
        layout = arguments.pop("layout")
        kept = {name: arguments.pop(name) for name in ("simulation", "combination", "likelihood")}
        del arguments["sorts_keys"]
        for kind in ("ineq", "eq"):
            if titles := arguments.pop(f"{kind}_titles"):
                arguments[kind] = dict(zip(titles, arguments[kind], strict=True))
        given = [name for name in BOX_ARGUMENTS if name in changes]
        if given and layout and not (layout.is_tree and all(field["kind"] == "real" for field in layout.fields)):
            raise ValueError(f"this problem has named variables: replace variables, not {given[0]}")
        if kept["simulation"] and ({"ineq", "eq", "black_box"} & set(changes)):
            raise ValueError("a simulation is a black box that returns its own constraints: replace the objective")
        if (kept["combination"] in NORMS or kept["likelihood"]) and changes.get("maximize"):
            raise ValueError("a fit minimises its residuals, or its negative log-likelihood: leave out maximize")
        if given and layout:
            arguments |= {name: layout.decode(getattr(self, name)) for name in BOX_ARGUMENTS}
        if "variables" in changes or (given and layout) or any(is_tree(changes[name]) for name in given):
            return with_functions(Problem(**(arguments | changes)), **kept)
        arguments |= {name: getattr(self, name) for name in BOX_ARGUMENTS}
        return with_functions(Problem(**(arguments | changes)), layout=layout, **kept)

    def __repr__(self) -> str:
        name = getattr(self._functions.objective, "__name__", "objective")
        return f"Problem({name}, {self.steps.size} variables)"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        preparer = self._preparer.flattening(self.steps.size, self.args)
        static = preparer, tuple(self.steps.tolist()), self.optimum, key_orders(self.args)
        return (self.lower, self.upper, self.args, self._tolerances), static

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Problem":
        problem = object.__new__(cls)
        problem.lower, problem.upper, args, problem._tolerances = leaves
        problem._args = with_key_orders(args, static[3])
        problem._preparer = static[0].twin()
        problem.steps = np.array(static[1])
        problem.optimum = static[2]
        return problem

    @property
    def _functions(self) -> Functions:
        return self._preparer.functions

    def _definition(self) -> Definition:
        bounds = self.lower, self.upper, self.steps
        return Definition(
            preparer=self._preparer,
            bounds=bounds,
            args=self._args,
            tolerances=self._tolerances,
            labelled_bounds=self._labelled_bounds,
        )

    def _evaluate_black_box(self, x: np.ndarray) -> tuple[Any, Any, Any]:
        functions = self._functions
        # Read as residuals, the objective may return any number of values.
        parts = Host(dataclasses.replace(functions, combination=NORMS[0]), self.args, None).parts(x[None])[0]
        named = [
            (name, part) for name, part in zip(part_names(self._functions), parts, strict=True) if part is not None
        ]
        g, h = (np.concatenate([x[:0], *(part for name, part in named if name == kind)]) for kind in ("ineq", "eq"))
        f = np.full(1, np.nan) if parts[0] is None else parts[0]
        f = functions.combine(np, f)[0] if functions.combination in NORMS else f
        return f[0] if len(f) == 1 else f, g, h


def definition_of(problem: Problem) -> Definition:
    """The one door to a problem's insides, which are no part of its public surface."""
    return problem._definition()  # noqa: SLF001


def with_functions(problem: Problem, **changes: Any) -> Problem:
    """Changes what is known of the functions of a problem that has just been made."""
    problem._preparer = Preparer(dataclasses.replace(definition_of(problem).functions, **changes))  # noqa: SLF001
    return problem


def with_several_objectives(problem: Problem) -> Problem:
    """The problem as `pareto` sees it: the objectives are the components of f."""
    several = copy.copy(problem)
    several._preparer = definition_of(problem).preparer.with_several_objectives()  # noqa: SLF001
    return several


def _read_share(name: str, given: object) -> Any:
    if isinstance(given, Mapping):
        return {title: _read_share(f"{name}[{title!r}]", own) for title, own in given.items()}
    share = as_numbers(name, given)
    if is_traced(share):
        return share
    if not (share.size and np.all((share > 0) & (share < 1))):
        raise ValueError(f"{name}={given!r} must be a share above 0 and below 1, such as 0.95")
    return share if share.ndim else float(share)


def _read_tolerance(name: str, given: object) -> Any:
    if given is None:
        return None
    if isinstance(given, Mapping):
        return {title: _read_tolerance(f"{name}[{title!r}]", own) for title, own in given.items() if own is not None}
    tolerance = as_numbers(name, given)
    if is_traced(tolerance):
        return tolerance
    if not np.all(np.isfinite(tolerance) & (tolerance >= 0)):
        raise ValueError(f"{name}={given!r} must be finite and not negative")
    return tolerance if tolerance.ndim else float(tolerance)
