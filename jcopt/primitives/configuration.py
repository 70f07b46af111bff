"""Frozen configurations whose float fields are traced, so that they can be vmapped and changed without recompiling."""

import dataclasses
import difflib
import numbers
from collections.abc import Iterable
from typing import TypeVar, dataclass_transform

import jax
import numpy as np

from jcopt.primitives.limits import MAX_POPULATION, whole_number
from jcopt.primitives.options import common_shape, has_several, refuse_several, varied_options

T = TypeVar("T")
STATIC_TYPES = (int, int | None, bool, str, "int", "int | None", "bool", "str")


@dataclass_transform(frozen_default=True)
def configuration(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass and a pytree. Fields typed `int`, `bool` or `str` are static.

    So is a field with `metadata={"static": True}`.
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.type in STATIC_TYPES or field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in static]

    def flatten(self: T) -> tuple[list[object], tuple[object, ...]]:
        # An int typed for a float field must not change the compiled signature.
        values = [getattr(self, name) for name in traced]
        return [float(v) if type(v) is int else v for v in values], tuple(getattr(self, name) for name in static)

    def unflatten(static_values: tuple[object, ...], traced_values: Iterable[object]) -> T:
        # JAX rebuilds pytrees around placeholders, which the checks in __post_init__ would refuse.
        self = object.__new__(cls)
        vars(self).update(zip(static + traced, (*static_values, *traced_values), strict=True))
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def check_count(config: object, name: str, low: int, high: int = MAX_POPULATION) -> None:
    refuse_several(config, name)
    count = whole_number(f"{type(config).__name__}: {name}", getattr(config, name), low, high)
    object.__setattr__(config, name, count)


def check_range(config: object, name: str, low: float, high: float) -> None:
    """Of one number, or of each in a grid. A sequence becomes an array, which is one leaf of the pytree."""
    value, owner, wanted = getattr(config, name), type(config).__name__, f"a number from {low:g} to {high:g}"
    if isinstance(value, jax.core.Tracer):
        return
    if not has_several(value):
        if not (isinstance(value, numbers.Real | np.ndarray | jax.Array) and low <= np.asarray(value) <= high):
            raise ValueError(f"{owner}: {name}={value!r} must be {wanted}")
        return
    try:
        values = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(f"{owner}: {name}={value!r:.60} must be {wanted}, or an array of them") from None
    if (outside := values[~((low <= values) & (values <= high))]).size:
        raise ValueError(f"{owner}: each value of {name} must be {wanted}, but one is {outside[0]:g}")
    if isinstance(value, list | tuple | range):
        object.__setattr__(config, name, values)
    common_shape(varied_options(config))


def check_choice(config: object, name: str, choices: Iterable[str]) -> None:
    refuse_several(config, name)
    object.__setattr__(config, name, match_name(f"{type(config).__name__} {name}", getattr(config, name), choices))


def match_name(kind: str, name: object, choices: Iterable[str]) -> str:
    """The choice that `name` spells, in any letter case; an unknown name gets the nearest as a suggestion."""
    choices = list(choices)
    typed = str(name).strip().lower().replace("_", "-")
    if typed in choices:
        return typed
    nearest = difflib.get_close_matches(typed, choices, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}")
