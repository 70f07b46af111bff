"""A flat loop gives what the nest gives, in fewer rounds."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from lockstep import sequential_work

from jcopt.xla.batching.flattening import flat_loop, resumable_loop
from jcopt.xla.control import when_any, when_masked


def in_python(seed, rounds):
    total = 0
    for number in range(seed, seed + rounds):
        if number % 3 == 0:
            total += 100 * (number % 5)
        for start in (number, number + 1):
            while start > 1:
                start, total = (3 * start + 1 if start % 2 else start // 2), total + 1
        total *= 1 if number % 4 else -1
    return total


def in_jax(loop, passes, seed, rounds):
    def collatz(carry):
        return jnp.where(carry[0] % 2, 3 * carry[0] + 1, carry[0] // 2), carry[1] + 1

    def body(state):
        number, total = state

        def count_down(total):
            return lax.while_loop(lambda c: c[0] > 0, lambda c: (c[0] - 1, c[1] + 100), (number % 5, total))[1]

        def walk(i, total):
            return resumable_loop(lambda c: c[0] > 1, collatz, (number + i, total), passes)[1]

        total = lax.fori_loop(0, 2, walk, when_masked(number % 3 == 0, count_down, total))
        return number + 1, when_any(number % 4 == 0, jnp.negative, total)

    return loop(lambda state: state[0] < seed + rounds, body, (seed, 0))[1]


def test_a_flat_loop_gives_every_seed_its_own_result():
    seeds, rounds = np.random.default_rng(1).integers(0, [[500], [6]], (2, 12))
    expected = list(map(in_python, seeds.tolist(), rounds.tolist()))
    run = jax.jit(lambda seed, rounds: in_jax(flat_loop, 3, seed, rounds))
    assert 0 in rounds and jax.vmap(run)(seeds, rounds).tolist() == expected
    assert run(seeds[1], rounds[1]) == expected[1]
    table = jax.vmap(jax.vmap(run, (0, None)), (None, 0))(seeds, rounds)
    assert np.diag(table).tolist() == expected


def test_seeds_do_not_wait_for_each_other_in_a_resumable_loop():
    def rounds(loop):
        def body(i):  # each seed is slow once, at its own time
            return lambda k: k + 1 + resumable_loop(lambda n: n > 0, lambda n: n - 1, jnp.where(k == i, 40, 1), 1)

        return sequential_work(jax.vmap(lambda i: loop(lambda k: k < 10, body(i), 0 * i)), jnp.arange(10))[1][0]

    assert rounds(lax.while_loop) == 10 + 10 * 40 and 0 < rounds(flat_loop) <= np.ceil((9 + 40) / 4)
