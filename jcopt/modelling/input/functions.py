"""A user's objective and constraints, called together and flattened into one vector."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.modelling.input.names import Names, objective_labels
from jcopt.modelling.input.values import Reader
from jcopt.modelling.input.variables import Layout
from jcopt.modelling.input.wrappers import WithJacobian
from jcopt.primitives.limits import MAX_CONSTRAINTS, MAX_OBJECTIVES, MAX_RESIDUALS
from jcopt.xla.arrays import PyTree, SharedArray

NORMS = ("squares", "absolute", "max")
OBJECTIVES = "objectives"


class SeveralObjectivesError(ValueError):
    """The objective returned more than one value, where one was needed."""


class Outputs(NamedTuple):
    f: Array
    ineq: Array
    eq: Array
    components: Array | None
    names: Names


@dataclasses.dataclass(frozen=True)
class Functions:
    objective: Callable[..., PyTree]
    ineq: tuple[Callable[..., PyTree], ...] = ()
    eq: tuple[Callable[..., PyTree], ...] = ()
    noisy: bool = False
    black_box: bool = False
    vectorized: bool = False
    differentiable: bool = True
    maximize: bool | tuple[bool, ...] = False
    layout: Layout | None = None
    simulation: bool = False  # the objective returns the constraints too
    sorts_keys: bool = False  # of a dict of constraints, to resume a checkpoint of format 1 or 2
    ineq_titles: tuple[str, ...] = ()  # the keys, if the functions came as a dict
    eq_titles: tuple[str, ...] = ()
    combination: str = ""  # one of NORMS, or OBJECTIVES, if the objective returns the components of f
    likelihood: bool = False  # f is a negative log-likelihood, so its curvature gives errors

    @property
    def sign(self) -> int:
        """Solvers minimise the objective times this."""
        return -1 if self.maximize is True and not self.combination else 1

    @property
    def jacobian(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """For a refiner on a black box that has one: the Jacobian of (f, g, h) at x, with one row a function."""
        return self.objective.jacobian if isinstance(self.objective, WithJacobian) else None

    def signs(self, objectives: int) -> np.ndarray:
        """The same, for each of so many."""
        if isinstance(self.maximize, tuple) and len(self.maximize) != objectives:
            raise ValueError(f"maximize has {len(self.maximize)} flags for {objectives} objectives: give one each")
        return np.where(np.broadcast_to(self.maximize, objectives), -1, 1)

    def combine(self, xp: ModuleType, returned: SharedArray) -> tuple[SharedArray, SharedArray | None]:
        """The f to be minimised, as a vector of one value, and its components, from what the objective `returned`."""
        self.check_objective(len(returned))
        if not self.combination:
            return -returned if self.maximize else returned, None
        if self.combination == OBJECTIVES:
            returned = returned * self.signs(len(returned)).astype(returned.dtype)
            return returned.sum()[None], returned
        sizes = returned**2 if self.combination == "squares" else xp.abs(returned)
        return (sizes.max() if self.combination == "max" else sizes.sum())[None], returned

    def check_objective(self, count: int) -> None:
        if not self.combination and (count != 1 or isinstance(self.maximize, tuple)):
            raise SeveralObjectivesError(
                f"objective returned {count} values for one point: return a single number (for example, a sum), "
                "or use jcopt.pareto for several objectives and Problem.from_residuals for a fit"
            )
        if self.combination == OBJECTIVES and not 2 <= count <= MAX_OBJECTIVES:
            hint = ": use jcopt.minimize for one" * (count == 1)
            raise ValueError(f"pareto takes 2 to {MAX_OBJECTIVES} objectives, but the objective returned {count}{hint}")
        if not 1 <= count <= MAX_RESIDUALS:
            raise ValueError(f"a fit takes 1 to {MAX_RESIDUALS:,} residuals, but there are {count:,}")

    def traced(self, x: Array, args: tuple[PyTree, ...], whole: bool, **noise: object) -> Outputs:
        """The functions at one point. Named integers have an integer type if `whole`."""
        named = self.layout and self.layout.by_name(x, whole)
        reader = Reader(self.sorts_keys)

        def point() -> PyTree:
            """Each function gets containers of its own, which it may change."""
            return x.copy() if self.layout is None else self.layout.nested(dict(named or {}))

        keyed = [each for each in (self.objective, *self.ineq, *self.eq) if noise and _asks_for_key(each, args)]

        def call(function: Callable[..., PyTree], is_objective: bool) -> PyTree:
            """An objective may take its key in any way, and must take it if no constraint does."""
            is_keyed = any(function is each for each in keyed)
            is_keyed |= is_objective and (not keyed or _key_parameter(function, args) is not None)
            return function(point(), *args, **(noise if is_keyed else {}))

        def values(name: str, functions: Sequence[Callable[..., PyTree]], titles: Sequence[str]) -> Array:
            outputs = [call(function, name == "objective") for function in functions]
            return reader.flatten(jnp, name, dict(zip(titles, outputs, strict=True)) if titles else outputs, x)

        returned = values("objective", [self.objective], ())
        self.check_objective(len(returned))
        g, h = values("ineq", self.ineq, self.ineq_titles), values("eq", self.eq, self.eq_titles)
        check_count(g.size + h.size)
        f, components = self.combine(jnp, returned)
        objectives = reader.groups_at("objective", len(returned) if self.combination == OBJECTIVES else 0)
        names = Names.of(reader.groups_at("ineq", g.size), reader.groups_at("eq", h.size), objective_labels(objectives))
        return Outputs(f=f, ineq=g, eq=h, components=components, names=names)


def _key_parameter(function: Callable[..., PyTree], args: tuple[PyTree, ...]) -> inspect.Parameter | None:
    """The parameter that `key=` would fill, if there is one that `args` leave free."""
    try:
        signature = inspect.signature(function)
        signature.bind(None, *args, key=None)
    except (TypeError, ValueError):
        return None
    return signature.parameters.get("key") or list(signature.parameters.values())[-1]


def _asks_for_key(function: Callable[..., PyTree], args: tuple[PyTree, ...]) -> bool:
    """Not if it only passes keywords on, or has a value of its own for that one."""
    parameter = _key_parameter(function, args)
    if parameter is None or parameter.name != "key":
        return False
    return parameter.default is None or parameter.default is parameter.empty


def read_constraints(name: str, given: object) -> tuple[tuple[Callable[..., PyTree], ...], tuple[str, ...]]:
    """The functions, and their keys if they came as a dict."""
    titles = tuple(given) if isinstance(given, Mapping) else ()
    given = list(given.values()) if isinstance(given, Mapping) else given
    functions = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for place, function in enumerate(functions):
        if titles and not callable(function):
            raise TypeError(f"{name}[{titles[place]!r}] must be a function, not {function!r:.80}")
        if not callable(function):
            raise TypeError(f"{name} must be a function, or a list or a dict of functions, not {function!r:.80}")
    if wrong := [title for title in titles if not isinstance(title, str)]:
        raise TypeError(f"the keys of {name} are the constraints' names, so they must be strings, not {wrong[0]!r:.60}")
    return functions, titles


def check_count(count: int) -> None:
    if count > MAX_CONSTRAINTS:
        raise ValueError(f"ineq and eq return {count:,} constraints, past the limit of {MAX_CONSTRAINTS:,}")
