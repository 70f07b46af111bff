"""jcopt's own algorithms as JSON."""

import ast
import dataclasses
from typing import TypedDict

import numpy as np

from jcopt.algorithms.registry import ALGORITHMS
from jcopt.core.algorithm import Algorithm
from jcopt.local.registry import REFINERS
from jcopt.primitives.lazy import LazyTable

COMPOSITES = LazyTable(
    {"memetic": "jcopt.algorithms.memetic:Memetic", "refinement": "jcopt.local.refinement:Refinement"}
)
KINDS = ALGORITHMS | REFINERS | COMPOSITES
# Checkpoints of formats 1 and 2 name an algorithm by its `repr`. These are the class names there.
RELEASED_NAMES = {
    "Hybrid": "hybrid",
    "MCEA": "mcea",
    "IWODERing": "iwo-de-ring",
    "ICDE": "icde",
    "MeABC": "meabc",
    "ABC": "abc",
    "DE": "de",
    "IWO": "iwo",
    "SQP": "sqp",
    "ProjectedGradient": "projected-gradient",
    "InteriorPoint": "interior-point",
    "Memetic": "memetic",
    "Refinement": "refinement",
}


class Settings(TypedDict):
    kind: str
    options: dict[str, "Settings | float | str | None"]


def to_settings(algorithm: object) -> Settings | None:
    """None if the algorithm holds code of the user's."""
    name = next((name for name, kind in KINDS.items() if type(algorithm) is kind), None)
    if name is None or not dataclasses.is_dataclass(algorithm):
        return None
    options = {}
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        plain = isinstance(value, int | float | str | None) or getattr(value, "shape", None) == ()
        options[field.name] = np.asarray(value).item() if plain else to_settings(value)
        if not plain and options[field.name] is None:
            return None
    return {"kind": name, "options": options}


def from_settings(settings: Settings) -> Algorithm:
    options = {name: from_settings(v) if isinstance(v, dict) else v for name, v in settings["options"].items()}
    return KINDS[settings["kind"]](**options)


def settings_in_repr(text: str) -> Settings | None:
    """None unless the `repr` is that of jcopt's own algorithms, with plain options."""

    def read(call: ast.expr) -> Settings:
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError(text)
        values = {keyword.arg: keyword.value for keyword in call.keywords if keyword.arg}
        options = {name: read(v) if isinstance(v, ast.Call) else ast.literal_eval(v) for name, v in values.items()}
        return {"kind": RELEASED_NAMES[call.func.id], "options": options}

    try:
        return read(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, KeyError):
        return None
