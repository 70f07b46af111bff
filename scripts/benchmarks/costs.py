"""The time for each solved run, and how far it can be trusted."""

from typing import NamedTuple

from benchmarks.process import Cell
from benchmarks.tables import geometric_mean, number


class Cost(NamedTuple):
    """All the time spent, on failed runs too, over the runs solved. With none solved it is a lower bound."""

    seconds: float
    solved: int
    runs: int
    extrapolated: bool

    def milliseconds(self) -> str:
        return (">" if not self.solved else "~" if self.extrapolated else "") + number(1e3 * self.seconds)


def cost(cell: Cell, seeds: int, all_cores: bool) -> Cost:
    """Where all cores were not measured, they are credited with a perfect speed-up."""
    cores = min(seeds, cell["cores"]) if all_cores else 1
    timings = {timing["cores"]: timing for timing in cell["timings"] if timing["seeds"] == seeds}
    used = max(count for count in timings if count == 1 or cores > 1)
    timing, assumed = timings[used], cores if used == 1 else 1
    seconds = timing["seconds"] / max(1, timing["solved"]) / assumed
    return Cost(seconds, timing["solved"], timing["runs"], assumed > 1 or not timing["complete"])


def advantage(pairs: list[tuple[Cost, Cost]]) -> str:
    """How many times as long the second of each pair takes, as a geometric mean with its mark."""
    ours_failed, theirs_failed = (any(not pair[side].solved for pair in pairs) for side in (0, 1))
    extrapolated = any(side.extrapolated for pair in pairs for side in pair)
    if not pairs or (ours_failed and theirs_failed):
        return number(None)
    mark = "<" if ours_failed else ">" if theirs_failed else "~" if extrapolated else ""
    return mark + number(geometric_mean(theirs.seconds / ours.seconds for ours, theirs in pairs))
