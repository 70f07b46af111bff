"""SciPy's `minimize` and `differential_evolution`, with their signatures and results, solved by jcopt."""

from jcopt.scipy.evolution import differential_evolution
from jcopt.scipy.local import minimize

__all__ = ["differential_evolution", "minimize"]
