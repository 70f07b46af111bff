"""Look up benchmark problems by name."""

import difflib
import functools
import numbers
import re

from jcopt import Problem

from . import cec2006, cec2010, engineering, meabc

_SUITES = {
    "cec2006": cec2006.BENCHMARKS,
    "engineering": engineering.BENCHMARKS,
    "cec2010": cec2010.BENCHMARKS,
    "meabc": meabc.BENCHMARKS,
}
_BENCHMARKS = {f"{suite}/{name}": entry for suite, entries in _SUITES.items() for name, entry in entries.items()}


def suites() -> list[str]:
    """The names of the suites."""
    return list(_SUITES)


def names(suite: str | None = None) -> list[str]:
    """The full names, such as "cec2006/g01", of the problems in one suite or in all."""
    if suite is None:
        return list(_BENCHMARKS)
    key = _normalise(suite)
    if key not in _SUITES:
        raise ValueError(f"unknown suite {suite!r}; the suites are {', '.join(_SUITES)}")
    return [f"{key}/{name}" for name in _SUITES[key]]


def get(name: str, dim: int | None = None) -> Problem:
    """The benchmark problem of that name; always the same object, so that compiled runs are reused.

    Letter case, zero padding and the suite prefix are optional: "cec2006/g07", "g07" and "G7" are one problem.
    `dim` chooses between 10 (the default) and 30 variables in CEC 2010. Other problems have a single size.
    """
    full_name = _resolve(name)
    if dim is not None and (isinstance(dim, bool) or not isinstance(dim, numbers.Integral)):
        raise ValueError(f"dim must be an integer or None, got {dim!r}")
    dims = _BENCHMARKS[full_name].dims
    sizes = dims or (len(_build(full_name).lower),)
    if dim is not None and dim not in sizes:
        raise ValueError(f"{full_name} is defined for dim={' or '.join(map(str, sizes))} only, got dim={dim}")
    return _build(full_name, int(dim or dims[0])) if dims else _build(full_name)


def tolerance(name: str) -> float | None:
    """The largest f - optimum that the problem's suite counts as a success, or None if it has no such rule."""
    return _BENCHMARKS[_resolve(name)].tolerance


@functools.cache
def _build(full_name: str, *dim: int) -> Problem:
    return _BENCHMARKS[full_name].build(*dim)


def _normalise(name: str) -> str:
    """Drop letter case, separators between words, and zero padding."""
    if not isinstance(name, str):
        raise TypeError(f"a problem or suite is named by a string, got {name!r}")
    return re.sub(r"(?<=[a-z])0+(?=\d)", "", re.sub(r"[\s_-]", "", name.lower()))


@functools.cache
def _spellings() -> dict[str, str]:
    """Full names by normalised spelling, with and without the suite. No two suites share a short name."""
    return {_normalise(spelling): full for full in _BENCHMARKS for spelling in (full, full.partition("/")[2])}


def _resolve(name: str) -> str:
    key, spellings = _normalise(name), _spellings()
    if key in spellings:
        return spellings[key]
    if key in _SUITES:
        raise ValueError(f"{name!r} is a suite; name one of its problems, such as {names(key)[0]!r}")
    short = key.rpartition("/")[2]
    # A right name under the wrong suite is a better guess than any similar spelling.
    nearest = [short] if short in spellings else difflib.get_close_matches(key, spellings, n=1, cutoff=0.5)
    hint = f"did you mean {spellings[nearest[0]]!r}?" if nearest else f"the suites are {', '.join(_SUITES)}."
    raise ValueError(f"unknown problem {name!r}; {hint} `jcopt list` and problems.names() list every problem")
