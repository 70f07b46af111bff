"""pandas objects among `args`, for a JAX function that hands them to `jax.numpy`."""

from typing import Any

import numpy as np

from jcopt.modelling.input.values import check_aligned, read_array


class LabelledArray(np.ndarray):
    """The values of a Series or a DataFrame. Labels and pandas' own attributes still mean what they mean there."""

    pandas_object: Any = None  # arrays made from this one have none

    def __getitem__(self, label: Any) -> Any:
        return super().__getitem__(label) if self.pandas_object is None else _as_array(self.pandas_object[label])

    def __getattr__(self, name: str) -> object:
        if self.pandas_object is None or name.startswith("_") or name in ("aval", "sharding", "weak_type"):
            raise AttributeError(name)
        return _as_array(getattr(self.pandas_object, name))

    # No signature suits the stubs of both NumPy 2.4 and 2.6.
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:  # type: ignore[override]
        """pandas does its own arithmetic and sums, with its rules for labels and NaN."""
        inputs = tuple(map(_unwrapped, inputs))
        return _as_array(getattr(ufunc, method)(*inputs, **options))


def is_array_like(value: object) -> bool:
    """A Series, a DataFrame, an Index or one of pandas' own arrays."""
    return hasattr(type(value), "to_numpy")


def with_labelled_arrays(leaves: tuple[object, ...]) -> tuple[object, ...]:
    check_aligned("the pandas objects in args", leaves)
    return tuple(map(_as_array, leaves))


def _as_array(value: object) -> object:
    if not is_array_like(value):
        return value
    array = read_array("a table in args", value).view(LabelledArray)
    array.pandas_object = value
    return array


def _unwrapped(value: object) -> object:
    if not isinstance(value, LabelledArray):
        return value
    return np.asarray(value) if value.pandas_object is None else value.pandas_object
