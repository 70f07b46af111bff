"""What the entries of the flat vector stand for, where that is not simply their own value."""

from typing import NamedTuple

import numpy as np

from jcopt.modelling.input.catalogues import sizes_of
from jcopt.modelling.input.variables import Layout
from jcopt.xla.arrays import SharedArray

MOST_ENTRIES = (
    1_000_000  # of the table of sizes; a larger one would be copied for nothing, since no search could use it
)


class Quantities(NamedTuple):
    """Each is None where no variable is of that kind."""

    logarithmic: SharedArray = None  # which entries are logarithms
    sizes: SharedArray = None  # (n, options): of a catalogue's options, by position. The other entries are NaN
    relaxable: SharedArray = None  # which stepped variables the functions accept between their steps

    @staticmethod
    def of(layout: Layout | None, dtype: np.dtype) -> "Quantities":
        if layout is None:
            return Quantities()
        logarithmic = layout.where(lambda field: field["kind"] == "log")
        relaxable = layout.where(lambda field: field.get("relaxable", False))
        catalogues = [(place, field["options"]) for field, place in layout.places() if field["kind"] == "choice"]
        longest = max((len(options) for _, options in catalogues), default=0)
        sizes = None
        if 0 < len(relaxable) * longest <= MOST_ENTRIES:
            sizes = np.full((len(relaxable), longest), np.nan, dtype)
            for place, options in catalogues:
                sizes[place, : len(options)] = sizes_of(options)
        return Quantities(
            logarithmic=logarithmic if logarithmic.any() else None,
            sizes=sizes,
            relaxable=relaxable if relaxable.any() else None,
        )
