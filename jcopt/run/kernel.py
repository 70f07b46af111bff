"""Compiles a function for one device; on a CPU, into a single kernel.

XLA's CPU runtime launches each operation on its own, which costs more than the arithmetic of a small problem. A call
marked as small is compiled whole instead, loops and branches included, and runs several times faster.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

# These need the runtime, so a function that holds one is compiled the ordinary way.
NEEDS_RUNTIME = re.compile(
    r"(stablehlo|chlo)\.(sort|scatter|custom_call|fft|top_k|cholesky|triangular_solve|convolution)"
)
KERNEL_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cannot be part of a kernel
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it splits sums in a way that stops them vectorising
    "xla_cpu_prefer_vector_width": 512,
}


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
    if device.platform == "cpu":
        lowered = jax.jit(as_one_kernel(function)).lower(*arguments)
        if not NEEDS_RUNTIME.search(lowered.as_text()):
            try:
                return lowered.compile(KERNEL_OPTIONS)
            except jax.errors.JaxRuntimeError:
                pass  # the mark is only a request for speed; a real fault shows again below
    return function.lower(*arguments).compile()
