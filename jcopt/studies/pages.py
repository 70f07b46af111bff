"""A page of results in Markdown: the command that made it, its tables and its plot."""

import platform
import shlex
from collections.abc import Sequence
from pathlib import Path

import jax

from jcopt.report.table import Table, markdown_text
from jcopt.storage.files import replacing
from jcopt.version import __version__

PLOTS = {
    "convergence": ("Convergence", "The median run and the quartiles"),
    "success": ("Success", "The share of runs at the target"),
}


def quoted_selection(runs: int | None, problems: Sequence[str] | None) -> list[str]:
    """The words of a command that narrow its table."""
    return (["--runs", str(runs)] if runs else []) + (["--problems", *problems] if problems else [])


def write_page(path: Path, title: str, command: Sequence[str], tables: Sequence[Table], plot: Path | None) -> None:
    """The plot is copied to the page's folder, so that the folder can be published as it is."""
    versions = f"jcopt {__version__} and JAX {jax.__version__} ({platform.machine()}, {jax.default_backend()})"
    texts = [table.to_markdown().removeprefix("#") for table in tables]  # as headings of the second level
    if [table.title for table in tables] == [title]:
        texts = [texts[0].partition("\n\n")[2]]
    parts = [
        f"# {markdown_text(title)}\n",
        f"This command wrote the page, with {versions}:\n",
        f"    {' '.join(shlex.join(command).split())}\n",  # text can close a fenced block, but not an indented line
        *texts,
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    if plot:
        image, (heading, caption) = plot.read_bytes(), PLOTS[plot.stem.rpartition("-")[2]]
        with replacing(path.with_name(plot.name)) as file:
            file.write(image)
        parts.append(f"## {heading}\n\n![{caption}, against evaluations]({plot.name})\n")
    with replacing(path) as file:
        file.write("\n".join(parts).encode())
