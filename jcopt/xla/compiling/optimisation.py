"""The options with which XLA compiles for a CPU."""

import enum
from typing import Any


class Optimisation(enum.Enum):
    """How hard the compiler works on a kernel. The levels round differently."""

    FULL = enum.auto()
    LIGHT = enum.auto()  # for code that is long but holds little arithmetic: compiled sooner, and as fast
    NONE = enum.auto()  # for code that runs seldom: compiled in under half the time, and several times slower


DISABLED_PASSES = (
    "tree_reduction_rewriter",  # it splits sums in a way that stops them vectorising
    "while-loop-invariant-code-motion",  # it moves work out of branches that are seldom taken
    # These serve the runtime, and inside a kernel they only cost compile time.
    "cpu-parallel-task-assigner",
    "small-while-loop-hoisting",
    "while-loop-trip-count-annotator",
    "post_scatter_expansion_simplification",
)
_FULL: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cannot be part of a kernel
    "xla_disable_hlo_passes": ",".join(DISABLED_PASSES),
    "xla_cpu_prefer_vector_width": 512,
}
_LIGHT = _FULL | {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": ",".join(
        [*DISABLED_PASSES, "fusion-wrapper", "reshape-mover", "while-loop-constant-sinking"]
    ),
}
_NONE = _LIGHT | {
    "xla_backend_optimization_level": 0,
    # Only an optimiser reads these, and they are slow to copy.
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
}
KERNEL_OPTIONS = {Optimisation.FULL: _FULL, Optimisation.LIGHT: _LIGHT, Optimisation.NONE: _NONE}
RUNTIME_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}  # compiles three times faster, where it exists
