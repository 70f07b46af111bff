"""jcopt's own algorithms as JSON."""

import dataclasses
from typing import Any

import numpy as np

from jcopt.algorithms.memetic import Memetic
from jcopt.algorithms.registry import ALGORITHMS
from jcopt.local.refinement import Refinement
from jcopt.local.registry import REFINERS

KINDS: dict[str, type] = ALGORITHMS | REFINERS | {"memetic": Memetic, "refinement": Refinement}


def to_settings(algorithm: Any) -> dict[str, Any] | None:
    """None if the algorithm holds code of the user's."""
    name = next((name for name, kind in KINDS.items() if type(algorithm) is kind), None)
    if name is None:
        return None
    options = {}
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        plain = isinstance(value, int | float | str | None) or getattr(value, "shape", None) == ()
        options[field.name] = np.asarray(value).item() if plain else to_settings(value)
        if not plain and options[field.name] is None:
            return None
    return {"kind": name, "options": options}


def from_settings(settings: dict[str, Any]) -> Any:
    options = {name: from_settings(v) if isinstance(v, dict) else v for name, v in settings["options"].items()}
    return KINDS[settings["kind"]](**options)
