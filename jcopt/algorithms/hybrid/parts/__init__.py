"""The parts of the default solver, one file or folder each. A new one is enlisted below."""

from jcopt.algorithms.hybrid.part import Part
from jcopt.algorithms.hybrid.parts.cells import CellSearch
from jcopt.algorithms.hybrid.parts.cma import CovarianceAdaptation
from jcopt.algorithms.hybrid.parts.coordinates import CoordinateSearch
from jcopt.algorithms.hybrid.parts.evolution import Evolution
from jcopt.algorithms.hybrid.parts.hops import Hops
from jcopt.algorithms.hybrid.parts.misqp.steps import MISQPSteps
from jcopt.algorithms.hybrid.parts.models import Models
from jcopt.algorithms.hybrid.parts.multiscale import MultiscaleRestarts
from jcopt.algorithms.hybrid.parts.noise_probe import NoiseProbe
from jcopt.algorithms.hybrid.parts.restarts import Restarts
from jcopt.algorithms.hybrid.parts.sizing.rounds import Sizing
from jcopt.algorithms.hybrid.parts.unconstrained import UnconstrainedRestarts
from jcopt.algorithms.hybrid.parts.vacancy.search import VacancyMoves


def default_parts(
    restarts: float, unconstrained: float, hops: float, evolution: float, models: float, cma: float
) -> tuple[Part, ...]:
    """The first has the first turn, unless another opens. Beyond that, their order only breaks ties."""
    return (
        NoiseProbe(),
        CoordinateSearch(hops),
        Restarts(restarts),
        UnconstrainedRestarts(unconstrained),
        MultiscaleRestarts(restarts),
        Hops(hops),
        Models(models),
        CovarianceAdaptation(cma),
        Evolution(evolution),
        VacancyMoves(hops),
        MISQPSteps(hops),
        CellSearch(hops),
        Sizing(models),
    )
