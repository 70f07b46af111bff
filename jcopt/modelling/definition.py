"""A problem as the rest of jcopt reads it. `Problem` is what users hold."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jcopt.modelling.input.box import Box, make_box
from jcopt.modelling.input.functions import Functions
from jcopt.modelling.input.trees import is_tree
from jcopt.modelling.input.values import Pandas, check_aligned, is_pandas
from jcopt.modelling.model import DEFAULT_TOLERANCES, Model, Tolerances
from jcopt.modelling.preparation import Preparer
from jcopt.xla.arrays import Array, PyTree, is_traced


class Definition(NamedTuple):
    preparer: Preparer
    bounds: tuple[Any, Any, np.ndarray]  # lower, upper and steps
    args: tuple[PyTree, ...]
    tolerances: Tolerances  # as they were given, or None. "reliability" is among them only if it was given
    labelled_bounds: Sequence[Pandas]  # those that came as pandas objects

    @property
    def functions(self) -> Functions:
        return self.preparer.functions

    def tolerances_in(self, precision: str) -> Tolerances:
        defaults = DEFAULT_TOLERANCES[precision]
        return {name: defaults[name] if given is None else given for name, given in self.tolerances.items()}

    @property
    def greatest_reliability(self) -> float | None:
        """Of all the inequalities; None if none was asked for, or if it is traced."""
        shares = jax.tree.leaves(self.tolerances.get("reliability"))
        return None if not shares or is_traced(shares) else max(float(np.max(each)) for each in shares)

    def box(self, dtype: np.dtype) -> Box:
        return make_box(*self.bounds, dtype)

    def model(self, dtype: np.dtype, x0: Array | None = None) -> Model:
        given = self.box(dtype), self.args, self.tolerances_in(dtype.name)
        return self.preparer.called_back(*given, x0) if self.functions.black_box else self.preparer.traced(*given)

    def flat(self, name: str, x: Any) -> Any:
        """`x` as a vector, if it holds named variables."""
        layout = self.functions.layout
        if is_pandas(x) and layout and (x.ndim == 2 or x.index.inferred_type == "string"):
            x = layout.by_label(x)
        if layout and layout.is_tree and type(x) in (list, tuple):  # one point, several, or flat vectors
            if layout.fits(x):
                return layout.encode(name, x)
            if len(x) and all(map(layout.fits, x)):
                return [layout.encode(name, point) for point in x]
        elif layout and layout.is_tree and is_tree(x):
            return layout.encode(name, x)
        if not isinstance(x, Mapping):
            check_aligned(f"{name} and the bounds", [x, *self.labelled_bounds])
            return x
        if layout is None:
            raise ValueError(
                f"{name} is a dict, but the problem has no named variables: give a sequence, or bounds like it"
            )
        return layout.encode(name, x)
