"""Local refiners, by name."""

from typing import Any

from jcopt.local.interior.solver import InteriorPoint
from jcopt.local.projected_gradient.solver import ProjectedGradient
from jcopt.local.refiner import Refiner
from jcopt.local.sqp.solver import SQP
from jcopt.local.trust_region.solver import TrustRegion
from jcopt.primitives.configuration import match_name

REFINERS: dict[str, type] = {
    "sqp": SQP,
    "projected-gradient": ProjectedGradient,
    "interior-point": InteriorPoint,
    "trust-region": TrustRegion,
}


def read_refiner(refiner: Any) -> Refiner:
    if isinstance(refiner, str):
        refiner = REFINERS[match_name("refiner", refiner, REFINERS)]
    if isinstance(refiner, type):
        refiner = refiner()
    if not hasattr(refiner, "improve"):
        raise TypeError(f"refiner must be a name or a configuration such as SQP(...), not {refiner!r:.60}")
    return refiner
