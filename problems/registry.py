"""Look up benchmark problems by name."""

import difflib
import functools
import numbers
import os
import re

from jcopt import Problem

from . import cec2006, cec2010, cec2017, cec2017_data, cec2020, engineering, meabc

_SUITES = {
    "cec2006": cec2006.BENCHMARKS,
    "engineering": engineering.BENCHMARKS,
    "cec2010": cec2010.BENCHMARKS,
    "meabc": meabc.BENCHMARKS,
    "cec2017": cec2017.BENCHMARKS,
    "cec2020": cec2020.BENCHMARKS,
}
NEEDS_DATA = "cec2017"  # the suite whose constants the user supplies
_BENCHMARKS = {f"{suite}/{name}": entry for suite, entries in _SUITES.items() for name, entry in entries.items()}


def suites() -> list[str]:
    """The suites whose problems `get` builds from a name alone: "cec2017" only if JCOPT_CEC2017_DATA is set."""
    return [suite for suite in _SUITES if suite != NEEDS_DATA or cec2017_data.is_configured()]


def names(suite: str | None = None) -> list[str]:
    """The full names, such as "cec2006/g01", of the problems in any one suite, or in all of `suites()`."""
    if suite is None:
        return [name for listed in suites() for name in names(listed)]
    key = _normalise(suite)
    if key not in _SUITES:
        raise ValueError(f"unknown suite {suite!r}; the suites are {', '.join(_SUITES)}")
    return [f"{key}/{name}" for name in _SUITES[key]]


def get(name: str, dim: int | None = None, *, data: str | os.PathLike[str] | None = None) -> Problem:
    """The benchmark problem of that name; always the same object, so that compiled runs are reused.

    Args:
        name: letter case, zero padding and the suite are optional, so "cec2006/g07", "g07" and "G7" are one problem.
            CEC 2017's names need their suite: "C05" is CEC 2010's.
        dim: 10 (the default) or 30 variables in CEC 2010, and also 50 or 100 in CEC 2017. Other problems have one size.
        data: for CEC 2017, the organisers' inputData folder or their zip. The default is the environment variable
            JCOPT_CEC2017_DATA. Other numbers in the files give another object.
    """
    full_name = resolve(name)
    if data is not None and not needs_data(full_name):
        raise ValueError(f"{full_name} takes no data, which is for names such as '{NEEDS_DATA}/C05'")
    if dim is not None and (isinstance(dim, bool) or not isinstance(dim, numbers.Integral)):
        raise ValueError(f"dim must be an integer or None, got {dim!r}")
    dims = _BENCHMARKS[full_name].dims
    sizes = dims or (len(_build(full_name).lower),)
    if dim is not None and dim not in sizes:
        raise ValueError(f"{full_name} is defined for dim={' or '.join(map(str, sizes))} only, got dim={dim}")
    if needs_data(full_name):
        return _BENCHMARKS[full_name].build(int(dim or dims[0]), data)
    return _build(full_name, int(dim or dims[0])) if dims else _build(full_name)


def tolerance(name: str) -> float | None:
    """The largest f - optimum that the problem's suite counts as a success, or None if it has no such rule."""
    return _BENCHMARKS[resolve(name)].tolerance


def needs_data(full_name: str) -> bool:
    return full_name.startswith(f"{NEEDS_DATA}/")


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
    """Full names by normalised spelling, with and without the suite. CEC 2017's short names would be CEC 2010's."""
    short = {_normalise(full.partition("/")[2]): full for full in _BENCHMARKS if not needs_data(full)}
    return {_normalise(full): full for full in _BENCHMARKS} | short


def resolve(name: str, suite: str = "") -> str:
    """The full name of a problem. A short name is first sought in `suite`."""
    key, spellings = _normalise(name), _spellings()
    if f"{suite}/{key}" in spellings:
        return spellings[f"{suite}/{key}"]
    if key in spellings:
        return spellings[key]
    if key in _SUITES:
        raise ValueError(f"{name!r} is a suite; name one of its problems, such as {names(key)[0]!r}")
    short = key.rpartition("/")[2]
    # A right name under the wrong suite is a better guess than any similar spelling.
    nearest = [guess for guess in (short, f"{NEEDS_DATA}/{short}") if guess in spellings]
    nearest = nearest or difflib.get_close_matches(key, spellings, n=1, cutoff=0.5)
    hint = f"did you mean {spellings[nearest[0]]!r}?" if nearest else f"the suites are {', '.join(_SUITES)}."
    raise ValueError(f"unknown problem {name!r}; {hint} `jcopt list` and problems.names() list every problem")
