"""Loads objects from a user's file or module."""

import importlib
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from jcopt.problem import Problem


def load_object(reference: str) -> Any:
    """The object that "my_file.py:name" or "my_package.my_module:name" refers to."""
    source, _, name = reference.rpartition(":")
    is_file = source.endswith(".py")
    is_module = all(part.isidentifier() for part in source.split("."))
    if not (is_file or is_module) or not name.isidentifier():
        raise ValueError(f"{reference!r} must have the form my_file.py:name or my_module:name")
    with jax.enable_x64(True):  # or arrays that the code makes would be rounded to float32
        module = _run_file(source) if is_file else _import(source)
    if not hasattr(module, name):
        raise ValueError(f"{source} defines nothing called {name!r}")
    return getattr(module, name)


def load_problem(reference: str) -> Problem:
    if not isinstance(problem := load_object(reference), Problem):
        raise TypeError(f"{reference} is a {type(problem).__name__}, not a jcopt.Problem")
    return problem


def is_reference(text: str) -> bool:
    """As against the name of one of jcopt's own."""
    return ".py" in text or ":" in text


def _run_file(file: str) -> ModuleType:
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"the file {file} does not exist")
    specification = importlib.util.spec_from_file_location(f"_jcopt_user_{path.stem}", path)
    assert specification and specification.loader
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.append(str(path.resolve().parent))  # for the file's own imports
    try:
        specification.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"running {file} failed with {type(error).__name__}: {error}") from error
    return module


def _import(name: str) -> ModuleType:
    sys.path.append(os.getcwd())  # an installed command does not look there, as `python -m` does
    try:
        return importlib.import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise ValueError(f"the module {name} is neither installed nor in the working folder") from None
        raise ValueError(f"importing {name} failed with {type(error).__name__}: {error}") from error
