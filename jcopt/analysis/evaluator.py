"""A problem's functions and their first derivatives, on the host and in float64, with a count of what they cost."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jcopt.analysis.differences import difference_jacobian
from jcopt.core.budget import derivative_cost
from jcopt.modelling.black_box import Host
from jcopt.modelling.formula import Formula
from jcopt.modelling.model import Model
from jcopt.modelling.preparation import black_box_model
from jcopt.problem import Problem, definition_of

WIDE = np.dtype(np.float64)


class Evaluator:
    """Outputs are (f, g, h) with the f that is minimised, and then a fit's residuals. It is made at the point `x`.

    Default tolerances are those of the `precision`. If it is `forgiving`, a black box may raise beside `x`.
    """

    def __init__(self, problem: Problem, x: np.ndarray, precision: str, forgiving: bool) -> None:
        definition = definition_of(problem)
        self.box, tolerances = definition.box(WIDE), definition.tolerances_in(precision)
        self.evaluations = 0
        self.differenced = False  # whether any column of the Jacobian is
        self._host = Host(definition.functions, problem.args, None) if definition.functions.black_box else None
        self._forgiving = forgiving
        if self._host is None:
            self.model = definition.preparer.traced(self.box, problem.args, tolerances)
            self._key = jax.random.key(0, impl="threefry2x32") if self.model.function.noisy else None
            self.outputs = self(x)
        else:
            columns, (parts,) = self._host.columns, self._host.parts(x[None].copy())
            columns.learn(parts)
            self.evaluations += 1
            self.model = black_box_model(columns.outside(), columns, self.box, tolerances)
            self.outputs = np.r_[columns.row(parts), columns.components(parts)]
        self.x = x
        self.free = np.asarray(self.box.continuous)
        self.scales = np.minimum(self.box.upper - self.box.lower, np.maximum(np.abs(x), 1))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        if self._host is None:
            return np.asarray(self.model.evaluate(x, self._key, components=True))
        try:
            (parts,) = self._host.parts(x[None].copy())
        except Exception:
            if not self._forgiving:
                raise
            return np.full_like(self.outputs, np.nan)
        return np.r_[self._host.columns.row(parts), self._host.columns.components(parts)]

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """One row an output. The columns of variables that are held are 0, and what cannot be found is NaN."""
        jacobian = np.full((len(self.outputs), len(self.x)), np.nan)
        if self.model.function.differentiable:
            self.evaluations += derivative_cost(len(self.x), 1)
            jacobian = np.array(_automatic(self.model, self.x, self._key)).T
        jacobian[:, ~self.free] = 0
        (missing,) = np.nonzero(~np.isfinite(jacobian).all(axis=0))
        self.differenced, noisy = bool(missing.size), self.model.function.noisy
        jacobian[:, missing] = difference_jacobian(self, self.x, self.outputs, self.box, missing, noisy)
        return jacobian


@jax.jit
def _automatic(model: Model, x: Array, key: Any) -> Array:
    formula = model.function
    assert isinstance(formula, Formula)
    mode = formula.mode(1 + len(model.floor) + formula.n_components)
    function = functools.partial(model.plain_values, key=key, components=True)
    return formula.differentiating(lambda: formula.jacobian(mode, function, x))
