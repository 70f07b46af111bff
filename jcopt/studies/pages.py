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


def write_results(path: Path, title: str, command: Sequence[str], tables: Sequence[Table], plot: Path | None) -> None:
    versions = f"jcopt {__version__} and JAX {jax.__version__} ({platform.machine()}, {jax.default_backend()})"
    texts = [table.to_markdown().removeprefix("#") for table in tables]  # as headings of the second level
    if [table.title for table in tables] == [title]:
        texts = [texts[0].partition("\n\n")[2]]
    parts = [
        f"# {markdown_text(title)}",
        f"This command wrote the page, with {versions}:",
        f"    {' '.join(shlex.join(command).split())}",  # text can close a fenced block, but not an indented line
        *texts,
    ]
    if plot:
        heading, caption = PLOTS[plot.stem.rpartition("-")[2]]
        parts += [f"## {heading}", f"![{caption}, against evaluations]({plot.name})"]
    write_page(path, parts, [plot] if plot else [])


def write_page(path: Path, parts: Sequence[str], images: Sequence[Path]) -> None:
    """The images are copied to the page's folder, so that the folder can be published as it is."""
    path.parent.mkdir(parents=True, exist_ok=True)
    text = "\n".join(part.removesuffix("\n") + "\n" for part in parts)
    for name, content in ({image.name: image.read_bytes() for image in images} | {path.name: text.encode()}).items():
        with replacing(path.with_name(name)) as file:
            file.write(content)
