"""Writes a table in LaTeX so that it fits the page, with no packages but longtable and booktabs.

A wide table first has its long entries broken into lines, and is then split into blocks of columns. LaTeX, which knows
the page, chooses the largest type in which those fit.
"""

import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

ALWAYS_FITS, WIDEST = 30, 42  # in ems: on the narrow page of `article`, in the usual type and in \scriptsize
GAP = 0.8  # ems between the columns of a table that has to be fitted
SIZES = "small", "footnotesize", "scriptsize", "tiny"
LINE, LONGEST_WORD = 16, 24  # characters, where entries are broken
EMS = {" .,:;!'|[]ijlf-": 0.33, "()/rstI": 0.42, "0123456789acegovxz": 0.5, "bdhknpquy_": 0.56, "MWm%@": 0.95}
OTHER_EMS, BOLDER = 0.78, 1.15
NUMBER = re.compile(r"\(?-?(\d[\d.,]*(e[-+]\d+)?%?|inf)\)?")
SPECIALS = (
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # after \\, these would be read as its arguments
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)
# pdfLaTeX refuses these as text, and algorithms are often named with them.
SMALL_GREEK = "alpha beta gamma delta zeta eta theta iota kappa mu nu xi pi rho sigma tau upsilon phi chi psi omega"
CAPITAL_GREEK = "Gamma Delta Theta Xi Pi Sigma Phi Psi Omega"
SYMBOLS = {
    **{f"greek small letter {name}": f"\\{name}" for name in SMALL_GREEK.split()},
    **{f"greek capital letter {name}": f"\\{name}" for name in CAPITAL_GREEK.split()},
    "greek small letter epsilon": r"\varepsilon",
    "greek lunate epsilon symbol": r"\epsilon",
    "greek small letter lamda": r"\lambda",
    "greek capital letter lamda": r"\Lambda",
    "less-than or equal to": r"\leq",
    "greater-than or equal to": r"\geq",
    "infinity": r"\infty",
    "minus sign": "-",
}
ESCAPES = str.maketrans(SPECIALS | {unicodedata.lookup(name): f"${code}$" for name, code in SYMBOLS.items()})


class Entry(NamedTuple):
    lines: Sequence[str]
    is_bold: bool = False

    def broken(self, length: int) -> "Entry":
        """Into lines of about this length. Only a very long word is broken."""
        text = " ".join(self.lines)
        length = min(max([length, *map(len, text.split())]), LONGEST_WORD)
        return self._replace(lines=textwrap.wrap(text, length, break_on_hyphens=False) or [""])

    @property
    def ems(self) -> float:
        return max(sum(map(_ems, _with_minus(line))) for line in self.lines) * (BOLDER if self.is_bold else 1)


class Column(NamedTuple):
    heading: Entry
    entries: Sequence[Entry]
    is_numeric: bool

    @property
    def ems(self) -> float:
        return max(entry.ems for entry in (self.heading, *self.entries)) + GAP

    def with_narrow_heading(self) -> "Column":
        longest = max((len(line) for entry in self.entries for line in entry.lines), default=0)
        return self._replace(heading=self.heading.broken(longest))

    def with_narrow_entries(self) -> "Column":
        return self._replace(entries=[entry.broken(LINE) for entry in self.entries]).with_narrow_heading()


def longtable(title: str, columns: Sequence[Column], keys: int, notes: Sequence[str]) -> str:
    """The first `keys` columns name a row, and are repeated in each block."""
    for narrower in (Column.with_narrow_heading, Column.with_narrow_entries):
        if _width(columns) > WIDEST:
            columns = [narrower(column) for column in columns]
    first, *others = blocks = _blocks(columns[:keys], columns[keys:])
    lines = _block(title, first, is_continued=False)
    for block in others:
        lines += [r"\addtocounter{table}{-1}", *_block(title, block, is_continued=True)]
    if (width := max(map(_width, blocks))) > ALWAYS_FITS:
        sizing = [rf"\ifdim {width:.1f}em>\linewidth \{size} \fi" for size in SIZES]
        spacing = rf"\setlength{{\tabcolsep}}{{{GAP / 2:g}em}}\setlength{{\LTcapwidth}}{{\linewidth}}"
        lines = [r"\begingroup", *sizing, spacing, *lines, r"\endgroup"]
    lines += [rf"\noindent{{\footnotesize {escaped(note)}\par}}" for note in notes]
    return "\n".join(lines) + "\n"


def escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", " ".join(text.split()).translate(ESCAPES))  # two hyphens would join into a dash


def _blocks(keys: Sequence[Column], others: Sequence[Column]) -> list[list[Column]]:
    """As few as fit, and of much the same width."""
    widths, room = [column.ems for column in others], WIDEST - _width(keys)

    def starts(limit: float) -> list[int]:
        found, used = [0], 0.0
        for place, width in enumerate(widths):
            if used and used + width > limit:
                found, used = [*found, place], 0.0
            used += width
        return found

    limits = [*range(math.ceil(room)), room]
    cuts = min(map(starts, limits), key=len)
    return [[*keys, *others[start:end]] for start, end in zip(cuts, [*cuts[1:], len(others)], strict=True)]


def _block(title: str, columns: Sequence[Column], is_continued: bool) -> list[str]:
    sides = ["r" if column.is_numeric else "l" for column in columns]

    def line(entries: Sequence[Entry], anchor: str) -> str:
        return " & ".join(_entry(entry, side, anchor) for entry, side in zip(entries, sides, strict=True)) + r" \\"

    head = [r"\toprule", line([column.heading for column in columns], "b"), r"\midrule"]
    continued = rf"\caption[]{{{escaped(title)} (continued)}} \\"
    rows = list(zip(*(column.entries for column in columns), strict=True))
    has_tall_rows = any(len(entry.lines) > 1 for row in rows for entry in row)
    return [
        rf"\begin{{longtable}}{{{''.join(sides)}}}",
        continued if is_continued else rf"\caption{{{escaped(title)}}} \\",
        *head,
        r"\endfirsthead",
        continued,
        *head,
        r"\endhead",
        r"\bottomrule",
        r"\endfoot",
        *(line(row, "t") + (r" \addlinespace[0.3em]" if has_tall_rows else "") for row in rows),
        r"\end{longtable}",
    ]


def _entry(entry: Entry, side: str, anchor: str) -> str:
    text = r" \\ ".join(escaped(_with_minus(line)) for line in entry.lines)
    if len(entry.lines) > 1:
        text = rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}"
    return rf"\textbf{{{text}}}" if entry.is_bold else text


def _with_minus(line: str) -> str:
    """In each number, and as the mark that ends an entry."""
    words = [word.replace("-", "\N{MINUS SIGN}") if NUMBER.fullmatch(word) else word for word in line.split()]
    return re.sub(" -$", " \N{MINUS SIGN}", " ".join(words))


def _width(columns: Sequence[Column]) -> float:
    return sum(column.ems for column in columns)


def _ems(character: str) -> float:
    """Roughly, in Computer Modern. Most other faces are narrower."""
    return next((width for characters, width in EMS.items() if character in characters), OTHER_EMS)
