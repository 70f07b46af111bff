"""What kind of problem a task is."""

from jcopt.core.budget import Allowance
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.formula import Formula


class Traits:
    """Facts that are known while tracing, so that an `if` on one leaves the other branch uncompiled.

    Attributes:
        smooth: f and the constraints are known to have no jump, kink or undefined place.
        bounded: every variable is known to have a finite range that is not huge.
        discrete: some variable has a step.
        noisy: the same point may give other values.
        on_host: the functions are a black box.
        workers: how many points can be evaluated at once.
        guarded: f is withheld outside some constraints.
        scarce: the budget may well run out before a first refinement has converged.
    """

    def __init__(self, model: Model, allowance: Allowance) -> None:
        self._function = model.function
        self.smooth = model.smooth
        self.bounded = model.bounded
        self.discrete = model.box.steps is not None
        self.noisy = model.function.noisy
        self.on_host = not isinstance(model.function, Formula)
        self.workers = model.function.workers
        self.guarded = model.function.guarded
        self.scarce = allowance.scarce

    @property
    def differentiable(self) -> bool:
        """Whether JAX can differentiate the functions, in at least one of its modes."""
        return self._function.differentiable

    @property
    def precise(self) -> bool:
        """Whether their only errors are those of rounding in the working precision."""
        return self._function.precise

    @property
    def may_be_rough(self) -> bool:
        """Whether they have noise, or may have errors that their derivatives, being differences, would magnify."""
        return self.noisy or not (self.precise or self.differentiable)

    @property
    def calls_python(self) -> bool:
        """Whether an evaluation may be seen from outside, so that none may be made in vain."""
        return self.on_host or self._function.calls_python

    @property
    def cheap(self) -> bool:
        """Whether a point too many costs little and changes nothing: a small formula, with no callback or noise."""
        return self._function.light and not self.noisy
