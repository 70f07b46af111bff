"""The searches, by name."""

from typing import cast

from jcopt.core.algorithm import Algorithm
from jcopt.primitives.configuration import match_name
from jcopt.primitives.lazy import LazyTable

ALGORITHMS = LazyTable(
    {
        "hybrid": "jcopt.algorithms.hybrid:Hybrid",
        "cma-es": "jcopt.algorithms.cma.solver:CMAES",
        "l-shade": "jcopt.algorithms.lshade:LSHADE",
        "mcea": "jcopt.algorithms.mcea.solver:MCEA",
        "iwo-de-ring": "jcopt.algorithms.weeds.iwo_de_ring:IWODERing",
        "icde": "jcopt.algorithms.icde:ICDE",
        "meabc": "jcopt.algorithms.bees.meabc:MeABC",
        "abc": "jcopt.algorithms.bees.abc:ABC",
        "de": "jcopt.algorithms.de:DE",
        "iwo": "jcopt.algorithms.weeds.iwo:IWO",
    }
)


def read_search(search: object) -> Algorithm:
    if isinstance(search, str):
        search = ALGORITHMS[match_name("algorithm", search, ALGORITHMS)]
    if isinstance(search, type):
        search = search()
    if not (hasattr(search, "init") and hasattr(search, "step")):
        raise TypeError(f"algorithm must be a name or an object with init and step, not {search!r:.60}")
    return cast(Algorithm, search)
