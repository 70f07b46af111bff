"""Benchmark suites: CEC 2006, 2010, 2017 and 2020, four engineering designs and the MeABC test set.

>>> from jcopt import problems
>>> problems.get("cec2006/g07").optimum
24.30620906818
"""

from .registry import get, names, suites, tolerance

__all__ = ["get", "names", "suites", "tolerance"]
