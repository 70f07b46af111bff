"""Cuts a long program into pieces of bounded length, so that each can be compiled as a kernel of its own.

LLVM's time grows faster than a kernel's length, and it compiles different kernels on different cores.
"""

from collections.abc import Callable, Iterator, Sequence

import jax
from jax import Array
from jax.extend import core

from jcopt.xla.jaxprs import Atom, Call, replay_control


class Cutter:
    """Replays programs with `wrap` around each stretch of at most `longest` equations.

    A longer call, loop or branch is opened, and its inside is cut. Any other long equation is a stretch by itself.
    A stretch that takes or gives anything but arrays, such as a mutable reference, is left bare.
    """

    def __init__(self, longest: int, wrap: Callable[[Call], Call]) -> None:
        self._longest, self._wrap = longest, wrap
        self._lengths: dict[core.JaxprEqn, int] = {}

    def call(self, closed: core.ClosedJaxpr, *inputs: Array) -> list[Array]:
        """The outputs of a closed jaxpr."""
        jaxpr = closed.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
        last_reader = {v: equation for equation in jaxpr.eqns for v in _variables(equation.invars)}
        results = set(_variables(jaxpr.outvars))

        def read(atom: Atom) -> Array:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for stretch in self._stretches(jaxpr.eqns):
            first = stretch[0]
            if self._length(first) > self._longest and (outputs := self._open(first, list(map(read, first.invars)))):
                values.update(zip(first.outvars, outputs, strict=True))
                continue
            inside = set(stretch)
            taken = list(dict.fromkeys(v for equation in stretch for v in _variables(equation.invars) if v in values))
            made = [v for equation in stretch for v in equation.outvars]
            given = [v for v in made if v in results or (v in last_reader and last_reader[v] not in inside)]
            piece = core.ClosedJaxpr(jaxpr.replace(constvars=[], invars=taken, outvars=given, eqns=stretch), [])
            function = core.jaxpr_as_fun(piece)
            wrapped = self._wrap(function) if all(map(_is_array, taken + given)) else function
            values.update(zip(given, wrapped(*map(read, taken)), strict=True))
        return list(map(read, jaxpr.outvars))

    def _open(self, equation: core.JaxprEqn, operands: list[Array]) -> list[Array] | None:
        if equation.primitive.name == "custom_vmap_call":  # nothing batches the program any more
            return self.call(equation.params["call"], *operands)
        return replay_control(equation, operands, self.call)

    def _stretches(self, equations: Sequence[core.JaxprEqn]) -> Iterator[list[core.JaxprEqn]]:
        stretch: list[core.JaxprEqn] = []
        total = 0
        for equation in equations:
            if stretch and total + self._length(equation) > self._longest:
                yield stretch
                stretch, total = [], 0
            stretch.append(equation)
            total += self._length(equation)
        if stretch:
            yield stretch

    def _length(self, equation: core.JaxprEqn) -> int:
        if equation not in self._lengths:
            inner = [each for program in core.jaxprs_in_params(equation.params) for each in program.eqns]
            self._lengths[equation] = sum(map(self._length, inner)) or 1
        return self._lengths[equation]


def _variables(atoms: Sequence[Atom]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _is_array(variable: core.Var) -> bool:
    return isinstance(variable.aval, jax.core.ShapedArray) and variable.aval.dtype != jax.dtypes.float0
