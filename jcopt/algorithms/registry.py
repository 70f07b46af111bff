"""The searches, by name."""

from typing import Any

from jcopt.algorithms.bees.abc import ABC
from jcopt.algorithms.bees.meabc import MeABC
from jcopt.algorithms.cma.solver import CMAES
from jcopt.algorithms.de import DE
from jcopt.algorithms.hybrid import Hybrid
from jcopt.algorithms.icde import ICDE
from jcopt.algorithms.lshade import LSHADE
from jcopt.algorithms.mcea.solver import MCEA
from jcopt.algorithms.weeds.iwo import IWO
from jcopt.algorithms.weeds.iwo_de_ring import IWODERing
from jcopt.core.algorithm import Algorithm
from jcopt.primitives.configuration import match_name

ALGORITHMS: dict[str, type] = {
    "hybrid": Hybrid,
    "cma-es": CMAES,
    "l-shade": LSHADE,
    "mcea": MCEA,
    "iwo-de-ring": IWODERing,
    "icde": ICDE,
    "meabc": MeABC,
    "abc": ABC,
    "de": DE,
    "iwo": IWO,
}


def read_search(search: Any) -> Algorithm:
    if isinstance(search, str):
        search = ALGORITHMS[match_name("algorithm", search, ALGORITHMS)]
    if isinstance(search, type):
        search = search()
    if not (hasattr(search, "init") and hasattr(search, "step")):
        raise TypeError(f"algorithm must be a name or an object with init and step, not {search!r:.60}")
    return search
