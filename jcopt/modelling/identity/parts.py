"""Takes a Python object apart, one level deep. Checkpoints hold digests of these labels and names: change none."""

import copyreg
import dataclasses
import functools
import inspect
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jcopt.modelling.identity.fingerprint import fingerprint
from jcopt.modelling.identity.ownership import is_users_class
from jcopt.xla.arrays import is_key

NOT_BEHAVIOUR = {"__repr__", "__str__", "__hash__", "__eq__", "__setattr__", "__delattr__", "__annotate_func__"}
MOST_NAMED_PARTS, MOST_ARRAY_BYTES = 64, 2**31


class Parts(NamedTuple):
    label: str
    members: dict[str, object] | Sequence[object] = ()  # those that have no names are read as a whole


def standard_parts(value: object) -> Parts | None:
    """Of an array, a container, code, a method or a class; None for any other object."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _array(value)
    if type(value) is dict or type(value) is types.MappingProxyType:
        return _mapping(value)
    if type(value) is tuple and len(value) <= MOST_NAMED_PARTS:
        return Parts(f"tuple of {len(value)}", {str(i): part for i, part in enumerate(value)})
    if type(value) is tuple or type(value) is list:
        return Parts(type(value).__name__, value)
    if isinstance(value, types.CodeType):
        return Parts("code", [value.co_code, value.co_names, value.co_argcount, *value.co_consts])
    if isinstance(value, types.MethodType):
        return Parts("method", {"function": value.__func__, "self": value.__self__})
    if isinstance(value, functools.partial):
        return Parts("partial", {"function": value.func, "arguments": value.args, **value.keywords})
    if isinstance(value, property):
        return Parts("property", {"function": value.fget})
    if isinstance(value, functools.cached_property):
        return Parts("property", {"function": value.func})
    if isinstance(value, staticmethod | classmethod):
        return Parts("method", {"function": value.__func__})
    return _class(value) if isinstance(value, type) else None


def instance_parts(value: object) -> Parts:
    """An object, by its attributes or else by what `pickle` would keep of it."""
    cls = type(value)
    if isinstance(value, tuple) and hasattr(cls, "_fields"):
        return Parts("named tuple", {"class": cls, **dict(zip(cls._fields, value, strict=True))})
    if dataclasses.is_dataclass(value) or all(is_users_class(base) for base in cls.__mro__[:-1]):
        slots = {name: getattr(value, name, None) for name, _ in inspect.getmembers(cls, inspect.ismemberdescriptor)}
        return Parts("object", {"class": cls, **slots, **getattr(value, "__dict__", {})})
    reduced = copyreg.dispatch_table[cls](value) if cls in copyreg.dispatch_table else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return Parts(reduced)
    maker, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    parts = {"class": cls, "maker": getattr(maker, "__name__", None), "arguments": arguments, "state": state}
    return Parts("object", parts | {"items": list(items or ()), "pairs": list(pairs or ())})


def holds_objects(array: np.ndarray | np.generic) -> bool:
    return array.dtype.hasobject or array.dtype.kind == "T"


def constants_in(code: types.CodeType) -> Iterator[object]:
    """The code itself, and its constants at any depth. Those include the code of the functions that it defines."""
    yield code
    for constant in code.co_consts:
        yield from constants_in(constant) if isinstance(constant, types.CodeType) else [constant]


def _array(array: np.ndarray | np.generic | jax.Array) -> Parts:
    if not is_key(array) and array.nbytes > MOST_ARRAY_BYTES:
        raise OverflowError
    if not isinstance(array, jax.Array) and holds_objects(array):
        return Parts(f"objects {array.shape}", array.ravel().tolist())
    return Parts(fingerprint(array), [array.mask] if isinstance(array, np.ma.MaskedArray) else [])


def _mapping(mapping: Mapping) -> Parts:
    if len(mapping) <= MOST_NAMED_PARTS and all(type(key) is str for key in mapping):
        return Parts("dict", dict(mapping))
    return Parts("large dict", [part for item in mapping.items() for part in item])


def _class(cls: type) -> Parts:
    if not is_users_class(cls):
        return Parts(f"{cls.__module__}.{cls.__qualname__}")
    members = {
        name: member
        for name, member in vars(cls).items()
        if (_is_special_method(name, member) or not name.startswith(("__", "_abc_")))
        and not inspect.isdatadescriptor(member)
    }
    members |= {name: member for name, member in vars(cls).items() if isinstance(member, property)}
    return Parts(cls.__name__, members | {"bases": cls.__bases__})


def _is_special_method(name: str, member: object) -> bool:
    return name == "__call__" or (isinstance(member, types.FunctionType) and name not in NOT_BEHAVIOUR)
