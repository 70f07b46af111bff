"""Sorts straight work into as few stages as its reads allow, and holds back what would only fill memory."""

import collections

from jcopt.cuda.nodes import Node
from jcopt.cuda.planning.plan import Stage, Work

Needs = dict[Work, list[tuple[Work, int]]]  # for each work, those before it, and how many barriers must lie between


def in_stages(works: list[Work], read_later: set[Node]) -> list[Stage]:
    needs = _needs(works)
    numbers: dict[Work, int] = {}
    for work in works:
        numbers[work] = max((numbers[other] + barriers for other, barriers in needs[work]), default=0)
    _hold_back(works, needs, numbers, read_later)
    stages = [Stage([], set()) for _ in range(1 + max(numbers.values(), default=-1))]
    for work in works:
        stages[numbers[work]].works.append(work)
    opened: set[Node] = set()
    for stage in stages:
        stage.opened = {work.target for work in stage.works} - opened
        opened |= stage.opened
    return stages


def _needs(works: list[Work]) -> Needs:
    needs: Needs = {}
    writers: dict[Node, list[Work]] = collections.defaultdict(list)
    readers: dict[Node | None, list[Work]] = collections.defaultdict(list)
    for work in works:
        needs[work] = [(other, _barriers(other, work)) for node in work.reads for other in writers[node]]
        if work.overwrites:
            copy = writers[work.target][0]
            needs[work].append((copy, 1))
            # The two can share a buffer only if the array has been read for the last time.
            needs[work] += [(other, 1) for other in readers[copy.source] if other is not copy]
        for node in work.reads:
            readers[node].append(work)
        writers[work.target].append(work)
    return needs


def _barriers(writer: Work, reader: Work) -> int:
    ends_late = writer.reduction is not None and not writer.element.is_short
    is_placed = writer.place is not None or writer.target.op == "update"
    return int(writer.target in reader.element.crossed or ends_late or (is_placed and not reader.element.is_short))


def _hold_back(works: list[Work], needs: Needs, numbers: dict[Work, int], read_later: set[Node]) -> None:
    """Moves work as late as it may go, unless that keeps more alive than it spares. Updates are copied just in time."""
    last = max(numbers.values(), default=0)
    latest = dict.fromkeys(works, last)
    last_read: dict[Node, int] = collections.defaultdict(int)
    for work in works:
        for node in work.reads:
            last_read[node] = last if node in read_later else max(last_read[node], numbers[work])
    for work in reversed(works):
        kept_alive = sum(node.bytes for node in set(work.reads) if last_read[node] < latest[work])
        if kept_alive < work.target.bytes or (work.source is not None and work.target.op == "update"):
            numbers[work] = latest[work]
        for node in work.reads:
            last_read[node] = max(last_read[node], numbers[work])
        for other, barriers in needs[work]:
            latest[other] = min(latest[other], numbers[work] - barriers)
