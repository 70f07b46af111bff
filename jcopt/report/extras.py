"""Imports the optional dependencies when they are first needed."""

import importlib
from types import ModuleType


def require(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"this report needs {package}: install it, or jcopt with the extra [report]") from error
