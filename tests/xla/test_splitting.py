"""A program in pieces, and a pytree as one vector of words, give what the plain ones give."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

from jcopt.xla.compiling import kernel
from jcopt.xla.jaxprs import equations
from jcopt.xla.rewriting.splitting import Cutter
from jcopt.xla.words import Words

WEIGHTS = np.array([3, 1, 4])


def nested(x, count):
    """Whole numbers, so that every way to compute it must agree exactly."""

    def collatz(n):
        return lax.while_loop(
            lambda s: s[0] > 1, lambda s: (jnp.where(s[0] % 2, 3 * s[0] + 1, s[0] // 2), s[1] + 1), (n, 0)
        )

    def row(total, i):
        total = lax.cond(i % 2, lambda: (total * WEIGHTS + i) % 97, lambda: jax.jit(lambda t: t[::-1] + x - 1)(total))
        return total, total.sum()

    def round_(carry):
        total, sums = lax.scan(row, carry[0], jnp.arange(4), reverse=True)
        return total + jax.vmap(collatz)(x)[1], carry[1] + 1, carry[2] + sums

    total, _, sums = lax.while_loop(lambda carry: carry[1] < count, round_, (x, 0, jnp.zeros(4, int)))
    return {"total": total, "sums": sums, "given": x, "constant": 7}


@pytest.mark.parametrize("longest", [1, 7, 40, 1000])
def test_pieces_are_short_and_compute_the_same(longest):
    lengths = []

    def wrap(piece):
        def measured(*inputs):
            jaxpr = jax.make_jaxpr(piece)(*inputs).jaxpr
            lengths.append(sum(not any(core.jaxprs_in_params(each.params)) for each in equations(jaxpr)))
            return piece(*inputs)

        return measured

    closed = jax.make_jaxpr(nested)(np.ones(3, int), 0)
    cut, plain = jax.jit(lambda *inputs: Cutter(longest, wrap).call(closed, *inputs)), jax.jit(nested)
    for x in np.random.default_rng(0).integers(1, 50, (5, 3)):
        np.testing.assert_equal(jax.device_get(cut(x, 3)), jax.device_get(jax.tree.leaves(plain(x, 3))))
    assert max(lengths) <= longest and (len(lengths) == 1) == (longest == 1000)


def awkward(x, count):
    """Constants, empty arrays, keys, a complex number and a mutable array, any of which may cross a cut."""
    key, empty, table = jax.random.fold_in(jax.random.key(3), count), x[:0], jnp.broadcast_to(2, 3)
    cell = jax.new_ref(x + 1)
    total = lax.fori_loop(0, count, lambda _, t: (t * table + empty.sum()) % 11 + nested(x, 1)["total"], x)
    cell[0] += (x * 1j).imag.sum().astype(int)
    return total + cell[...] + table * WEIGHTS + jax.random.randint(key, 3, 0, 9) + jnp.append(empty, x)


def unused_parameters(program):
    """Of its kernels. XLA may abort the process on one."""
    text = program.as_text()
    kernels = re.findall(r"to_apply=(%[\w.-]+).*xla_cpu_small_call", text)
    assert len(kernels) > 2
    bodies = [re.search(rf"(?ms)^{re.escape(name)} \(.*?^}}", text)[0] for name in kernels]
    return [
        parameter
        for body in bodies
        for parameter in re.findall(r"(%[\w.-]+) = \S+ parameter\(", body)
        if not re.search(rf"{re.escape(parameter)}[,)]", body)
    ]


@pytest.mark.parametrize("longest", [2, 9, 25])
def test_xla_takes_the_pieces_as_kernels_wherever_they_are_cut(longest, monkeypatch, recwarn):
    monkeypatch.setattr(kernel, "_refusals", iter(range(9)))
    arguments = np.array([27, 6, 1]), np.int64(2)
    program = kernel.Lowering(jax.devices()[0], awkward, *arguments, piece_length=longest).compile()
    np.testing.assert_array_equal(program(*arguments), jax.jit(awkward)(*arguments))
    assert not unused_parameters(program) and not recwarn


@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_words_keep_every_bit_both_ways(real):
    tree = {
        "real": np.array([[-0.0, np.inf], [np.nan, 1 / 3]], real),
        "half": np.array([-1.5], np.float16),
        "complex": np.array([1 / 3 - 2j, 5j], np.result_type(real, np.complex64)),
        "narrow complex": np.array(1 + 2j, np.complex64),
        "count": np.array(-(2**31), np.int32),
        "marks": np.array([-1, 0, 2], np.int8),
        "key": np.array([0, 2**32 - 1], np.uint32),
        "flags": np.array([True, False]),
        "empty": np.zeros((0, 3), real),
    }
    words = Words(tree)
    sent, _ = words.on_host(tree)
    received, views = words.on_host()
    unpacked = jax.jit(words.unpack)(sent)
    received[:] = jax.jit(words.pack)(tree)
    for name, leaf in tree.items():
        for copy in (np.asarray(unpacked[name]), views[name]):
            assert (copy.dtype, copy.shape, copy.tobytes()) == (leaf.dtype, leaf.shape, leaf.tobytes())


def test_words_carry_random_keys():
    tree = {"keys": jax.random.split(jax.random.key(5)), "weight": np.float64(0.5)}
    words = Words(tree)
    for vector in (words.on_host(tree)[0], jax.jit(words.pack)(tree)):
        assert (jax.jit(words.unpack)(vector)["keys"] == tree["keys"]).all()
