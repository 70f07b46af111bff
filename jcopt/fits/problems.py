"""A fit as a `Problem`, whose one argument is a row of the sweep."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.fits import losses
from jcopt.fits.curve import Curve
from jcopt.modelling.identity.cache_keys import hashable
from jcopt.modelling.input.functions import read_constraints
from jcopt.problem import Constraints, Function, Problem
from jcopt.xla.arrays import PyTree, SharedArray


class Row(NamedTuple):
    y: SharedArray
    weights: SharedArray  # or None
    x: tuple[SharedArray, ...]
    bounds: tuple[SharedArray, ...]
    placing: tuple[SharedArray, ...]  # an offset and a factor, unless the variables are the parameters themselves

    def parameters(self, z: SharedArray) -> SharedArray:
        return self.placing[0] + self.placing[1] * z if self.placing else z


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """All of a fit but its data. Equal recipes share their problems, so that a second call traces nothing."""

    curve: Curve
    loss: str
    scale: float
    ineq: Constraints | None
    eq: Constraints | None

    def __hash__(self) -> int:
        return hash(self.loss)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self.identity == other.identity

    @property
    def identity(self) -> Hashable:
        constraints = (_functions("ineq", self.ineq), _functions("eq", self.eq))
        functions = tuple(tuple(map(hashable, kind)) for kind in constraints)
        return self.curve.identity, self.loss, self.scale, functions

    @property
    def is_constrained(self) -> bool:
        return bool(_functions("ineq", self.ineq) or _functions("eq", self.eq))

    def problem(self, lower: np.ndarray, upper: np.ndarray, linear: bool = False) -> Problem:
        """With `linear`, the residuals are those whose slopes give the errors."""
        return _problem(self, lower.tobytes(), upper.tobytes(), linear and self.loss != "squares")

    def residuals(self, linear: bool, z: Array, row: Row) -> Array:
        present = ~jnp.isnan(row.y)
        expected = jnp.where(present, self.curve(row.parameters(z), row.x, row.bounds), 0)
        y = jnp.where(present, row.y, 0)
        if self.loss == "poisson":
            return losses.pearson_residuals(expected, y) if linear else losses.deviance_residuals(expected, y)
        residuals = expected - y if row.weights is None else (expected - y) * row.weights
        if linear or self.loss not in losses.ROBUST:
            return residuals
        return losses.robust_residuals(self.loss, residuals, self.scale)

    def constraint(self, function: Function, z: Array, row: Row) -> PyTree:
        return function(self.curve.form.tree(row.parameters(z)))


def _functions(name: str, given: Constraints | None) -> Sequence[Function]:
    return read_constraints(name, given)[0]


@functools.lru_cache(maxsize=16)
def _problem(recipe: Recipe, lower: bytes, upper: bytes, linear: bool) -> Problem:
    def of_a_row(name: str, given: Constraints | None) -> list[Function]:
        return [functools.partial(recipe.constraint, function) for function in _functions(name, given)]

    return Problem.from_residuals(
        functools.partial(recipe.residuals, linear),
        np.frombuffer(lower),
        np.frombuffer(upper),
        norm="absolute" if recipe.loss == "absolute" and not linear else "squares",
        ineq=of_a_row("ineq", recipe.ineq),
        eq=of_a_row("eq", recipe.eq),
    )
