"""Branch and bound for a convex quadratic program with elastic rows, in which some variables lie on a grid.

It dives from the open node with the least bound. The dual active-set method carries on from any relaxation that it has
solved, so a step of a dive takes a few pivots from its parent, and a new dive starts from the root.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.local.linear import dot, matvec
from jcopt.local.qp import active_set as qp
from jcopt.primitives import random
from jcopt.xla.arrays import check_shape
from jcopt.xla.barrier import computed_once
from jcopt.xla.batching.flattening import flat_loop
from jcopt.xla.control import put, select, take

OPEN_NODES = 128
MOST_WORK = 50_000_000  # nodes times the entries of the rows
ROOT_ROUNDS = 2  # of pivots, as in `solve_qp`. They are the first visits, so that the pivot is compiled once
ROUNDING_UP = 0.35  # a dive rounds up from this fraction: switching something on decides more than switching it off


class _Tree(NamedTuple):
    root: qp.Work
    work: qp.Work
    limits: Array  # of the present node, in steps: lower, then upper
    open_limits: Array
    open_bounds: Array  # inf for a free slot
    best: Array
    least: Array
    dives: Array
    nodes: Array  # negative while the root is being solved


def solve_on_grid(key: Array, gradient: Array, rows: qp.Rows, grid: Array, dives: Array) -> tuple[Array, Array]:
    """The best y that so many `dives` find, and the multipliers of the relaxation's active unit rows.

    y[i] is a multiple of grid[i] where that is positive. The last n `rows` must be free rows of the identity.
    """
    n = len(grid)
    eps = jnp.finfo(grid.dtype).eps
    unit = jnp.where(grid > 0, grid, 1)
    check_shape(rows.matrix, (len(rows.lower), n))

    def cost(work: qp.Work) -> Array:
        values = matvec(rows.matrix, work.y)
        excess = jnp.maximum(values - rows.upper, rows.lower - values)
        return dot(work.y, gradient + work.y / 2) + jnp.where(work.resting != 0, rows.weights * excess, 0).sum()

    def visit(tree: _Tree) -> _Tree:
        lower, upper = (
            put(old, len(old) - n, end * unit) for old, end in zip((rows.lower, rows.upper), tree.limits, strict=True)
        )
        work = qp.settled(rows._replace(lower=lower, upper=upper), tree.work._replace(iterations=jnp.int32(0)), 1)
        at_root = tree.nodes < 0
        value, steps = computed_once((cost(work), work.y / unit))
        distance = jnp.where((grid > 0) & ~work.active[-n:], jnp.abs(steps - jnp.round(steps)), 0)
        promising = ~at_root & work.solved & (value < tree.least)
        whole = distance.max() <= eps**0.33
        best, least = select(promising & whole, (work.y, value), (tree.best, tree.least))
        root, best = select(at_root, (work, work.y), (tree.root, best))
        tree = tree._replace(root=root, work=work, best=best, least=least, nodes=tree.nodes + 1)
        scores = distance * (0.5 + random.uniform(random.fold_in(key, tree.nodes), (n,)))
        return lax.cond(promising & ~whole, lambda t: _branch(t, steps, scores, value), _next_dive, tree)

    free = jnp.stack([rows.lower[-n:], rows.upper[-n:]])
    nothing = jnp.full((), jnp.inf, grid.dtype)
    start = qp.unconstrained(gradient, len(rows.lower))
    tree = _Tree(
        root=start,
        work=start,
        limits=free,
        open_limits=jnp.zeros((OPEN_NODES, 2, n), grid.dtype),
        open_bounds=jnp.full(OPEN_NODES, nothing),
        best=start.y,
        least=nothing,
        dives=dives,
        nodes=jnp.int32(-ROOT_ROUNDS),
    )
    most_nodes = jnp.minimum((dives + 4) * (n + 4), max(2 * n, MOST_WORK // rows.matrix.size))
    tree = flat_loop(lambda tree: (tree.dives > 0) & (tree.nodes < most_nodes), visit, tree)
    return tree.best, jnp.where(tree.root.active, qp.multipliers(tree.root), 0)


def _branch(tree: _Tree, steps: Array, scores: Array, value: Array) -> _Tree:
    """Goes on into one child, and leaves the other open in place of the worst node."""
    chosen = jnp.arange(len(steps)) == lax.argmax(scores, 0, np.int32)
    down = jnp.stack([tree.limits[0], jnp.where(chosen, jnp.floor(steps), tree.limits[1])])
    up = jnp.stack([jnp.where(chosen, jnp.ceil(steps), tree.limits[0]), tree.limits[1]])
    taken, left = select((chosen & (steps - jnp.floor(steps) > ROUNDING_UP)).any(), (up, down), (down, up))
    open_limits, open_bounds = put(
        (tree.open_limits, tree.open_bounds), lax.argmax(tree.open_bounds, 0, np.int32), (left, value)
    )
    return tree._replace(limits=taken, open_limits=open_limits, open_bounds=open_bounds)


def _next_dive(tree: _Tree) -> _Tree:
    slot = lax.argmin(tree.open_bounds, 0, np.int32)
    limits, bound = take((tree.open_limits, tree.open_bounds), slot)
    dives = jnp.where(bound < tree.least, tree.dives - 1, 0)
    limits, dives = select(tree.nodes <= 0, (tree.limits, tree.dives), (limits, dives))  # no node is open yet
    return tree._replace(
        work=tree.root, limits=limits, open_bounds=put(tree.open_bounds, slot, bound + jnp.inf), dives=dives
    )
