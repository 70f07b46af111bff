"""Checks the files that a call is going to write before it starts, so that no work is lost to a mistyped name."""

import itertools
import os
from collections.abc import Mapping


def check_outputs(outputs: Mapping[str, object], inputs: Mapping[str, object]) -> None:
    """Both are by the name of their option. An input may be a list, and whatever is not a path is passed over."""
    written, read = _paths(outputs), _paths(inputs)
    for name, path in written:
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise FileNotFoundError(f"{name}: the folder of {path} does not exist; create it first")
        if os.path.isdir(path):
            raise IsADirectoryError(f"{name}: {path} is a folder; name a file in it")
    for (name, path), (other, its_path) in [*itertools.combinations(written, 2), *itertools.product(written, read)]:
        if _is_one_file(path, its_path):
            raise ValueError(f"{name} and {other} name one file, {path}, which would be lost: give each its own")


def _paths(options: Mapping[str, object]) -> list[tuple[str, str]]:
    listed = ((name, given if isinstance(given, list | tuple) else [given]) for name, given in options.items())
    return [(name, os.fspath(each)) for name, given in listed for each in given if isinstance(each, str | os.PathLike)]


def _is_one_file(path: str, other: str) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return os.path.samefile(path, other) and os.path.isfile(path)  # a device, such as /dev/null, loses nothing
    return os.path.normcase(os.path.realpath(path)) == os.path.normcase(os.path.realpath(other))
