"""The searches, by name."""

from jcopt.algorithms.abc import ABC
from jcopt.algorithms.meabc import MeABC
from jcopt.algorithms.de import DE
from jcopt.algorithms.icde import ICDE
from jcopt.algorithms.iwo import IWO
from jcopt.algorithms.iwo_de_ring import IWODERing

ALGORITHMS: dict[str, type] = {"iwo-de-ring": IWODERing, "icde": ICDE, "meabc": MeABC, "abc": ABC, "de": DE, "iwo": IWO}
