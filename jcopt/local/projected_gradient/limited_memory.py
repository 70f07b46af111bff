"""Projected gradient with L-BFGS directions, for many variables and no constraints but bounds."""

from typing import TYPE_CHECKING

from jax import Array

from jcopt.local.linear import positive_or
from jcopt.local.projected_gradient.solver import ProjectedGradient, State
from jcopt.primitives.configuration import configuration

if TYPE_CHECKING:
    import optax


@configuration
class LimitedMemory(ProjectedGradient):
    """A class of its own, since compiled code that holds a user's `optimizer` cannot be kept on disk."""

    tolerance: float = 1e-8

    def _optimizer(self) -> "optax.GradientTransformation":
        import optax

        return optax.chain(optax.scale_by_lbfgs(), optax.scale(-1.0))

    def estimates(self, state: State) -> dict[str, Array]:
        """In the problem's own units: the last gradient, less what bounds take up, and the remembered pairs."""
        memory, units = state.optimizer[0], positive_or(state.scales, 1)
        return {
            "gradient": memory.updates * state.sizes[0] / units,
            "moves": memory.diff_params_memory * units[None],
            "gradient_changes": memory.diff_updates_memory * state.sizes[0] / units[None],
        }
