"""Brings the files of earlier formats into today's form as they are read, so that no reader knows of those formats.

| kind | formats | what the later ones added |
|---|---|---|
| result | 1 to 4 | 2: `variables`, `maximize`. 3: the log, `standard_error`, names. 4: each row's origin |
| front | 1, 2 | 2: the origin of each row of the log, the objectives' names, and estimates under noise |
| checkpoint | 1 to 3 | 2: a black box's evaluations. 3: their runs, tickets and components, and names |
| session | 1 to 3 | 2: noise, names and added points. 3: fits and fronts |

What depends on the call that resumes a checkpoint is in `run/checkpoint/earlier_formats.py`.
"""

from typing import Any, TypeAlias

import numpy as np

Header: TypeAlias = dict[str, Any]  # as JSON holds it
Arrays: TypeAlias = dict[str, np.ndarray]


def upgrade(header: Header, arrays: Arrays) -> None:
    if "log" in header and "log.origins" not in arrays:
        _upgrade_log(header["log"], arrays)
    if "memory" in header:
        _upgrade_evaluations(header["memory"], arrays)
    if header["format"] == "jcopt session":
        _upgrade_session(header, arrays)


def _upgrade_log(header: Header, arrays: Arrays) -> None:
    """Every row was asked for, and objectives have the user's sign."""
    runs = arrays["log.runs"]
    objectives = arrays.setdefault("log.objectives", np.zeros((len(runs), 0)))
    header.update(signs=[1] * objectives.shape[1], unread=[])
    arrays["log.origins"] = np.zeros(len(runs), np.int8)
    arrays["log.sweep_rows"] = runs // len(arrays["log.seeds"])
    arrays["log.tickets"] = np.full(len(runs), -1)


def _upgrade_evaluations(header: Header, arrays: Arrays) -> None:
    unknown = np.full(len(arrays["memory.rows"]), -1)
    _fill(header, {"components": 0, "labels": {}, "names": {}, "first_failure": None, "inherited": []})
    _fill(arrays, {"memory.runs": unknown, "memory.tickets": unknown})
    _fill(arrays, {"memory.places": np.zeros(0, int), "memory.components": np.zeros(0)})


def _upgrade_session(header: Header, arrays: Arrays) -> None:
    _fill(header, {"noisy": False, "additions": [], "tickets": [-1] * len(arrays["asked"])})
    _fill(arrays, {"history_counts": arrays.get("checkpoints")})
    _fill(header, {"combination": "", "size": None})
    _fill(arrays, {"added.x": arrays["memory.x"][:0], "added.values": arrays["memory.values"][:0]})
    _fill(arrays, {"added.objectives": arrays["added.values"][:, :0]})


def _fill(stored: Header, defaults: Header) -> None:
    stored.update(defaults | stored)
