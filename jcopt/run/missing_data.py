"""Names the likely cause when no evaluation has given finite values: a missing datum."""

from collections.abc import Iterator

import jax
import numpy as np

from jcopt.modelling.input.values import is_pandas, read_array
from jcopt.problem import definition_of
from jcopt.run.call import Call
from jcopt.xla.arrays import is_key, is_numeric


def missing_data(call: Call) -> str | None:
    for name, leaf in _data(call):
        if is_pandas(leaf) or (is_numeric(leaf) and not is_key(leaf)):
            array = read_array(name, leaf)
            if array.dtype.kind in "fc" and array.ndim and len(places := np.argwhere(np.isnan(array))):
                return (
                    f"{name} has {len(places):,} NaN or masked, the first at {places[0].tolist()}: leave such data out"
                )
    return None


def _data(call: Call) -> Iterator[tuple[str, object]]:
    for path, leaf in jax.tree.leaves_with_path(call.jobs.args(0)):
        yield f"args{jax.tree_util.keystr(path)}", leaf
    if not definition_of(call.problem).functions.black_box:
        for constant in call.jobs.model().written_constants:
            yield f"an array of shape {np.shape(constant)} that the functions read", constant
