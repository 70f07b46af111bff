"""Numbers and tables as Markdown."""

import math
from collections.abc import Iterable, Sequence

MISSING = "-"


def number(value: float | None) -> str:
    """Three significant figures, or the whole part."""
    if value is None or math.isnan(value):
        return MISSING
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def ratio(top: float | None, bottom: float | None) -> float | None:
    return None if top is None or not bottom else top / bottom


def geometric_mean(values: Iterable[float | None]) -> float | None:
    logarithms = [math.log(value) for value in values if value is not None]
    return math.exp(sum(logarithms) / len(logarithms)) if logarithms else None


def table(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    """Nothing, if there are no rows."""
    body = [[entry if isinstance(entry, str) else number(entry) for entry in row] for row in rows]
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *body] if body else []
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def paragraphs(*parts: str) -> str:
    return "\n\n".join(part for part in parts if part)
