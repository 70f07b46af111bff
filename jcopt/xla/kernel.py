"""Compiles a function for one device; on a CPU, into a single kernel.

XLA's CPU runtime launches each operation on its own, which costs more than the arithmetic of a small problem. A call
marked as small is compiled whole instead, loops and branches included, and runs several times faster.
"""

import contextlib
import itertools
import re
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax.errors import JaxRuntimeError
from jax.experimental.xla_metadata import set_xla_metadata
from jax.stages import Compiled

from jcopt.xla.arrays import shape_of
from jcopt.xla.callbacks import CALLS_PYTHON, with_wide_callbacks
from jcopt.xla.settings import own_settings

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
# For code that is long but holds little arithmetic, which these compile sooner and leave as fast.
LESS_OPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": ",".join(
        [*DISABLED_PASSES, "fusion-wrapper", "reshape-mover", "while-loop-constant-sinking"]
    ),
}
RUNTIME_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}  # compiles three times faster, where it exists
_refusals = itertools.count()


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    # XLA aborts on a kernel with a parameter that nothing uses. Handing all of them to an inner call uses them.
    @jax.jit
    def outer(*arguments: Any) -> Any:
        return set_xla_metadata(function(*arguments), inlineable="false")

    def marked(*arguments: Any) -> Any:
        return set_xla_metadata(outer(*arguments), xla_cpu_small_call="true", inlineable="false")

    return marked


def lower_for(
    device: Any, function: Callable[..., Any], *arguments: Any, donated: tuple[int, ...] = ()
) -> Callable[..., Compiled]:
    """Traces `function` for arguments like these, on `device`. What it returns compiles it, in any thread.

    The `donated` arguments give their memory to the result.
    """
    wide, on_cpu = jax.enable_x64.value, device.platform == "cpu"
    function = jax.jit(function, donate_argnums=donated)
    lowered = (jax.jit(as_one_kernel(function), donate_argnums=donated) if on_cpu else function).lower(*arguments)
    text = lowered.as_text()
    is_kernel = on_cpu and not NEEDS_RUNTIME.search(text)
    if CALLS_PYTHON.search(text):
        lowered = jax.jit(with_wide_callbacks(function), donate_argnums=donated).lower(*arguments)
    elif on_cpu and not is_kernel:
        lowered = function.lower(*arguments)

    def compile_it(optimise_less: bool = False) -> Compiled:
        # The mark and the options only ask for speed. If XLA refuses them, a real fault shows in the last attempt.
        with own_settings(wide):
            if not is_kernel:
                return _compile_plainly(lowered, on_cpu)
            try:
                return lowered.compile(KERNEL_OPTIONS | (LESS_OPTIMISED if optimise_less else {}))
            except JaxRuntimeError as refusal:
                compiled = _compile_plainly(function.lower(*arguments), on_cpu)
                _warn_once(str(refusal).splitlines()[0])
                return compiled

    return compile_it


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


def shape_on(device: Any, leaf: Any, lanes: tuple[int, ...] = ()) -> jax.ShapeDtypeStruct:
    placement = jax.sharding.make_single_device_sharding(device)
    return jax.ShapeDtypeStruct((*lanes, *leaf.shape), shape_of(leaf).dtype, sharding=placement)
