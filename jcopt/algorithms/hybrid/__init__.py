"""The default solver, with one file for each of its parts."""

from jcopt.algorithms.hybrid.solver import Hybrid

__all__ = ["Hybrid"]
