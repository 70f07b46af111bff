"""What a run of `Hybrid` carries from one step to the next."""

from typing import Any, NamedTuple

from jax import Array

from jcopt.algorithms.hybrid.evolution import Evolution
from jcopt.algorithms.hybrid.leaps import Chain
from jcopt.algorithms.hybrid.relocation import Search
from jcopt.algorithms.hybrid.shares import Shares
from jcopt.algorithms.hybrid.starts import Attempt
from jcopt.algorithms.hybrid.walk import Walk
from jcopt.core.budget import Ledger
from jcopt.core.points import Points


class State(NamedTuple):
    shares: Shares
    record: Points  # what the cycle has to beat
    evolution: Evolution
    scouting: Array  # whether evolution or a relocation is still looking for the cycle's start
    alike: Array  # whether the variables have proved to be those of interchangeable objects
    attempt: Attempt
    refining: Array
    local: Any
    chain: Chain | None  # only where there are stepped variables
    walk: Walk | None  # and where there are enough variables for objects
    search: Search | None


Carry = tuple[State, Ledger]
