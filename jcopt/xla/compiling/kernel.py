"""Compiles a function for one device; on a CPU, into a single kernel.

XLA's CPU runtime launches each operation on its own, which costs more than the arithmetic of a small problem. A call
marked as small is compiled whole instead, loops and branches included, and runs several times faster.
"""

import contextlib
import itertools
import re
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.errors import JaxRuntimeError
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr
from jax.stages import Compiled

from jcopt.xla.arrays import PyTree, Shaped, shape_of
from jcopt.xla.catalogue import CALLBACKS, RUNTIME_OPERATIONS
from jcopt.xla.compiling import executables
from jcopt.xla.compiling.callbacks import CALLS_PYTHON, with_wide_callbacks
from jcopt.xla.compiling.optimisation import KERNEL_OPTIONS, RUNTIME_OPTIONS, Optimisation
from jcopt.xla.jaxprs import operations
from jcopt.xla.rewriting.splitting import Cutter
from jcopt.xla.settings import own_settings

# These need the runtime, so a function that holds one is compiled the ordinary way.
NEEDS_RUNTIME = re.compile(r"hlo\.(sort|scatter|custom_call|fft|top_k|cholesky|triangular_solve|convolution)")
CUSTOM_CALL = re.compile(r"custom_call @([\w.$]+)")
T = TypeVar("T")
_refusals = itertools.count()


def as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """For a `function` whose result depends on some argument."""
    # Only the arguments go through the inner call, since LLVM copies all code once for each call around it.
    return _marked_small(lambda *arguments: function(*_opaque(lambda *given: given)(*arguments)))


def _marked_small(function: Callable[..., T]) -> Callable[..., T]:
    """XLA aborts on a kernel with a parameter that nothing uses, so `function` must hand all to an `_opaque` call."""
    return _opaque(function, xla_cpu_small_call="true")


def _opaque(function: Callable[..., T], **marks: str) -> Callable[..., T]:
    def call(*arguments: PyTree) -> T:
        return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false", **marks)

    return call


def as_several_kernels(function: jax.stages.Wrapped, piece_length: int) -> Callable[..., PyTree]:
    """The runtime then drives the outer loops, at a few microseconds a trip."""
    cutter = Cutter(piece_length, _as_inner_kernel)

    def pieced(*arguments: PyTree) -> PyTree:
        traced = function.trace(*arguments)
        return jax.tree.unflatten(traced.out_tree, cutter.call(traced.jaxpr, *jax.tree.leaves(arguments)))

    return pieced


def _as_inner_kernel(piece: Callable[..., T]) -> Callable[..., T]:
    """XLA copies a constant or empty operand into a call, which would leave that parameter unused.

    So the empty ones are not handed over, and a barrier hides which of the others are constant.
    """

    def call(*operands: jax.Array) -> T:
        def with_empty(*given: jax.Array) -> T:
            rest = iter(given)
            return piece(*(next(rest) if jnp.size(each) else jnp.zeros_like(each) for each in operands))

        hidden = lax.optimization_barrier([each for each in operands if jnp.size(each)])
        return _marked_small(_opaque(with_empty))(*hidden)

    return call


class Lowering:
    """`function`, traced for arguments like these on `device`. The `donated` ones give their memory to the result.

    `without_runtime` may give an equal program that can be a kernel, for one that cannot.
    """

    def __init__(
        self,
        device: jax.Device,
        function: Callable[..., PyTree],
        *arguments: PyTree,
        donated: tuple[int, ...] = (),
        piece_length: int = 0,
        as_kernel: bool = True,
        without_runtime: Callable[[ClosedJaxpr], Callable[..., list[jax.Array]] | None] = lambda _: None,
    ) -> None:
        self._x64 = jax.enable_x64.value
        self._on_cpu = device.platform == "cpu"
        self._arguments = arguments
        self._plain = jax.jit(function, donate_argnums=donated)
        self._is_kernel = self.uses_lapack = False
        self.portable = False  # whether another process could run it
        widened = jax.jit(with_wide_callbacks(self._plain), donate_argnums=donated)
        traced = self._plain.trace(*arguments)
        if (used := operations(traced.jaxpr.jaxpr)) & CALLBACKS:
            self._lowered = widened.lower(*arguments)
            return
        wants_kernel = self._on_cpu and as_kernel
        whole = self._plain
        if wants_kernel and used & RUNTIME_OPERATIONS and (flat := without_runtime(traced.jaxpr)):
            whole = jax.jit(lambda *given: traced.out_tree.unflatten(flat(*jax.tree.leaves(given))))
        kernels = as_several_kernels(whole, piece_length) if piece_length else as_one_kernel(whole)
        marked = jax.jit(kernels, donate_argnums=donated)
        self._lowered = (marked if wants_kernel else self._plain).lower(*arguments)
        text = self._lowered.as_text()
        self._is_kernel = wants_kernel and not NEEDS_RUNTIME.search(text)
        calls = set(CUSTOM_CALL.findall(text))
        self.uses_lapack = any(name.startswith("lapack_") for name in calls)
        self.portable = all(name.startswith("lapack_") for name in calls)
        if CALLS_PYTHON.search(text):  # some primitives are lowered to a callback
            self._lowered = widened.lower(*arguments)
        elif wants_kernel and not self._is_kernel:
            self._lowered = self._plain.lower(*arguments)

    def compile(self, optimisation: Optimisation = Optimisation.FULL) -> Compiled:
        """It may be called in any thread."""
        # The mark and the options only ask for speed. If XLA refuses them, a real fault shows in the last attempt.
        with own_settings(self._x64):
            if not self._is_kernel:
                return _compile_plainly(self._lowered, self._on_cpu)
            try:
                return self._lowered.compile(KERNEL_OPTIONS[optimisation])
            except JaxRuntimeError as refusal:
                compiled = _compile_plainly(self._plain.lower(*self._arguments), self._on_cpu)
                self.portable = False  # so that the next process warns too
                _warn_once(str(refusal).splitlines()[0])
                return compiled

    def to_bytes(self, program: Compiled) -> bytes | None:
        # What JAX's own cache has loaded cannot always be written out whole again.
        if self.portable and not jax.config.values["jax_compilation_cache_dir"]:
            return executables.to_bytes(program, self.uses_lapack)
        return None


def _compile_plainly(lowered: jax.stages.Lowered, on_cpu: bool) -> Compiled:
    if on_cpu:
        with contextlib.suppress(JaxRuntimeError):
            return lowered.compile(RUNTIME_OPTIONS)
    return lowered.compile()


def _warn_once(reason: str) -> None:
    if next(_refusals) == 0:
        warnings.warn(
            f"XLA {jax.__version__} refused to compile the solver as one kernel ({reason:.200}). "
            "The answers are as good, but runs are several times slower",
            RuntimeWarning,
            stacklevel=1,
        )


def shape_on(device: jax.Device, leaf: Shaped, lanes: tuple[int, ...] = ()) -> jax.ShapeDtypeStruct:
    placement = jax.sharding.make_single_device_sharding(device)
    return jax.ShapeDtypeStruct((*lanes, *leaf.shape), shape_of(leaf).dtype, sharding=placement)
