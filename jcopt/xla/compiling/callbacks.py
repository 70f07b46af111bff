"""Calls from compiled code to Python that keep float64.

XLA may make such a call on a thread of its own, where `jax.enable_x64` is not in force and JAX rounds what crosses to
float32. So the arrays cross as bytes.
"""

import collections
import functools
import re
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback
from jax.extend import core
from jax.typing import ArrayLike

from jcopt.xla.arrays import PyTree, Shaped, shape_of, total_bytes
from jcopt.xla.catalogue import CALLBACKS, COMPOSITE, KNOWN, OWN
from jcopt.xla.jaxprs import Program, bind, equations, inner_programs, map_programs, replay, type_of, written_out
from jcopt.xla.settings import host_device

CALLS_PYTHON = re.compile(r"custom_call @\w*python\w*callback")  # in a lowered program
EQUINOX_CHECKS = "equinox._errors"
SEQUENTIAL = functools.partial(jax.pure_callback, vmap_method="sequential")
OnHost = Callable[..., Sequence[ArrayLike]]
T = TypeVar("T")
_raised: collections.deque[BaseException] = collections.deque(maxlen=4)  # by callbacks, of late


def call_host(
    function: OnHost, results: Sequence[Shaped], *arrays: ArrayLike, via: Callable[..., list[Array]] = SEQUENTIAL
) -> list[Array]:
    """`function` of NumPy copies of `arrays`. It returns a sequence of arrays with the shapes of `results`."""
    given = tuple(map(jnp.asarray, arrays))
    shapes = [shape_of(array) for array in given]

    def on_host(*packed: Array) -> list[np.ndarray]:
        inputs = [np.array(a).view(s.dtype).reshape(s.shape) for a, s in zip(packed, shapes, strict=True)]
        try:
            outputs = function(*inputs)
        except Exception as error:
            _raised.appendleft(error)
            raise
        typed = [np.array(a, s.dtype).reshape(s.shape) for a, s in zip(outputs, results, strict=True)]
        return [array.reshape(-1).view(np.uint8) for array in typed]

    sizes = [jax.ShapeDtypeStruct((total_bytes(like),), np.uint8) for like in results]
    packed = via(on_host, sizes, *map(_as_bytes, lax.stop_gradient(given)))
    return [_from_bytes(data, like) for data, like in zip(packed, results, strict=True)]


def raise_callbacks_own(error: Exception) -> None:
    """XLA reports a callback's exception as one of its own. If `error` is such a report, this raises the original."""
    for original in list(_raised):
        if f"{type(original).__name__}: {original}".rstrip(": ") in str(error):
            _raised.clear()
            raise original from None


def with_wide_callbacks(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with every call to the host in it, at any depth, made through `call_host`.

    It must not be differentiated, since the rules of the primitives that it replaces are lost.
    """

    def rewritten(*arguments: PyTree) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = replay(_apply, closed, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten


def _apply(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    name, parameters, wide = equation.primitive.name, equation.params, jax.enable_x64.value
    results = list(map(type_of, equation.outvars))
    if name in CALLBACKS:
        via = SEQUENTIAL if name == "pure_callback" else functools.partial(io_callback, ordered=parameters["ordered"])
        call = functools.partial(_in_precision, wide, parameters["callback"], results)
        return call_host(call, results, *operands, via=via)
    if wide and _hides_a_callback(equation):
        alone = jax.jit(lambda *given: bind(equation, given))
        return call_host(functools.partial(_in_precision, wide, alone, results), results, *operands)
    if name == COMPOSITE and _calls_host(inner := written_out(equation)):
        return replay(_apply, inner, *operands)
    return bind(equation, operands, **map_programs(_rewritten, parameters))


def _rewritten(program: Program) -> Program:
    if not _calls_host(program):
        return program
    closed = jax.make_jaxpr(lambda *inputs: replay(_apply, program, *inputs))(*map(type_of, program.invars))
    return closed if isinstance(program, core.ClosedJaxpr) else closed.jaxpr


def _calls_host(program: Program) -> bool:
    return any(e.primitive.name in CALLBACKS or _hides_a_callback(e) for e in equations(program))


def _hides_a_callback(equation: core.JaxprEqn) -> bool:
    """Whether a primitive that is not known, such as `spsolve`, is lowered to one. Its name cannot tell."""
    avals = [variable.aval for variable in equation.invars]
    plain = not equation.effects and all(isinstance(aval, jax.core.ShapedArray) for aval in avals)
    known = equation.primitive.name in KNOWN | CALLBACKS | OWN
    if known or not plain or any(inner_programs(equation)):
        return False
    try:
        return bool(CALLS_PYTHON.search(jax.jit(lambda *given: bind(equation, given)).lower(*avals).as_text()))
    except Exception:  # it may need its surroundings, as a collective does
        return False


def _in_precision(wide: bool, callback: OnHost, results: Sequence[Shaped], *arrays: np.ndarray) -> Sequence[ArrayLike]:
    with jax.enable_x64(wide):
        inputs = jax.device_put(arrays, host_device())
        if getattr(getattr(callback, "callback_func", None), "__module__", None) != EQUINOX_CHECKS:
            return callback(*inputs)
        # Such a check, like diffrax's limit on steps, fails for some inputs. NaN marks just those, as with
        # EQX_ON_ERROR=nan. Its first callback takes only the message's number; a second, for TPUs, waits for a key.
        try:
            if len(inputs) == 1:
                callback(*inputs)
        except RuntimeError as error:
            warnings.warn(f"some points count as failed: {str(error).splitlines()[0]}", RuntimeWarning, stacklevel=1)
        return [np.full(like.shape, np.nan if like.dtype.kind in "fc" else 0) for like in results]


def _as_bytes(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    flat = jnp.ravel(array)
    return (flat.astype(np.uint8) if flat.dtype == bool else lax.bitcast_convert_type(flat, np.uint8)).ravel()


def _from_bytes(data: Array, like: Shaped) -> Array:
    if like.dtype.kind == "c":
        parts = _from_bytes(data, jax.ShapeDtypeStruct((*like.shape, 2), np.finfo(like.dtype).dtype))
        return lax.complex(parts[..., 0], parts[..., 1])
    if like.dtype.itemsize == 1:
        return data.astype(like.dtype).reshape(like.shape)
    return lax.bitcast_convert_type(data.reshape(*like.shape, like.dtype.itemsize), like.dtype)
