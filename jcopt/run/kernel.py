"""Compiles a function for one device; on a CPU, into a single kernel.

XLA's CPU runtime launches each operation on its own, which costs more than the arithmetic of a small problem. A call
marked as small is compiled whole instead, loops and branches included, and runs several times faster.
"""

import contextlib
import re
import uuid
from collections.abc import Callable
from typing import Any

import jax
from jax.errors import JaxRuntimeError
from jax.experimental.xla_metadata import set_xla_metadata
from jax.stages import Compiled, Lowered

from jcopt.run.jax_internals import BACKEND_OPTIONS, accept_backend_options, unsaved_by_jax

# These need the runtime, so a function that holds one is compiled the ordinary way.
NEEDS_RUNTIME = re.compile(
    r"(stablehlo|chlo)\.(sort|scatter|custom_call|fft|top_k|cholesky|triangular_solve|convolution)"
)
DISABLED_PASSES = (
    "tree_reduction_rewriter",  # it splits sums in a way that stops them vectorising
    "while-loop-invariant-code-motion",  # it moves work out of branches that are seldom taken
    # These serve the runtime, and inside a kernel they only cost compile time.
    "cpu-parallel-task-assigner",
    "small-while-loop-hoisting",
    "while-loop-trip-count-annotator",
)
KERNEL_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cannot be part of a kernel
    "xla_disable_hlo_passes": ",".join(DISABLED_PASSES),
    "xla_cpu_prefer_vector_width": 512,
}
# With these a kernel compiles in half the time, and runs about a quarter slower.
HASTY_OPTIONS: dict[str, Any] = {
    BACKEND_OPTIONS: "xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer",
    "xla_disable_hlo_passes": ",".join(
        [*DISABLED_PASSES, "fusion-wrapper", "reshape-mover", "while-loop-constant-sinking"]
    ),
}
RUNTIME_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}  # compiles three times faster, where it exists


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    # XLA aborts on a kernel with a parameter that nothing uses. Handing all of them to an inner call uses them.
    @jax.jit
    def outer(*arguments: Any) -> Any:
        return set_xla_metadata(function(*arguments), inlineable="false")

    def marked(*arguments: Any) -> Any:
        return set_xla_metadata(outer(*arguments), xla_cpu_small_call="true", inlineable="false")

    return marked


def lower_for(
    device: Any,
    function: Callable[..., Any],
    *arguments: Any,
    hasty: bool = False,
    keep: Callable[[Compiled], None] | None = None,
) -> Callable[[], Compiled]:
    """Traces `function` for arguments like these, on `device`. What it returns compiles it, in any thread.

    A single kernel is handed to `keep`, in place of JAX's cache. Other programs may call libraries that only tracing
    loads, so they stay with JAX.
    """
    function, wide = jax.jit(function), jax.enable_x64.value
    marked = as_one_kernel(function)
    if keep:  # what came out of JAX's cache serialises without its machine code, and a new name is never found there
        marked.__name__ = f"kernel_{uuid.uuid4().hex}"
    kernel = jax.jit(marked).lower(*arguments) if device.platform == "cpu" else None
    if kernel is not None and NEEDS_RUNTIME.search(kernel.as_text()):
        kernel = None
    plain = function.lower(*arguments) if kernel is None else None

    def compile_it() -> Compiled:
        # The mark and the options only ask for speed. If XLA refuses them, a real fault shows in the last attempt.
        with jax.enable_x64(wide):
            if kernel is not None:
                with contextlib.suppress(JaxRuntimeError), unsaved_by_jax() if keep else contextlib.nullcontext():
                    program = _compile_kernel(kernel, hasty)
                    if keep:
                        keep(program)
                    return program
            lowered = plain or function.lower(*arguments)
            if device.platform == "cpu":
                with contextlib.suppress(JaxRuntimeError):
                    return lowered.compile(RUNTIME_OPTIONS)
            return lowered.compile()

    return compile_it


def _compile_kernel(kernel: Lowered, hasty: bool) -> Compiled:
    if hasty:
        accept_backend_options()
        with contextlib.suppress(JaxRuntimeError):
            return kernel.compile(KERNEL_OPTIONS | HASTY_OPTIONS)
    return kernel.compile(KERNEL_OPTIONS)


def shape_on(device: Any, leaf: Any, lanes: tuple[int, ...] = ()) -> jax.ShapeDtypeStruct:
    placement = jax.sharding.make_single_device_sharding(device)
    return jax.ShapeDtypeStruct((*lanes, *leaf.shape), jax.dtypes.canonicalize_dtype(leaf.dtype), sharding=placement)
