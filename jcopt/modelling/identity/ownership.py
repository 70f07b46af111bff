"""Tells the user's own code from that of jcopt, Python and installed packages."""

import functools
import sys
import sysconfig
import types
from pathlib import Path
from typing import TypeGuard

PACKAGE = Path(__file__).parents[2]
INSTALLED = (PACKAGE, *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")))


@functools.cache
def is_users(file: str) -> bool:
    """Whether code from this file is the user's own. That of a notebook or a prompt is."""
    if file.startswith("<"):
        return not file.startswith("<frozen")
    path = Path(file).resolve()
    installed = any(path.is_relative_to(folder.resolve()) for folder in INSTALLED)
    return not installed and not {"site-packages", "dist-packages"} & set(path.parts)


def is_users_module(module: object) -> TypeGuard[types.ModuleType]:
    if not isinstance(module, types.ModuleType):
        return False
    file = vars(module).get("__file__")
    specification = vars(module).get("__spec__")
    return is_users(file) if file else specification is None or specification.origin is None


def is_users_class(cls: type) -> bool:
    if (module := sys.modules.get(cls.__module__)) is not None and cls.__module__ != "builtins":
        return is_users_module(module)
    return any(isinstance(member, types.FunctionType) for member in vars(cls).values())
