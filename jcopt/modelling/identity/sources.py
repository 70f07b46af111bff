"""Digests of the code behind a result, for deciding whether something stored may be used again."""

import ast
import functools
import hashlib
import os
import sys
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from jcopt.modelling.identity.description import describe
from jcopt.modelling.identity.ownership import PACKAGE, is_users_module
from jcopt.version import IMPORTED_AT

NOT_SOLVING = {"cli", "studies", "report", "problems"}  # these make problems and tables, and no run
LIBRARIES = {"jax", "numpy", "optax", "scipy"}


@functools.cache
def source_digest() -> str:
    """Of all of jcopt that takes part in a run. If the files are no longer what was imported, it equals no other."""
    digest = _digest_of_files(_files_under(PACKAGE, NOT_SOLVING))
    return digest if is_as_imported() else uuid.uuid4().hex


def is_as_imported() -> bool:
    """Whether no such file has changed since, as by `git pull` or an upgrade under a running notebook."""
    states = map(os.stat, _files_under(PACKAGE, NOT_SOLVING))
    return all(max(state.st_ctime, state.st_mtime) <= IMPORTED_AT for state in states)


def algorithm_digest(algorithm: object) -> str:
    """Of all the code that a run of `algorithm` may execute: jcopt's, the user's files, and libraries by version."""
    described = describe(algorithm=algorithm)
    files = [function.__code__.co_filename for function in described.functions]
    files += [vars(module).get("__file__") or "" for module in described.modules]
    for kind in type(algorithm).__mro__[:-1]:  # an installed package of the user's is not described
        top = sys.modules.get(kind.__module__.partition(".")[0])
        if top is not None and top.__name__ != "jcopt" and not is_users_module(top):
            files += _files_under(top.__path__[0]) if hasattr(top, "__path__") else [getattr(top, "__file__", "")]
    files, libraries = _follow_imports(files)
    versions = [f"{name} {_version(name)}" for name in sorted(libraries | LIBRARIES)]
    return hashlib.sha256(repr([source_digest(), _digest_of_files(files), versions, sys.version]).encode()).hexdigest()


def _files_under(root: str | Path, skipped: Iterable[str] = ()) -> list[str]:
    files = []
    for folder, inner, names in os.walk(root):
        inner[:] = sorted(set(inner) - {"__pycache__", *skipped})
        files += [os.path.join(folder, name) for name in sorted(names) if name.endswith((".py", ".pyc", ".h"))]
    return files


def _follow_imports(files: list[str]) -> tuple[list[str], set[str]]:
    """The files, with those beside them that they import, even inside a function; and what else they import."""
    found = list(dict.fromkeys(filter(os.path.isfile, files)))
    libraries = set[str]()
    for file in found:
        for name in _imports(file):
            stem = Path(file).parent / name
            beside = [f"{stem}.py"] if Path(f"{stem}.py").is_file() else _files_under(stem)
            found += [each for each in beside if each not in found]
            if not beside:
                libraries.add(name)
    return found, libraries


def _imports(file: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(Path(file).read_bytes())) if file.endswith(".py") else ():
        if isinstance(node, ast.ImportFrom) and node.module:
            yield node.module.partition(".")[0]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            yield from (alias.name.partition(".")[0] for alias in node.names)


@functools.cache
def _version(library: str) -> str | None:
    from importlib import metadata

    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


def _digest_of_files(files: Iterable[str]) -> str:
    digest = hashlib.sha256()
    for name in files:
        with open(name, "rb") as file:
            digest.update(hashlib.sha256(file.read()).digest())
    return digest.hexdigest()
