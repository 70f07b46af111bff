"""Finds the options of an algorithm that hold several values, and replaces them.

An option is a field of a dataclass, or an argument of another class that it keeps under the same name. It goes by its
path, such as "search.scale". Its annotation tells a grid's values from an array that the algorithm takes as it is.
"""

import copy
import dataclasses
import enum
import functools
import inspect
import re
from collections.abc import Mapping
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

T = TypeVar("T")
UNION_WORDS = {"None", "NoneType", "Optional", "Union", "ForwardRef", "typing"}
SINGLE = {float, int, bool, str, type(None)}


class Kind(enum.Enum):
    FLOAT = enum.auto()
    STATIC = enum.auto()  # it shapes the compiled code
    OTHER = enum.auto()


def has_several(value: object) -> bool:
    return isinstance(value, list | tuple | range) or bool(getattr(value, "ndim", 0))


def refuse_several(owner: object, name: str) -> None:
    if has_several(value := getattr(owner, name)):
        raise ValueError(
            f"{type(owner).__name__}: {name}={value!r:.60} must be one value, since it shapes the compiled code: "
            "call once for each. Only float options can make a grid"
        )


def common_shape(options: Mapping[str, ArrayLike]) -> tuple[int, ...]:
    """That to which the values of a grid broadcast."""
    shapes = {name: np.shape(values) for name, values in options.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"the arrays of a grid are paired row by row, but {listed}: "
            "give them one length, or use numpy.meshgrid for every combination"
        ) from None


def varied_options(owner: object) -> dict[str, ArrayLike]:
    """The float options, at any depth, that hold several values."""
    varied: dict[str, ArrayLike] = {}
    for name, kind in _kinds(type(owner)).items():  # type: ignore[arg-type]
        if type(value := getattr(owner, name, None)) in SINGLE:
            continue
        if kind is Kind.STATIC:
            refuse_several(owner, name)
        elif kind is Kind.FLOAT and has_several(value):
            _refuse_derived(owner, name)
            varied[name] = cast(ArrayLike, value)
        elif _has_options(value):
            varied |= {f"{name}.{path}": values for path, values in varied_options(value).items()}
    return varied


def with_options(owner: T, options: Mapping[str, object]) -> T:
    """A copy with these values, by path. They may be traced, so the class is not asked to check them."""
    for path, value in options.items():
        name, _, rest = path.partition(".")
        replacement = with_options(getattr(owner, name), {rest: value}) if rest else value
        if isinstance(owner, tuple):
            owner = owner._replace(**{name: replacement})  # type: ignore[attr-defined]
        else:
            owner = copy.copy(owner)
            object.__setattr__(owner, name, replacement)
    return owner


def option_kinds(owner: object) -> dict[str, Kind]:
    """Of every option, at any depth, by its path."""
    kinds: dict[str, Kind] = {}
    for name, kind in _kinds(type(owner)).items():  # type: ignore[arg-type]
        if _has_options(value := getattr(owner, name, None)):
            kinds |= {f"{name}.{path}": inner for path, inner in option_kinds(value).items()}
        elif hasattr(owner, name):
            kinds[name] = kind
    return kinds


def rebuilt_with(owner: T, options: Mapping[str, object]) -> T:
    """As `with_options`, but through each class's constructor, which checks the values and works with them."""
    arguments = {name: getattr(owner, name) for name in _kinds(type(owner)) if hasattr(owner, name)}  # type: ignore[arg-type]
    for name, value in arguments.items():
        inner = {path.partition(".")[2]: new for path, new in options.items() if path.startswith(f"{name}.")}
        arguments[name] = rebuilt_with(value, inner) if inner else options.get(name, value)
    return type(owner)(**arguments)


def _has_options(value: object) -> bool:
    is_part = dataclasses.is_dataclass(value) or hasattr(value, "step") or hasattr(value, "improve")
    return is_part and not isinstance(value, type)


def _refuse_derived(owner: object, name: str) -> None:
    """What a constructor has worked out from all the values would reach every row whole."""
    shape, kinds = getattr(getattr(owner, name), "shape", None), _kinds(type(owner))  # type: ignore[arg-type]
    for other, value in getattr(owner, "__dict__", {}).items():
        if shape and other not in kinds and getattr(value, "shape", None) == shape:
            raise ValueError(
                f"{type(owner).__name__}: {other} seems to be worked out from the whole grid of {name}: "
                "make it a property, so that each row has its own"
            )


@functools.lru_cache(maxsize=256)
def _kinds(cls: type) -> dict[str, Kind]:
    if dataclasses.is_dataclass(cls):
        fields = [field for field in dataclasses.fields(cls) if field.init]
        return {field.name: _kind(field.type, bool(field.metadata.get("static"))) for field in fields}
    try:
        parameters = inspect.signature(cls).parameters
    except (TypeError, ValueError):  # a built-in class has none
        return {}
    return {name: _kind(parameter.annotation, False) for name, parameter in parameters.items()}


def _kind(annotation: object, is_static: bool) -> Kind:
    """It reads the annotation as text, which a postponed one is anyway."""
    words = set(re.findall(r"\w+", inspect.formatannotation(annotation))) - UNION_WORDS
    if words - {"int"} == {"float"}:
        return Kind.STATIC if is_static else Kind.FLOAT
    return Kind.STATIC if words and words <= {"int", "bool", "str"} else Kind.OTHER
