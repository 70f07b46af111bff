"""Turns the stored nodes of a graph into work, and its loops and branches into those of a plan."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence

from jcopt.cuda.elements import Element
from jcopt.cuda.graph import Graph, offsets_of
from jcopt.cuda.nodes import Block, Loop, Node, nodes_in
from jcopt.cuda.planning.plan import Choose, Plan, Repeat, Stage, Work, stages_in
from jcopt.cuda.planning.staging import in_stages
from jcopt.cuda.positions import at_axes, plus, replaced
from jcopt.cuda.storage import Storage


class Planner:
    def __init__(self, graph: Graph, storage: Storage) -> None:
        self._graph, self._storage, self._names = graph, storage, itertools.count()

    def plan(self, block: Block, targets: Sequence[Node] = (), inherited: Collection[Node] = ()) -> Plan:
        """It ends by giving the block's results to the `targets`, which are carries or the kernel's outputs.

        Those may take over the buffers of the `inherited` nodes.
        """
        stretches: list[list[Work]] = [[]]
        between: list[Plan] = []
        for step in block.steps:
            if isinstance(step, Node):
                stretches[-1] += self._works(step) if step in self._storage.stored else []
                continue
            if isinstance(step, Loop):
                repeat = Repeat(
                    self.plan(step.test), self._scalar(*step.test.results), self.plan(step.body, step.carries)
                )
                between.append([*self._assign(step.carries, step.starts, stretches[-1]), repeat])
            else:
                # What one arm hands on unchanged should stay where it is.
                kept = {node for arm in step.blocks for node in set(arm.results).difference(nodes_in(arm))}
                arms = [self.plan(arm, step.carries, kept) for arm in step.blocks]
                between.append([Choose(self._scalar(step.selector), arms)])
            stretches.append([])
        between.append(self._assign(targets, block.results[: len(targets)], stretches[-1], inherited))
        plan: Plan = []
        read_later: set[Node] = set()
        for works, following in zip(reversed(stretches), reversed(between), strict=True):
            read_later.update(node for stage in stages_in(following) for work in stage.works for node in work.reads)
            plan[:0] = [*in_stages(works, read_later), *following]
            read_later.update(node for work in works for node in work.reads)
        return plan

    def _element(self, size: int) -> Element:
        return Element(self._storage, size, self._names)

    def _scalar(self, node: Node) -> str:
        element = self._element(1)
        return element.read(node, element.own_position(node))

    def _reading(self, target: Node, source: Node) -> Work:
        element = self._element(source.size)
        return Work(target, element, element.read(source, element.own_position(source)))

    def _temporary(self, op: str, args: list[Node], shape: Sequence[int], like: Node, **params: object) -> Node:
        node = self._graph.node(op, args, shape, like.dtype, **params)
        self._storage.stored.add(node)
        return node

    def _through_a_copy(self, work: Work, source: Node, earlier: list[Work]) -> Work:
        """The same work, with its values worked out in an `earlier` stage, before what they read is changed."""
        copy = self._temporary("copy", [], source.shape, source)
        earlier.append(dataclasses.replace(work, target=copy))
        return self._reading(work.target, copy)

    def _assign(
        self, targets: Sequence[Node], values: Sequence[Node], earlier: list[Work], inherited: Collection[Node] = ()
    ) -> Plan:
        """All at once. Threads read their own positions before they write them, but not one another's."""
        pairs = [(target, value) for target, value in zip(targets, values, strict=True) if value is not target]
        changed, works = {target for target, _ in pairs}, []
        for target, value in pairs:
            work = self._reading(target, value)
            is_exposed = any(node in changed or node in inherited for node in work.element.crossed)
            works.append(self._through_a_copy(work, value, earlier) if is_exposed else work)
        # Long arrays that are merely filled come last, when what the others read has made room.
        fills = [work for work in works if not (work.reads or work.element.is_short)]
        return [Stage(part, {work.target for work in part}) for part in ([w for w in works if w not in fills], fills)]

    def _works(self, node: Node) -> list[Work]:
        if self._storage.is_team_reduction(node):
            return self._team_reduction(node)
        if node in self._storage.placed:
            return {"concatenate": self._assembly, "permute": self._permutation, "update": self._update}[node.op](node)
        element = self._element(node.size)
        return [Work(node, element, element.compute(node, element.own_position(node)))]

    def _team_reduction(self, node: Node) -> list[Work]:
        """Where several warps have terms, each stores its own result, and then every thread combines those."""
        (terms,), width = node.args, self._storage.width
        work = dataclasses.replace(self._reading(node, terms), reduction=node)
        if width <= 32 or terms.size <= 32:
            return [work]
        partial = self._temporary("copy", [], [-(-min(width, terms.size) // 32)], node)
        self._storage.placed.add(partial)
        whole = self._graph.node("reduce", [partial], (), node.dtype, **node.params | {"axes": (0,)})
        element = self._element(1)
        combined = Work(node, element, element.compute(whole, element.own_position(whole)))
        return [dataclasses.replace(work, target=partial, place="thread / 32"), combined]

    def _assembly(self, node: Node) -> list[Work]:
        works, axis = [], node.params["axis"]
        for part, offset in zip(node.args, offsets_of(node), strict=True):
            work = self._reading(node, part)
            axes = work.element.own_position(part).axes
            work.place = at_axes(node.shape, replaced(axes, axis, plus(axes[axis], offset))).flat
            works.append(work)
        return works

    def _permutation(self, node: Node) -> list[Work]:
        array, places = node.args
        work = self._reading(node, array)
        own = work.element.own_position(node)
        work.place = at_axes(node.shape, [*own.axes[:-1], work.element.read(places, own)]).flat
        return [work]

    def _update(self, node: Node) -> list[Work]:
        """A copy of the array, which is spared if the two can share a buffer, and then the part that changes."""
        array, update, *starts = node.args
        works: list[Work] = []
        work = self._reading(node, update)
        if array in work.reads:
            work = self._through_a_copy(work, update, works)
        corner = work.element.starts(starts, array.shape, update.shape)
        work.place = at_axes(node.shape, list(map(plus, work.element.own_position(update).axes, corner))).flat
        work.overwrites = True
        return [*works, self._reading(node, array), work]
