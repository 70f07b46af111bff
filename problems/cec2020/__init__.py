"""The 57 real-world problems of CEC 2020 (Kumar, Wu, Ali, Mallipeddi, Suganthan and Das, 2020).

The formulas are those of the organisers' code, slips included, because that is what the entrants ran.
A variable that it rounds has `steps` here, and the column of zeros that it returns for no constraints is left out.
"""

from ..benchmark import Benchmark
from . import chemical, livestock, mechanical, power_electronics, power_systems, synthesis

__all__ = ["BENCHMARKS", "budget"]

_FIELDS = (chemical, synthesis, mechanical, power_systems, power_electronics, livestock)

BENCHMARKS: dict[str, Benchmark] = {
    build.__name__.upper(): Benchmark(build) for field in _FIELDS for build in field.PROBLEMS
}


def budget(n: int) -> int:
    """The evaluations that the competition allows one run on a problem of n variables."""
    for most_variables, evaluations in ((10, 100_000), (30, 200_000), (50, 400_000), (150, 800_000)):
        if n <= most_variables:
            return evaluations
    return 1_000_000
