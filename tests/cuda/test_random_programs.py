"""Seeded programs with nested loops and branches, against XLA. They hold integers, so every bit must agree."""

import functools
import os
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

SHAPES = (), (5,), (5,), (32,), (40,), (40,), (5, 8), (8, 5), (40, 5), (40, 5), (150,)
SEEDS = int(os.environ.get("JCOPT_RANDOM_PROGRAMS", 10))
TEAMS = (2, 0), (8, 40_000), (32, 40_000), (64, 1000), (128, 40_000)  # the width, and the room in shared memory


def fitted(array, shape):
    return array if array.shape == shape else jnp.resize(array, shape)


def operations(rng, pool):
    """Each makes a new array from some of those in the `pool`."""
    a = rng.choice(pool)
    alike, index = [each for each in pool if each.shape == a.shape], fitted(rng.choice(pool), ()) % 9
    b, other = rng.choice(alike), fitted(rng.choice(pool), a.shape)
    anywhere = [
        lambda: a * b + other,
        lambda: jnp.where(a < b, other, a ^ index),
        lambda: jnp.where(index < 4, a, b),
        lambda: lax.div(a, abs(b) % 7 + 1) - b,
        lambda: b + a.max() + other.sum(dtype=a.dtype) + (a > other).any(),
    ]
    if not a.ndim:
        return anywhere
    axis, row = rng.randrange(a.ndim), lax.dynamic_index_in_dim(b, index, 0)
    return [
        *anywhere,
        lambda: a.T,
        lambda: jnp.flip(a, axis) + b,
        lambda: jnp.concatenate([b[2:], a[:2] + 1]),
        lambda: jnp.pad(a[1:], [(0, 1)] + [(0, 0)] * (a.ndim - 1)),
        lambda: a[other.reshape(len(a), -1)[:, 0] % len(a)],
        lambda: lax.dynamic_update_index_in_dim(a, row + 1, index + 1, 0),
        lambda: lax.dynamic_update_slice_in_dim(a, b[:2], index, 0),
        lambda: a.at[other.ravel()[:4] % 50].add(index),
        lambda: a.sum(axis, a.dtype, keepdims=True) - b,
        lambda: a.argmin(axis).astype(a.dtype),
        lambda: jnp.cumsum(a, axis, a.dtype),
        lambda: jnp.argsort(a % 5, axis).astype(a.dtype),
    ]


def block(seed, depth, outer, carried):
    """New values for the `carried` arrays, some of which stay as they are or change places."""
    rng, pool = random.Random(seed), [*outer, *carried, *carried]
    for _ in range(rng.randint(3, 7)):
        if depth and rng.random() < 0.4:
            pool += control(rng, depth - 1, pool)
        else:
            pool += [rng.choice(operations(rng, pool[-8:] if rng.random() < 0.6 else pool))()]
    results = []
    for old in carried:
        newest = [each for each in pool if each.shape == old.shape][-3:]
        results.append(rng.choice([old, rng.choice(newest), newest[-1], old + fitted(pool[-1], old.shape)]))
    return results


def control(rng, depth, pool):
    carried, count = rng.choices(pool, k=4), fitted(rng.choice(pool), ()) % 4
    bodies = [functools.partial(block, rng.random(), depth, rng.sample(pool, 3)) for _ in range(3)]
    kind = rng.choice(["while", "switch", "when", "scan"])
    if kind == "while":
        return lax.while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, bodies[0](c[1])), (0, carried))[1]
    if kind == "scan":
        carried, stack = lax.scan(lambda c, _: (bodies[0](c), c[0]), carried, length=2)
        return [*carried, stack[0] + stack[1]]
    return lax.switch(count, bodies, carried) if kind == "switch" else lax.cond(count > 1, bodies[0], list, carried)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_random_program_gives_what_xla_gives(as_kernel, seed):
    def program(*arrays):
        rng, pool = random.Random(seed), list(arrays)
        for _ in range(3):
            pool += control(rng, 2, pool)
        return pool[len(arrays) :]

    stacks = [
        np.random.default_rng([seed, i]).integers(-50, 50, (4, *shape), np.int32) for i, shape in enumerate(SHAPES)
    ]
    compiled = jax.jit(program)
    wanted = jax.tree.map(lambda *rows: np.stack(rows), *map(compiled, *stacks))
    for width, room in random.Random(seed).sample(TEAMS, 3):
        jax.tree.map(np.testing.assert_array_equal, as_kernel(compiled, *stacks, width=width, room=room), wanted)
