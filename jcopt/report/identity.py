"""Describes an algorithm so fully that a changed one never meets the stored results of the old one.

A `repr` is not enough: it abbreviates arrays, may leave out attributes, and says nothing of the code.
"""

import dataclasses
import functools
import hashlib
import inspect
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jcopt.run.checkpoint import fingerprint

# Code in these folders is known by its name. A user's own is followed into whatever it refers to.
INSTALLED = (Path(__file__).parents[1], *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")))


def describe(value: Any) -> str:
    """The settings of `value`, the source files of its classes, and the user's code and data that those name."""
    return "\n".join(_walk(value, {}))


def _walk(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | range | Path):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield fingerprint("", jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
    elif id(value) in seen:
        yield f"object {list(seen).index(id(value))}"
    else:
        seen[id(value)] = value  # kept alive, so that its id is not reused
        yield "("
        for part in _parts(value):
            yield from _walk(part, seen)
        yield ")"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, set | frozenset):
        return sorted(map(describe, value))
    if type(value) in (tuple, list):
        return list(value)
    if isinstance(value, types.ModuleType):
        return _module_parts(value)
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, value.keywords]
    if callable(value) and inspect.getattr_static(value, "__wrapped__", None) is not None:
        return [value.__wrapped__]  # such as a jitted function
    return [type(value), getattr(value, "__name__", None), *_attributes(value)]


def _attributes(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return list(value)
    if dataclasses.is_dataclass(value):
        return [{field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}]
    if not (hasattr(value, "step") or any(map(is_users, _files(type(value))))):
        return []  # a logger or a lock, whose state says nothing of the search
    slots = [name for name, member in inspect.getmembers(type(value), inspect.ismemberdescriptor)]
    return [getattr(value, "__dict__", None), {name: getattr(value, name, None) for name in slots}]


def _module_parts(module: types.ModuleType) -> list[Any]:
    file = getattr(module, "__file__", None)
    if not file or not is_users(Path(file)):
        return [module.__name__]
    return [_digest(Path(file)), {name: item for name, item in vars(module).items() if not name.startswith("__")}]


def _class_parts(cls: type) -> list[Any]:
    parts: list[Any] = [cls.__qualname__]
    for base in cls.__mro__:
        if any(map(is_users, _files(base))):
            parts.append({name: item for name, item in vars(base).items() if name[:2] != "__" or name == "__call__"})
        parts.extend(map(_digest, _files(base)))
    return parts


def _function_parts(function: types.FunctionType) -> list[Any]:
    file = Path(function.__code__.co_filename)
    if not is_users(file):
        return [function.__qualname__, getattr(function, "__wrapped__", None)]
    named = {name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__}
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    position = function.__code__.co_firstlineno, function.__code__.co_code  # tells one lambda from another
    return [_digest(file), *position, named, enclosed, function.__defaults__, function.__kwdefaults__]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _files(cls: type) -> list[Path]:
    """Where the class's own methods were written."""
    members = [getattr(member, "__func__", member) for member in vars(cls).values()]
    files = {Path(member.__code__.co_filename) for member in members if isinstance(member, types.FunctionType)}
    return sorted(file for file in files if file.is_file())


def is_users(file: Path) -> bool:
    if not file.is_file() or {"site-packages", "dist-packages"} & set(file.parts):
        return False
    return not any(file.resolve().is_relative_to(folder.resolve()) for folder in INSTALLED)


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
