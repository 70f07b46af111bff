"""What a team does, in order: stages of work with barriers between them, inside loops and branches."""

import dataclasses
from collections.abc import Iterator

from jcopt.cuda.elements import Element
from jcopt.cuda.nodes import Node
from jcopt.cuda.positions import Index


@dataclasses.dataclass(eq=False)
class Work:
    """Gives elements of `target`, one for each of the element's positions."""

    target: Node
    element: Element
    value: str
    place: Index | None = None  # in the target's buffer, if not the thread's own position
    reduction: Node | None = None  # by which each warp reduces its values to one
    overwrites: bool = False  # part of what earlier work gave the target

    @property
    def reads(self) -> list[Node]:
        return [*self.element.aligned, *self.element.crossed]

    @property
    def source(self) -> Node | None:
        """The long array of which it only makes a copy."""
        if self.place is None and self.reduction is None and not self.element.is_short:
            return next((node for node in self.element.aligned if self.value == f"v{node.number}"), None)
        return None


@dataclasses.dataclass(eq=False)
class Stage:
    """The work between two barriers. Long arrays of one size share a loop, in which values pass in registers."""

    works: list[Work]
    opened: set[Node]  # the targets of which nothing earlier survives

    def loaded(self, work: Work, lanes: int) -> list[Node]:
        """The long arrays that `work` reads from memory at its own position."""
        return [n for n in work.element.aligned if n.size > lanes and (n.op == "carry" or n not in self.opened)]


@dataclasses.dataclass(eq=False)
class Repeat:
    test: "Plan"
    going: str
    body: "Plan"

    @property
    def plans(self) -> list["Plan"]:
        return [self.test, self.body]


@dataclasses.dataclass(eq=False)
class Choose:
    selector: str
    plans: list["Plan"]


Plan = list[Stage | Repeat | Choose]


def stages_in(plan: Plan) -> Iterator[Stage]:
    for step in plan:
        if isinstance(step, Stage):
            yield step
        else:
            for inner in step.plans:
                yield from stages_in(inner)
