"""Local refiners, by name."""

from typing import cast

from jcopt.local.refiner import Refiner
from jcopt.primitives.configuration import match_name
from jcopt.primitives.lazy import LazyTable

REFINERS = LazyTable(
    {
        "sqp": "jcopt.local.sqp.solver:SQP",
        "projected-gradient": "jcopt.local.projected_gradient.solver:ProjectedGradient",
        "interior-point": "jcopt.local.interior.solver:InteriorPoint",
        "trust-region": "jcopt.local.trust_region.solver:TrustRegion",
    }
)


def read_refiner(refiner: object) -> Refiner:
    if isinstance(refiner, str):
        refiner = REFINERS[match_name("refiner", refiner, REFINERS)]
    if isinstance(refiner, type):
        refiner = refiner()
    if not hasattr(refiner, "improve"):
        raise TypeError(f"refiner must be a name or a configuration such as SQP(...), not {refiner!r:.60}")
    return cast(Refiner, refiner)
