"""Files of the final f and mean violation of every run on CEC 2020: those of the entrants, and our own."""

import collections
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcopt.storage.files import replacing

PROBLEMS = 57
MOST_BYTES = 2**24  # the competition's eight entrants take 0.2 MB
KEYS = "f", "violation"
FORMAT = f'{{"NAME": {{"f": [...], "violation": [...]}}}}, each of them {PROBLEMS} lists with a number for each run'


class Entrant(NamedTuple):
    """`f` and `violation` have a row for each problem and a column for each run. NaN is a missing value."""

    name: str
    f: np.ndarray
    violation: np.ndarray

    def on(self, rows: Sequence[int]) -> "Entrant":
        return Entrant(self.name, self.f[list(rows)], self.violation[list(rows)])


def read_entrants(path: Path) -> list[Entrant]:
    """Entrants by name, or a single one as `write_runs` leaves it, which is named after its file."""
    if not path.is_file():
        raise ValueError(f"--entrants: there is no file {path}")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is over {MOST_BYTES >> 20} MB, too large for a file of entrants")
    try:
        content = json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
    except KeyError as error:
        raise ValueError(f"{path} has {error} twice: give each entrant, and each of its lists, once") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON: {error}") from None
    if not isinstance(content, dict) or not content:
        raise ValueError(f"{path} names no entrants. It should hold {FORMAT}")
    if isinstance(content.get("f"), list):
        content = {path.stem: content}
    try:
        return [_entrant(name, runs) for name, runs in content.items()]
    except ValueError as error:
        raise ValueError(f"{path}: {error}. It should hold {FORMAT}") from None


def read_rivals(paths: Sequence[Path], ours: Sequence[str]) -> list[Entrant]:
    """An entrant that stood twice would share a place with itself."""
    rivals = [entrant for path in paths for entrant in read_entrants(path)]
    counts = collections.Counter([*ours, *(rival.name for rival in rivals)])
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(f"--entrants: {repeated[0]!r:.40} is entered twice: drop one, or rename it")
    return rivals


def write_runs(entrant: Entrant, path: Path) -> None:
    with replacing(path) as file:
        file.write(json.dumps({key: getattr(entrant, key).tolist() for key in KEYS}).encode())


def _entrant(name: str, runs: object) -> Entrant:
    f, violation = (
        _grid(f'"{key}" of {name!r:.40}', runs.get(key) if isinstance(runs, dict) else None) for key in KEYS
    )
    if f.shape != violation.shape:
        raise ValueError(f"{name!r:.40} has {f.shape[1]} runs of f but {violation.shape[1]} of the violation")
    if np.any(violation < 0):
        raise ValueError(f"{name!r:.40} has a negative violation")
    # One of the competition's entrants has no f at all on some problems. Those count as not entered.
    entered = ~np.isnan(f).all(axis=1, keepdims=True)
    if not entered.any():
        raise ValueError(f"{name!r:.40} has no f on any problem")
    if len(gaps := np.argwhere(entered & np.isnan(f) & np.isfinite(violation))):
        raise ValueError(f"{name!r:.40} has a violation but no f in run {gaps[0, 1] + 1} of RC{gaps[0, 0] + 1:02}")
    return Entrant(name, f, violation)


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    for key, count in collections.Counter(key for key, _ in pairs).items():
        if count > 1:
            raise KeyError(key)
    return dict(pairs)


def _grid(what: str, rows: object) -> np.ndarray:
    if not isinstance(rows, list) or len(rows) != PROBLEMS:
        raise ValueError(f"{what} is not a list of {PROBLEMS} problems")
    for number, row in enumerate(rows, start=1):
        if not isinstance(row, list) or not row or not all(type(value) in (float, int, type(None)) for value in row):
            raise ValueError(f"{what} has no list of numbers for RC{number:02}")
        if len(row) != len(rows[0]):
            raise ValueError(f"{what} has {len(row)} runs of RC{number:02} but {len(rows[0])} of RC01")
    try:
        return np.array(rows, float)
    except OverflowError:
        raise ValueError(f"{what} has a number that is too large") from None
