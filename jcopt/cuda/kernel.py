"""From a jaxpr to the source of one kernel, which evaluates it for many runs."""

import functools
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np
from jax.core import ShapedArray
from jax.extend import core

from jcopt.cuda.graph import Graph, offsets_of
from jcopt.cuda.nodes import Block, Node, NoKernelError, nodes_in, prune
from jcopt.cuda.planning.memory import Memory
from jcopt.cuda.planning.planner import Planner
from jcopt.cuda.reading import element_type, read
from jcopt.cuda.scalars import c_type
from jcopt.cuda.source import Source
from jcopt.cuda.storage import Storage
from jcopt.cuda.teams import Team
from jcopt.xla.packing import Like

MOST_NODES = 100_000  # more would take NVRTC many minutes
MOST_ELEMENTS = 2**31  # indices have 32 bits
BANKS_BYTES = 128


class Kernel(NamedTuple):
    """Its arguments are the inputs, the `outputs`, scratch memory and the number of runs. Sizes are for one run."""

    body: str
    parameters: list[str]
    outputs: list[Like]
    width: int
    shared_bytes: int
    scratch_bytes: int  # in the device's main memory

    @property
    def source(self) -> str:
        return f"#define WIDTH {self.width}\n{header('prelude.h')}\n{self.body}"

    @property
    def teams_a_block(self) -> int:
        return max(1, 32 // self.width)


def translate(
    closed: core.ClosedJaxpr, varies: Sequence[bool], team_for: Callable[[Block], Team], wanted: int | None = None
) -> Kernel:
    """An input that `varies` has a row for each run, as all outputs have. Raises `NoKernelError` if there is none.

    A run for which the input at the place `wanted` is 0 is passed over, and its outputs are left as they are.
    """
    for aval in (*closed.in_avals, *closed.out_avals):
        if element_type(aval) != aval.dtype:
            raise NoKernelError(f"values of the type {aval.dtype} cannot enter or leave a kernel")
    graph = Graph()
    inputs = [_input(graph, place, *given) for place, given in enumerate(zip(closed.in_avals, varies, strict=True))]
    results = read(graph, closed, inputs)
    pieces = [_output(graph, place, result) for place, result in enumerate(results)]
    targets = [target for each in pieces for target, _ in each]
    graph.root.results = [piece for each in pieces for _, piece in each]
    prune(graph.root)
    sizes = [node.size for node in (*inputs, *nodes_in(graph.root))]
    if len(sizes) > MOST_NODES or max(sizes, default=0) >= MOST_ELEMENTS:
        raise NoKernelError("the program is too large for one kernel")

    team = team_for(graph.root)
    storage = Storage(graph.root, team.width)
    plan = Planner(graph, storage).plan(graph.root, targets)
    memory = Memory(plan, storage.lanes, team.room)
    stride = memory.shared_bytes
    if team.width < 16:  # the teams in a warp should start in different banks
        stride += (8 * team.width - stride) % BANKS_BYTES
    parameters = [f"const {c_type(node.dtype)}* __restrict__ in{place}" for place, node in enumerate(inputs)]
    parameters += [f"{c_type(node.dtype)}* __restrict__ out{place}" for place, node in enumerate(results)]
    return Kernel(
        body=Source(plan, memory, team.width).text(parameters, team.resident_blocks, stride, wanted),
        parameters=parameters,
        outputs=[Like(node.shape, node.dtype) for node in results],
        width=team.width,
        shared_bytes=stride,
        scratch_bytes=memory.scratch_bytes,
    )


@functools.cache
def header(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text()


def _input(graph: Graph, place: int, aval: ShapedArray, varies: bool) -> Node:
    if not aval.size:
        return graph.constant(np.zeros(aval.shape, aval.dtype))
    return graph.node("input", [], aval.shape, aval.dtype, place=place, stride=aval.size if varies else 0)


def _output(graph: Graph, place: int, result: Node) -> list[tuple[Node, Node]]:
    """Targets, each with its value. A packed state is written part by part, and so is never put together."""

    def pieces(node: Node, offset: int) -> Iterator[tuple[Node, Node]]:
        if node.op == "concatenate" and len(node.shape) == 1:
            for part, start in zip(node.args, offsets_of(node), strict=True):
                yield from pieces(part, offset + start)
        elif node.size:
            yield graph.node("output", [], node.shape, node.dtype, place=place, stride=result.size, offset=offset), node

    return list(pieces(result, 0))
