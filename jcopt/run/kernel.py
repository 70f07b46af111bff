"""Compiles a function for one device; on a CPU, into a single kernel.

XLA's CPU runtime launches each operation on its own, which costs more than the arithmetic of a small problem. A call
marked as small is compiled whole instead, loops and branches included, and runs several times faster.
"""

import contextlib
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

# These need the runtime, so a function that holds one is compiled the ordinary way.
NEEDS_RUNTIME = re.compile(
    r"(stablehlo|chlo)\.(sort|scatter|custom_call|fft|top_k|cholesky|triangular_solve|convolution)"
)
KERNEL_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cannot be part of a kernel
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it splits sums in a way that stops them vectorising
    "xla_cpu_prefer_vector_width": 512,
}
QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}  # compiles three times faster, where it exists


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    # XLA aborts on a kernel with a parameter that nothing uses. Handing all of them to an inner call uses them.
    @jax.jit
    def outer(*arguments: Any) -> Any:
        return set_xla_metadata(function(*arguments), inlineable="false")

    def marked(*arguments: Any) -> Any:
        return set_xla_metadata(outer(*arguments), xla_cpu_small_call="true", inlineable="false")

    return marked


def compile_for(device: Any, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """`function`, compiled for arguments like these, which are on `device`."""
    function = jax.jit(function)
    if device.platform != "cpu":
        return function.lower(*arguments).compile()
    # The mark and the options only ask for speed. If XLA refuses them, a real fault shows again in the last attempt.
    lowered = jax.jit(as_one_kernel(function)).lower(*arguments)
    if not NEEDS_RUNTIME.search(lowered.as_text()):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(KERNEL_OPTIONS)
    lowered = function.lower(*arguments)
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return lowered.compile(QUICK_OPTIONS)
    return lowered.compile()


def shape_on(device: Any, leaf: Any, lanes: tuple[int, ...] = ()) -> jax.ShapeDtypeStruct:
    placement = jax.sharding.make_single_device_sharding(device)
    return jax.ShapeDtypeStruct((*lanes, *leaf.shape), jax.dtypes.canonicalize_dtype(leaf.dtype), sharding=placement)
