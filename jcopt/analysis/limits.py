"""The constraints and bounds of a problem at one point, as one list."""

from typing import NamedTuple

import numpy as np

from jcopt.analysis.evaluator import Evaluator
from jcopt.modelling.input.variables import Layout


class Variables(NamedTuple):
    names: list[str]
    values: np.ndarray  # as the user's functions see them, but for the position of a `Choice`
    logarithmic: np.ndarray

    @staticmethod
    def of(layout: Layout | None, x: np.ndarray) -> "Variables":
        if layout is None:
            return Variables([f"x[{i}]" for i in range(x.shape[-1])], x, np.zeros(x.shape[-1], bool))
        logarithmic = layout.where(lambda field: field["kind"] == "log")
        return Variables(layout.labels(), np.exp(x, where=logarithmic, out=x.copy()), logarithmic)

    @property
    def rates(self) -> np.ndarray:
        """The derivatives of the `values` by x."""
        return np.where(self.logarithmic, self.values, 1)


class Limits(NamedTuple):
    """The inequalities, the equalities, each variable's lower bound, and each one's upper bound."""

    names: list[str]
    slacks: np.ndarray  # how far inside its tolerance each is; inf for the bounds of a variable that is held
    values: np.ndarray  # as constraints of the form value <= 0, or value = 0
    equalities: np.ndarray
    n_constraints: int

    @staticmethod
    def of(evaluator: Evaluator, variables: Variables) -> "Limits":
        model, box, x = evaluator.model, evaluator.box, evaluator.x
        count, labels = len(model.floor), model.function.names.labels
        values = evaluator.outputs[1 : 1 + count]
        rooms = np.where(np.tile(evaluator.free, 2), np.r_[x - box.lower, box.upper - x], np.inf)
        bounds = [f"{name} {side}" for side in ("lower", "upper") for name in variables.names]
        own = labels("ineq") + labels("eq")
        if clashes := sorted(set(own) & set(bounds)):
            raise ValueError(f"the constraint {clashes[0]!r} has the name that explain gives to a bound: rename it")
        return Limits(
            names=own + bounds,
            slacks=np.r_[np.minimum(model.ceiling - values, values - model.floor), rooms],
            values=np.r_[values, -rooms],
            equalities=np.pad(np.isfinite(np.asarray(model.floor)), (0, len(rooms))),
            n_constraints=count,
        )

    def normals(self, evaluator: Evaluator, places: np.ndarray) -> np.ndarray:
        """The gradients of the limits at these `places`, with the variables in units of their scales."""
        n, rows = len(evaluator.x), np.zeros((len(places), len(evaluator.x)))
        (bounds,) = np.nonzero(places >= self.n_constraints)
        sides, variables = np.divmod(places[bounds] - self.n_constraints, n)
        rows[bounds, variables] = 2 * sides - 1
        if len(bounds) < len(places):
            rows[places < self.n_constraints] = evaluator.jacobian[1 + places[places < self.n_constraints]]
        return rows * evaluator.scales

    def distances(self, evaluator: Evaluator) -> np.ndarray:
        """How far x is from each limit, in those units: 0 if it is on or past it."""
        normals = self.normals(evaluator, np.arange(self.n_constraints))
        lengths = np.r_[np.linalg.norm(normals, axis=1), np.tile(evaluator.scales, 2)]
        with np.errstate(all="ignore"):
            return np.where(self.equalities | (self.values >= 0), 0, -self.values / lengths)
