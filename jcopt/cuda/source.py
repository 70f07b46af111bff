"""The text of a kernel, from its plan."""

import itertools
from collections.abc import Iterator, Sequence

from jcopt.cuda import scalars
from jcopt.cuda.elements import neutral_of
from jcopt.cuda.nodes import Node, NoKernelError
from jcopt.cuda.planning.memory import Memory
from jcopt.cuda.planning.plan import Plan, Repeat, Stage, Work, stages_in
from jcopt.cuda.scalars import c_type

NAME = "advance_runs"
LONGEST_TABLE = 2**16


class Source:
    def __init__(self, plan: Plan, memory: Memory, width: int) -> None:
        self._plan, self._memory, self._width, self._lanes = plan, memory, width, min(width, 32)
        self._works = [work for stage in stages_in(plan) for work in stage.works]

    def text(self, parameters: Sequence[str], resident_blocks: int, shared_stride: int, wanted: int | None) -> str:
        """`resident_blocks` should fit on a multiprocessor. Teams in one block are `shared_stride` bytes apart."""
        tables = dict.fromkeys(node for work in self._works for node in work.element.tables)
        lines = [
            *map(_table, tables),
            f'extern "C" __global__ void __launch_bounds__({max(self._width, 32)}, {resident_blocks})',
            f"{NAME}({', '.join([*parameters, 'char* scratch', 'i64 runs'])}) {{",
            "const i64 run = RUN;",
            "if (run >= runs) return;" if wanted is None else f"if (run >= runs || !in{wanted}[run]) return;",
            "const u32 thread = THREAD, lane = thread % 32;",
            *(f"const u32 own{size} = lesser(lane, {size - 1}u);" for size in range(2, self._lanes + 1)),
            *self._buffers(shared_stride),
            *self._registers(),
            *self._steps(self._plan),
            "}",
        ]
        return "\n".join(lines)

    def _buffers(self, shared_stride: int) -> Iterator[str]:
        memory = self._memory
        for node, place in memory.places.items():
            kind = c_type(node.dtype)
            start = f"shared + TEAM * {shared_stride}" if place.is_shared else f"scratch + run * {memory.scratch_bytes}"
            yield f"{kind}* const b{node.number} = ({kind}*)({start} + {place.offset});"
        for node in sorted(memory.buffered - memory.places.keys(), key=lambda node: node.number):
            yield f"{c_type(node.dtype)}* const b{node.number} = b{memory.home(node).number};"

    def _registers(self) -> Iterator[str]:
        for node in dict.fromkeys(work.target for work in self._works):
            if node.size <= self._lanes and node.op != "output":
                yield f"{c_type(node.dtype)} v{node.number};"

    def _steps(self, plan: Plan) -> Iterator[str]:
        for step in plan:
            if isinstance(step, Stage):
                yield from self._stage(step)
            elif isinstance(step, Repeat):
                yield from ["#pragma unroll 1", "for (;;) {", *self._steps(step.test), f"if (!{step.going}) break;"]
                yield from [*self._steps(step.body), "}"]
            else:
                for number, arm in enumerate(step.plans):
                    is_last = number == len(step.plans) - 1
                    yield "{" if is_last else f"if ({step.selector} <= {number}) {{"
                    yield from self._steps(arm)
                    yield "}" if is_last else "} else"

    def _stage(self, stage: Stage) -> list[str]:
        """Carries in registers change last, since other work of the stage reads their old values."""
        works = [work for work in stage.works if not self._is_spared(work, stage)]
        lines: list[str] = []
        last: list[str] = []
        for work in works:
            if work.element.is_short:
                self._short_work(work, lines, last)
        long = sorted((work for work in works if not work.element.is_short), key=lambda work: work.element.size)
        for size, group in itertools.groupby(long, lambda work: work.element.size):
            lines += self._loop(size, list(group), stage)
        touches_memory = any(
            work.target in self._memory.buffered or work.element.crossed or stage.loaded(work, self._lanes)
            for work in works
        )
        return ["{", *lines, *last, "}", *(["barrier();"] if touches_memory else [])] if works else []

    def _is_spared(self, work: Work, stage: Stage) -> bool:
        """Whether it would copy a buffer onto itself."""
        source, home = work.source, self._memory.home
        return source is not None and home(source) is home(work.target) and source in stage.loaded(work, self._lanes)

    def _short_work(self, work: Work, lines: list[str], last: list[str]) -> None:
        target, size, value = work.target, work.element.size, work.value
        lines += work.element.lines
        if work.reduction is not None:
            value = f"across_{work.reduction.params['by']}(lane < {size} ? {value} : {neutral_of(work.reduction)})"
        is_in_register = work.place is None and target.op != "output"
        if is_in_register and target.op != "carry":
            name = f"v{target.number}"
            lines.append(f"{name} = {value};")
        else:
            name = f"n{len(lines)}"
            lines.append(f"const {c_type(target.dtype)} {name} = {value};")
            last += [f"v{target.number} = {name};"] if is_in_register else []
        last += [f"if (thread < {size}) {store}" for store in self._stores(work, name)]

    def _loop(self, size: int, works: list[Work], stage: Stage) -> list[str]:
        before, body, stores, after = [], [], [], []
        for node in dict.fromkeys(node for work in works for node in stage.loaded(work, self._lanes)):
            body.append(f"const {c_type(node.dtype)} v{node.number} = b{node.number}[i];")
        for work in works:
            target, kind, reduction = work.target, c_type(work.target.dtype), work.reduction
            body += work.element.lines
            if reduction is not None:
                name, by = f"v{target.number}", reduction.params["by"]
                before.append(f"{name} = {neutral_of(reduction)};")
                body.append(f"{name} = {scalars.expression(by, [name, work.value], target.dtype, target.dtype)};")
                after.append(f"{name} = across_{by}({name});")
                after += [f"if (lane == 0 && thread < {size}) {store}" for store in self._stores(work, name)]
                continue
            is_new = work.place is None and target.op not in ("carry", "output")
            name = f"v{target.number}" if is_new else f"n{len(body)}_{size}"
            body.append(f"const {kind} {name} = {work.value};")
            stores += self._stores(work, name)
        if size <= self._width:
            head = [f"if (const u32 i = thread; i < {size}u) {{"]
        else:
            head = ["#pragma unroll 1", f"for (u32 i = thread; i < {size}u; i += {self._width}) {{"]
        return [*before, *head, *body, *stores, "}", *after]

    def _stores(self, work: Work, value: str) -> list[str]:
        target, place = work.target, work.element.own if work.place is None else work.place
        if target.op == "output":
            return ["out{place}[run * {stride} + {offset} + {0}] = {1};".format(place, value, **target.params)]
        return [f"b{target.number}[{place}] = {value};"] if target in self._memory.buffered else []


def _table(constant: Node) -> str:
    """As bits, since NVRTC has no literal for inf or NaN."""
    if constant.size > LONGEST_TABLE:
        raise NoKernelError(f"it holds a constant of {constant.size:,} numbers")
    size = constant.dtype.itemsize
    words = ", ".join(map(hex, constant.params["value"].ravel().view(f"u{size}").tolist()))
    return f"static __device__ const u{8 * size} table{constant.number}[] = {{{words}}};"
