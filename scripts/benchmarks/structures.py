"""Structures to be made light, as NumPy simulations from their sizes to the mass and the constraints."""

import dataclasses
from collections.abc import Callable

import numpy as np

STEEL_MODULUS, STEEL_DENSITY = 2.1e4, 7.85e-3  # in kN, cm and kg


@dataclasses.dataclass(frozen=True)
class Structure:
    """The first `parts` variables may come from the `catalogue`, whose ends are their bounds."""

    analyse: Callable[[np.ndarray], tuple[float, np.ndarray]]
    catalogue: np.ndarray
    parts: int
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray


def _structure(
    analyse: Callable[[np.ndarray], tuple[float, np.ndarray]],
    catalogue: np.ndarray,
    parts: int,
    first: float,
    others: tuple[tuple[float, float, float], ...] = (),
) -> Structure:
    """`others` has the bounds and the start of each further variable."""
    lower, upper, start = np.array([*[(catalogue[0], catalogue[-1], first)] * parts, *others]).T
    return Structure(analyse, catalogue, parts, lower, upper, start)


def _stretches(nodes: np.ndarray, bars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from the nodes' moves to the bars' extensions, and the bars' lengths."""
    ends = np.eye(len(nodes))[bars[:, 1]] - np.eye(len(nodes))[bars[:, 0]]
    spans = ends @ nodes
    lengths = np.linalg.norm(spans, axis=1)
    return (ends[:, :, None] * (spans / lengths[:, None])[:, None]).reshape(len(bars), -1), lengths


def _responses(stretch: np.ndarray, rates: np.ndarray, areas: np.ndarray, forces: np.ndarray) -> tuple[np.ndarray, ...]:
    """The moves and the stresses. `rates` is the modulus over each length."""
    moves = np.linalg.solve(stretch.T @ ((rates * areas)[:, None] * stretch), forces)
    return moves, rates[:, None] * (stretch @ moves)


def cantilever(bays: int = 6) -> Structure:
    """A plane truss with free heights, and limits on stress, buckling and sag under three loads."""
    bars = np.array([(2 * i + a, 2 * i + b) for i in range(bays) for a, b in ((0, 2), (1, 3), (0, 3), (1, 2), (2, 3))])
    forces = np.zeros((4 * bays, 3))
    forces[-3, 0], forces[1::4, 1], forces[-3:-1, 2] = -120, -35, (50, -150)

    def analyse(x: np.ndarray) -> tuple[float, np.ndarray]:
        areas, nodes = x[: len(bars)], np.zeros((2 * bays + 2, 2))
        nodes[:, 0], nodes[1::2, 1] = np.repeat(200.0 * np.arange(bays + 1), 2), [300, *x[len(bars) :]]
        stretch, lengths = _stretches(nodes, bars)
        moves, stress = _responses(stretch[:, 4:], STEEL_MODULUS / lengths, areas, forces)
        critical = (6 * STEEL_MODULUS * areas / lengths**2)[:, None]
        shares = stress / 20, -stress / critical, -stress / 20, -moves[1::2] / 5
        return STEEL_DENSITY * areas @ lengths, np.concatenate([share.ravel() for share in shares]) - 1

    catalogue = np.round(np.geomspace(2, 120, 24), 2)
    return _structure(analyse, catalogue, len(bars), catalogue[19], ((80, 400, 300),) * bays)


def dome(rings: int = 8) -> Structure:
    """A space truss of six-sided rings, whose like bars share an area, under its own load and a wind."""
    angles = np.pi / 3 * np.arange(6)
    radii = 600 * np.cos(np.linspace(0, 1.35, rings + 1))
    heights = 800 * np.sin(np.linspace(0, 1.35, rings + 1))
    nodes = np.array([(r * np.cos(a), r * np.sin(a), z) for r, z in zip(radii, heights, strict=True) for a in angles])
    kinds = (0, 6), (0, 7), (1, 6), (6, 7)  # the ends of a rib, two diagonals and a hoop, on this ring or the next
    places = [(6 * ring, side, ends) for ring in range(rings) for ends in kinds for side in range(6)]
    bars = np.array([[first + end // 6 * 6 + (side + end) % 6 for end in ends] for first, side, ends in places])
    stretch, lengths = _stretches(nodes, bars)
    forces = np.zeros((18 * rings, 2))
    forces[2::3], forces[0::3, 1] = -25, 12

    def analyse(x: np.ndarray) -> tuple[float, np.ndarray]:
        areas = np.repeat(x, 6)
        moves, stress = _responses(stretch[:, 18:], STEEL_MODULUS / lengths, areas, forces)
        shares = np.abs(stress).ravel() / 16, np.abs(moves[-18:]).ravel() / 1.5
        return STEEL_DENSITY * areas @ lengths, np.concatenate(shares) - 1

    return _structure(analyse, np.arange(2.0, 62, 2), 4 * rings, 50)


def girder(spans: int = 18) -> Structure:
    """A beam of rectangles, clamped at one end and propped at the other, with listed widths and free depths."""
    places, length = (np.arange(spans) + 0.5) / spans, 900

    def analyse(x: np.ndarray) -> tuple[float, np.ndarray]:
        widths, depths = x[:spans], x[spans:]
        compliance, arms = 12 / (STEEL_MODULUS * widths * depths**3) * length / spans, length * (1 - places)
        unpropped = 1.5 * arms**2 / 2
        moments = unpropped - arms * (compliance @ (unpropped * arms)) / (compliance @ arms**2)
        sag = compliance @ (moments * np.maximum(0.6 - places, 0) * length)
        shares = 6 * np.abs(moments) / (widths * depths**2) / 16, depths / widths / 12, [abs(sag) / 1.2]
        return STEEL_DENSITY * length / spans * widths @ depths, np.concatenate(shares) - 1

    return _structure(analyse, np.arange(1, 12.5, 0.5), spans, 10, ((10, 100, 90),) * spans)


STRUCTURES = {"cantilever": cantilever, "dome": dome, "girder": girder}
