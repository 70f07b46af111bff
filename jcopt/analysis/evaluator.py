"""A problem's functions and their first derivatives, on the host and in float64, with a count of what they cost."""

import functools

import jax
import numpy as np
from jax import Array

from jcopt.core.budget import derivative_cost
from jcopt.local.differences.on_host import Stencil
from jcopt.local.differences.step_search import searched_column
from jcopt.modelling.black_box import Columns, Returned, argument
from jcopt.modelling.model import Model
from jcopt.modelling.preparation import black_box_model
from jcopt.modelling.tracing.formula import Formula
from jcopt.problem import Problem, definition_of
from jcopt.run.workers.evaluators import InTurn
from jcopt.run.workers.failures import Failure

WIDE = np.dtype(np.float64)
MOST_ATTEMPTS = 3


class Evaluator:
    """Outputs are (f, g, h) with the f that is minimised, and then a fit's residuals. It is made at the point `x`.

    Default tolerances are those of the `precision`. A black box is called through `simulator`.
    """

    def __init__(self, problem: Problem, x: np.ndarray, precision: str, simulator: InTurn | None) -> None:
        definition = definition_of(problem)
        self.box, tolerances = definition.box(WIDE), definition.tolerances_in(precision)
        self.evaluations = 0
        self.jacobian_error = 0.0  # relative, of the columns that are differenced
        self._functions, self._simulator = definition.functions, simulator
        if simulator is None:
            self.model = definition.preparer.traced(self.box, problem.args, tolerances)
            self._key = jax.random.key(0, impl="threefry2x32") if self.model.function.noisy else None
            self.outputs = self(x)
        else:
            self._columns = Columns(definition.functions)
            for _ in range(MOST_ATTEMPTS):  # it has succeeded there before, so a failure may be chance
                self.outputs = self(x)
                if np.isfinite(self.outputs).all():
                    break
            self.model = black_box_model(self._columns.form(), self._columns, self.box, tolerances)
        self.x = x
        self.free = np.asarray(self.box.continuous)
        self.scales = np.minimum(self.box.upper - self.box.lower, np.maximum(np.abs(x), 1))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        if self._simulator is None:
            return np.asarray(self.model.evaluate(x, self._key, components=True))
        columns, answers = self._columns, list[Returned | Failure]()
        self._simulator.submit(None, argument(self._functions, x[None].copy()))
        self._simulator.collect(lambda _, returned: answers.append(returned), None)
        answer = answers[0]
        (parts,) = [columns.no_parts()] if isinstance(answer, Failure) else columns.read(x[None], answer)
        if None in columns.shape:
            columns.learn(parts)
        return np.r_[columns.row(parts), columns.components(parts)]

    def draw(self, x: np.ndarray) -> np.ndarray:
        """With fresh noise. Calls share theirs where they can, so that it cancels in differences."""
        if self._simulator is not None or self._key is None:
            return self(x)
        self.evaluations += 1
        return np.asarray(self.model.evaluate(x, jax.random.fold_in(self._key, self.evaluations), components=True))

    @functools.cached_property
    def automatic_jacobian(self) -> np.ndarray:
        """One row an output, for every variable. It is NaN where JAX has none."""
        if not self.model.function.differentiable:
            return np.full((len(self.outputs), len(self.x)), np.nan)
        self.evaluations += derivative_cost(len(self.x), 1)
        return np.array(_automatic(self.model, self.x, self._key)).T

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """One row an output. The columns of variables that are held are 0, and what cannot be found is NaN."""
        jacobian = np.where(self.free, self.automatic_jacobian, 0)
        function, stencil = (
            self.model.function,
            Stencil(np.asarray(self.box.lower), np.asarray(self.box.upper), self.scales),
        )
        judged = np.s_[1:] if function.n_components else np.s_[:]  # at its minimum, a fit's f is all curvature
        for i in np.flatnonzero(~np.isfinite(jacobian).all(axis=0)).tolist():
            jacobian[:, i], error = searched_column(stencil, self, self.x, self.outputs, i, function.noisy, judged)
            self.jacobian_error = max(self.jacobian_error, error)
        return jacobian


@jax.jit
def _automatic(model: Model, x: Array, key: Array | None) -> Array:
    formula = model.function
    assert isinstance(formula, Formula)
    mode = formula.mode(1 + len(model.floor) + formula.n_components)
    function = functools.partial(model.plain_values, key=key, components=True)
    return formula.differentiating(lambda: formula.jacobian(mode, function, x))
