"""Each rule of the translator against XLA on the CPU, on ordinary values and at the edges."""

import functools
import itertools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from jcopt.cuda import scalars
from jcopt.cuda.nodes import NoKernelError

FLOATS = np.float64, np.float32
INTEGERS = np.int8, np.uint8, np.int16, np.int32, np.uint32, np.int64, np.uint64
WIDTHS = 2, 8, 32, 128
MODES = "clip", "fill"


def edges(dtype):
    """No result of these is subnormal: XLA keeps such numbers on a GPU, and takes them for zero on a CPU."""
    if np.issubdtype(dtype, np.floating):
        sizes = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 0.3, 7.7, 200, 1e-12, 2**31, 2**63, 1e20, np.inf, np.nan], dtype)
        return np.concatenate([sizes, -sizes])
    if dtype is bool:
        return np.array([False, True])
    limits = np.iinfo(dtype)
    small = np.array([0, 1, 2, 3, 7, 8, 31, 32, 33, 63, 64, 65, 100, -1, -2, -7]).astype(dtype)
    return np.concatenate([small, np.array([limits.min, limits.min + 1, limits.max - 1, limits.max], dtype)])


def pairs(dtype):
    return [grid.reshape(1, -1) for grid in np.meshgrid(edges(dtype), edges(dtype))]


def draws(seed, *shape, among=None):
    """Two runs, since the emulator takes their threads in opposite orders."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(2, *shape)) if among is None else rng.choice(among, (2, *shape))


def by_xla(function, *stacks):
    compiled = jax.jit(function)
    rows = [compiled(*row) for row in zip(*stacks, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def assert_same(got, wanted, roundings=0):
    """To the bit, but for a NaN's sign; or within so many `roundings`."""
    for (path, a), b in zip(jax.tree.leaves_with_path(got), jax.tree.leaves(wanted), strict=True):
        name = jax.tree_util.keystr(path)
        assert (a.dtype, a.shape) == (b.dtype, b.shape), name
        if roundings and a.dtype.kind == "f":
            error = roundings * np.finfo(a.dtype).eps
            np.testing.assert_allclose(a, b, rtol=error, atol=error, err_msg=name)
        else:
            np.testing.assert_array_equal(a, b, err_msg=name)
            np.testing.assert_array_equal(np.signbit(a)[a == 0], np.signbit(b)[a == 0], err_msg=name)


@pytest.fixture
def check(as_kernel):
    def compare(function, *stacks, widths=WIDTHS, roundings=0):
        wanted = by_xla(function, *stacks)
        first, *others = (as_kernel(function, *stacks, width=width) for width in widths)
        assert_same(first, wanted, roundings)
        for got in others:
            assert_same(got, first)  # the width has no effect on rounding

    return compare


def named(names, *operands, module=lax):
    return {name: getattr(module, name)(*operands) for name in names.split()}


def conversions(a):
    return {np.dtype(other).name: a.astype(other) for other in (*FLOATS, *INTEGERS, bool)}


def test_exact_operations_on_floats(check):
    def operations(a, b):
        return [
            named("add sub mul div rem max min lt le gt ge eq ne", a, b),
            named("neg abs sign floor ceil sqrt square is_finite", a),
            [lax.round(a, method) for method in lax.RoundingMethod],
            [a**0, a**3, a**-2, lax.clamp(b, a, b + 1), jnp.signbit(a), jnp.nextafter(jnp.where(a == 0, 1, a), b)],
            conversions(a),
        ]

    check(lambda a, b, c, d: [operations(a, b), operations(c, d)], *pairs(np.float64), *pairs(np.float32), widths=[32])


def test_operations_on_integers_and_flags(check):
    def operations(a, b):
        both = [named("and_ or_ xor lt ge eq", a, b, module=operator), named("max min", a, b), ~a]
        if a.dtype == bool:
            return [both, a + b, a * b, conversions(a)]
        return [
            both,
            named("add sub mul div rem shift_left shift_right_logical shift_right_arithmetic", a, b),
            named("neg sign square population_count clz", a),
            [abs(a), a**5, a // b, a % b, lax.select_n(jnp.clip(a, 0, 2).astype(np.int32), a, b, a + b)],
            conversions(a),
        ]

    stacks = [stack for dtype in (*INTEGERS, bool) for stack in pairs(dtype)]
    check(lambda *given: list(map(operations, given[::2], given[1::2])), *stacks, widths=[32])


def test_library_functions(check):
    def functions(a, b):
        names = "exp exp2 expm1 log log1p rsqrt cbrt logistic sin cos tan asin acos atan sinh cosh tanh asinh atanh"
        return [
            named(names + " erf erfc lgamma", a),
            named("pow atan2", a, b),
            [lax.acosh(jnp.where(a < 0, 0, a)), lax.pow(a, jnp.int32(3)), jnp.log2(a), jnp.sinc(jnp.clip(a, -9, 9))],
        ]

    check(
        lambda a, b, c, d: [functions(a, b), functions(c, d)],
        *pairs(np.float64),
        *pairs(np.float32),
        widths=[32],
        roundings=100,
    )


@pytest.mark.parametrize("dtype", FLOATS)
def test_special_functions(check, dtype):
    def functions(a, b, x):
        return [
            named("gammainc gammaincc", a, b, module=special),
            named("digamma i0e i1e", b, module=special),
            [special.digamma(-a - 0.05), special.i1e(-b), special.betainc(a, b, x), special.zeta(a + 1, b + 0.1)],
            [special.polygamma(order, a) for order in (0, 1, 3)],
            [special.erfinv(2 * x - 1), special.ndtri(x), special.log_ndtr(-a), special.gamma(a / 3)],
        ]

    grid = [0.1, 0.5, 1, 2.5, 9, 19.5, 30.25], [0.01, 0.7, 1, 3, 10, 20.5, 35], [0, 0.001, 0.3, 0.5, 0.9, 1]
    check(functions, *np.array(np.meshgrid(*grid), dtype).reshape(3, 1, -1), widths=[32], roundings=2000)


def test_special_functions_outside_their_domains(check):
    def functions(a, b):
        gammas = named("gammainc gammaincc", jnp.where(jnp.isinf(a), 1, a), b, module=special)
        digamma = special.digamma(jnp.where(a == 0, 1, a))  # at 0, JAX's versions differ
        return [gammas, digamma, named("i0e i1e erfinv", a, module=special), special.betainc(abs(b) + 0.5, 2.0, a)]

    values = [-2, -0.5, 0, 1, 2, np.inf, np.nan]
    check(functions, *np.array(np.meshgrid(values, values)).reshape(2, 1, -1), widths=[32], roundings=2000)


def test_moves(check):
    def moves(a, at):
        return [
            [a.transpose(2, 0, 1), a[::-1, :, ::-2], a[1:, ::2, 3], a.reshape(7, -1).T, jnp.tile(a[0], (2, 3))],
            [lax.reshape(a, (105,), (1, 2, 0)), jnp.roll(a, at[0], 2), jnp.stack(jnp.unstack(a, axis=1), 2)],
            [jnp.concatenate([a, a[:, :0], a[:, 1:3] + 1], 1)[:, 4:], jnp.split(a, [1, 5], 2), a[:, :0].sum(1)],
            [lax.pad(a, 9.0, [(1, -1, 0), (-2, 3, 1), (0, 0, 2)]), jnp.pad(a[0], 2, "reflect"), jnp.triu(a)],
            lax.dynamic_slice(a, at, (2, 5, 3), allow_negative_indices=False),
            lax.dynamic_update_slice(a, -a[:2, :2, :3], at, allow_negative_indices=False),
            [a.view(np.uint8), a.astype(np.float32)[..., :6].view(np.int64), jnp.diagonal(a, 1, 1, 2)],
        ]

    check(moves, draws(0, 3, 5, 7), np.array([[1, 2, 3], [-9, 2**40, 5]]))


@pytest.mark.parametrize("mode", MODES)
def test_gathers(check, mode):
    def gathers(a, rows, columns):
        get = {"mode": mode, "wrap_negative_indices": False}
        window = lax.GatherDimensionNumbers((0, 2), (), (1, 0))
        return [
            [a.at[rows].get(**get), a.at[:, columns].get(mode=mode), a.at[rows, columns].get(**get)],
            [(a > 0).at[rows].get(**get), (9 * a).astype(np.int32).at[columns.astype(np.uint8)].get(**get)],
            jax.vmap(lambda row, index: row.at[index].get(**get))(a, rows.reshape(6, 2)),
            lax.gather(a, jnp.stack([rows, columns], 1), window, (2, 3), mode=mode, fill_value=7),
        ]

    indices = np.array([-(2**40), -7, -1, 0, 1, 2, 3, 5, 6, 9, 2**32 + 1])
    check(gathers, draws(0, 6, 9), draws(1, 12, among=indices), draws(2, 12, among=indices).astype(np.int32))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("length", [6, 300], ids=["searching", "in turn"])
def test_scatters(check, mode, length):
    def scatters(a, rows, values):
        options, window = {"mode": mode, "wrap_negative_indices": False}, lax.ScatterDimensionNumbers((1, 2), (), (0,))
        updates = ["set", "add", "subtract", "multiply", "min", "max"]
        return [
            [getattr(a.at[rows], name)(values, **options) for name in updates],
            [a.at[rows, rows % 3].add(values[:, 0], **options), a.at[rows].apply(lambda x: 2 * x + 1, **options)],
            [a.T.at[1:, rows[0]].set(-0.0, mode=mode), (a > 0).at[rows].max(values > 1, **options)],
            jax.vmap(lambda column, index: column.at[index].set(index / 2, **options), (1, 0), 1)(
                a, rows.reshape(3, 4)
            ),
            lax.scatter_add(a, rows[:4, None], values.reshape(4, 3, 3)[..., :2], window, mode=mode),
            [jnp.bincount(abs(rows) % 7, length=length), jax.grad(lambda a: (a[rows % 5] * values).sum())(a)],
        ]

    numbers, indices = (
        np.array([-2.0, -1, 0.5, 1, 2, 3, np.nan], float),
        [-3, 0, 0, 1, 2, 2, 5, length - 1, length, 999],
    )
    check(
        scatters,
        draws(0, length, 3, among=numbers),
        draws(1, 12, among=indices),
        draws(2, 12, 3, among=numbers),
        widths=[4, 64],
    )


@pytest.mark.parametrize("length", [7, 100, 333])
def test_sorts(check, length):
    def sorts(a, b):
        return [
            [jnp.sort(a), jnp.argsort(a[0], descending=True), jnp.argsort(a, axis=0), jnp.lexsort((a[1], b > 0))],
            [lax.top_k(a, 5), lax.top_k(b, 3), lax.sort((b, a[0].astype(np.float32), a[1]), num_keys=2)],
            [jnp.searchsorted(jnp.sort(a[0]), a[1]), jnp.unique(b, size=9), jnp.median(b)],
        ]

    check(
        sorts,
        draws(0, 2, length, among=edges(np.float64)),
        draws(1, length, among=np.arange(-9, 9)),
        widths=[4, 16, 64],
    )


@pytest.mark.parametrize("shape", [(1, 5), (4, 8), (3, 70), (150, 3)])
def test_reductions_that_round_nothing(check, shape):
    def reductions(a, b):
        arrays = a, jnp.where(jnp.isnan(a), -1, jnp.minimum(a, 1)).astype(np.float32), b, b.astype(np.uint64), b > 90
        return [
            [
                [named("max min argmax argmin", array, axis, module=jnp) for array in arrays],
                [b.sum(axis, np.int32), b.prod(axis), (b > 0).all(axis), jnp.bitwise_xor.reduce(b, axis)],
                jnp.bitwise_and.reduce(b | 5, axis),
            ]
            for axis in (None, 0, 1)
        ] + [
            [lax.cummax(a, 1), lax.cummin(a, 0, reverse=True), lax.cumsum(b, 0), lax.cumprod(b | 1, 1, reverse=True)],
            lax.reduce((b, a), (np.int32(0), 0.0), lambda x, y: (x[0] ^ y[0], lax.max(x[1], y[1])), [1]),
        ]

    # Among zeros of both signs, XLA's own choice varies with the shape.
    check(reductions, draws(0, *shape, among=edges(np.float64) + 0.0), draws(1, *shape, among=edges(np.int32)))


def test_sums_and_products(check):
    def sums(a, b):
        picture, stencil = a[:2, :60].reshape(1, 4, 5, 6), b[:12, :2].reshape(2, 2, 2, 3)
        dilations = {"lhs_dilation": (2, 1), "rhs_dilation": (1, 2), "feature_group_count": 2}
        return [
            [a.sum(), a.sum(0), a.sum(1), b.sum(0), (1 + a / 9).prod(1), a.reshape(3, 10, 11).sum((0, 2)), a.var()],
            [a @ b, a[0] @ a[1], jnp.einsum("bij,jbk->ikb", a.reshape(3, 10, 11), b[:33].reshape(11, 3, 4))],
            [a.cumsum(), lax.cumprod(1 + a / 9, 1, reverse=True), lax.cumlogsumexp(a[0, :9]), (a > 0) @ (b > 2)],
            [
                jnp.convolve(a[0], b[0], "same"),
                lax.reduce_window(a, 0.0, lax.add, (2, 5), (1, 3), "SAME", window_dilation=(1, 2)),
                lax.reduce_window(b, -np.inf, lax.max, (4, 1), (2, 1), [(1, 2), (0, 0)], base_dilation=(2, 1)),
                lax.conv_general_dilated(picture, stencil, (1, 2), [(1, 0), (2, 2)], **dilations),
            ],
            [
                jnp.polyval(b[0], a[0]),
                jnp.interp(a[0], jnp.arange(4.0), b[1]),
                jax.nn.softmax(a),
                a.astype("f4") @ b.astype("f4"),
            ],
        ]

    check(sums, draws(0, 3, 110), draws(1, 110, 4), roundings=200)


@pytest.mark.parametrize("size", [1, 4, 7])
def test_factorisations(check, size):
    def factorisations(a, b):
        definite, well_posed = a @ a.mT + jnp.eye(size)[None], a[0] + 4 * jnp.eye(size)
        options = itertools.product([False, True], repeat=4)
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        solve = functools.partial(lax.linalg.triangular_solve, well_posed)
        return [
            [jnp.linalg.cholesky(definite), jnp.linalg.cholesky(-definite[0]), lax.linalg.lu(a), lax.linalg.lu(b)],
            [lax.linalg.lu(b.T), lax.linalg.lu(0 * a[0]), jnp.linalg.solve(well_posed, b), jnp.linalg.slogdet(a)],
            [solve(b if flags[0] else b.T, **dict(zip(names, flags, strict=True))) for flags in options],
            [jnp.linalg.qr(b), jnp.linalg.qr(b.T, "complete"), jnp.linalg.qr(b.T), jnp.linalg.qr(jnp.triu(a))],
            [
                lax.linalg.tridiagonal_solve(b[:, 0].at[0].set(0), b[:, 1], b[:, 2].at[-1].set(0), b),
                linalg.expm(a[0] / 2),
            ],
            jax.jacfwd(lambda a: jnp.linalg.inv(a).trace())(well_posed),
        ]

    check(factorisations, draws(0, 2, size, size), draws(1, size, 5), widths=[4, 32], roundings=5000)


@pytest.mark.parametrize("shape", [(1, 1), (6, 6), (3, 5), (7, 4)])
def test_eigenvalues_and_singular_values(check, shape):
    def spectra(a):
        found = []
        for matrix in (a, jnp.outer(a[:, 0], a[0]), jnp.eye(*shape), 0 * a):
            values, vectors = jnp.linalg.eigh(matrix @ matrix.T - jnp.eye(len(a)))
            left, singular, right = jnp.linalg.svd(matrix)
            rebuilt = left[:, : len(singular)] * singular[None] @ right[: len(singular)]
            found += [values, vectors * values[None] @ vectors.T, singular, rebuilt, left @ left.T, right @ right.T]
        return [found, jnp.linalg.pinv(a), jnp.linalg.norm(1e200 * a, 2) / 1e200, jnp.linalg.eigvalsh(a @ a.T * np.nan)]

    check(spectra, draws(0, *shape), widths=[32], roundings=1000)


def test_random_numbers(check):
    fixed = jax.random.key(5)

    def numbers(data, seed):
        key = jax.random.wrap_key_data(data)
        keys = jax.random.split(jax.random.fold_in(key, seed), (2, 3))
        exact = [
            [jax.random.bits(key, (3, 20), dtype) for dtype in (np.uint8, np.uint16, np.uint32, np.uint64)],
            jax.tree.map(jax.random.key_data, [keys, jax.random.key(seed), jax.random.key(seed.astype(np.int32))]),
            [jax.vmap(jax.random.uniform)(keys[1]), jax.random.randint(data, (9,), -4, 1000), jax.random.bits(fixed)],
            [
                jax.random.permutation(keys[0, 0], 40),
                jax.random.choice(key, 9, (4,), False),
                jax.random.poisson(key, 3.0) if jax.__version_info__ < (0, 12) else [],  # then one opaque operation
            ],
            lax.scan(lambda key, row: (row, jax.random.bits(key)), key, keys[0])[1],
        ]
        return exact, [jax.random.normal(key, (50,), dtype) for dtype in FLOATS]

    check(numbers, draws(0, 2, among=edges(np.uint32)), np.array([7, -(2**40)]), widths=[4, 32], roundings=20)


@pytest.mark.parametrize(("architecture", "width"), [(75, 8), (80, 64), (90, 32)])
def test_nvrtc_takes_every_scalar_rule(as_kernel, architecture, width):
    pytest.importorskip("cuda.bindings")
    library = scalars.LIBRARY.replace("log2", "").split()

    def everything(a, b, key):
        floats = [
            [
                named(" ".join([*library, "logistic erf_inv sign round is_finite"]), x),
                jnp.sort(x),
                x.max(),
                x.min(),
                named("pow atan2 rem nextafter", x, x + 1),
                x ** (-3),
                conversions(x),
                x * np.array([np.inf, 1, np.nan], x.dtype),
            ]
            for x in (a, a.astype(np.float32))
        ]
        integers = [
            [
                named("div rem max shift_left shift_right_logical shift_right_arithmetic", n, n[::-1]),
                n.max(),
                n.sum(None, n.dtype),
                named("clz population_count sign", n),
                (n > 0).all(),
                (n > 0).max(),
                a[n],
            ]
            for n in (b.astype(dtype) for dtype in INTEGERS)
        ]
        return floats, integers, jax.random.bits(key)

    stacks = np.full((1, 3), 0.5), np.array([[1, 2, 0]]), np.zeros((1, 2), np.uint32)
    assert_same(as_kernel(everything, *stacks, width=width, by_nvrtc=architecture), by_xla(everything, *stacks), 100)


def test_loops_and_branches(check):
    def halvings(x):
        return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] / 2, c[1] + 1), (x, 0))

    def shuffle(carry, row):
        a, b, table = carry
        index = jnp.argmax(row)
        table = lax.dynamic_update_index_in_dim(table, table[index] + row, index + 1, 0)
        return (b[::-1], a + row, table), table[2]

    def control(a):
        arms = [lambda a: a.T.reshape(a.shape), lambda a: a, lambda a: a.at[0].set(a[1])]
        return [
            jax.vmap(halvings)(99 * abs(a[0])),
            [lax.scan(shuffle, (a[0], a[1], a), a, reverse=reverse) for reverse in (False, True)],
            lax.fori_loop(0, 5, lambda i, a: lax.switch(i % 4, arms, a), a),
            lax.scan(lambda c, row: (c + 1, row), 0, a[:0]),
            jax.grad(lambda a: lax.scan(jax.checkpoint(lambda c, row: (c * row, c.max())), a[0], a)[1].sum())(a),
        ]

    check(control, draws(0, 6, 40, among=np.arange(-8.0, 9)))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: abs(jnp.fft.fft(x)), "complex128"),
        (lambda x: x.astype(np.float16).astype(float), "float16"),
        (lambda x: jax.pure_callback(np.sin, x, x), "pure_callback"),
        (lambda x: jax.debug.print("{}", x) or x, "debug"),
        (lambda x: x + jax.random.uniform(jax.random.key(0, impl="rbg")), "rbg"),
    ],
)
def test_what_has_no_translation_is_refused_by_name(as_kernel, function, cause):
    with pytest.raises(NoKernelError, match=cause):
        as_kernel(function, draws(0, 4))
