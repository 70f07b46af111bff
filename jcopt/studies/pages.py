"""A page of results in Markdown: the command that made it, its tables and its plots."""

import platform
import shlex
from collections.abc import Sequence
from pathlib import Path

import jax

from jcopt.report.table import Table, markdown_text
from jcopt.storage.files import replacing
from jcopt.version import __version__

PLOTS = {  # a heading and a caption, by the end of the file's name
    "settings": ("Settings", "The median run, by setting"),
    "settings-evaluations": ("Evaluations by setting", "The median evaluations, up to the target"),
    "settings-success": ("Success by setting", "The share of runs that reach the target"),
    "critical-difference": ("Critical difference", "Mean ranks, joined where they do not differ significantly"),
    "convergence": ("Convergence", "The median run and the quartiles, against evaluations"),
    "success": ("Success", "The share of runs at the target, against evaluations"),
}


def write_results(path: Path, title: str, command: Sequence[str], tables: Sequence[Table], *plots: Path | None) -> None:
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
    images = list(filter(None, plots))
    for image in images:
        heading, caption = next(words for kind, words in PLOTS.items() if image.stem.endswith(f"-{kind}"))
        parts += [f"## {heading}", f"![{caption}]({image.name})"]
    write_page(path, parts, images)


def write_page(path: Path, parts: Sequence[str], images: Sequence[Path]) -> None:
    """The images are copied to the page's folder, so that the folder can be published as it is."""
    path.parent.mkdir(parents=True, exist_ok=True)
    text = "\n".join(part.removesuffix("\n") + "\n" for part in parts)
    for name, content in ({image.name: image.read_bytes() for image in images} | {path.name: text.encode()}).items():
        with replacing(path.with_name(name)) as file:
            file.write(content)
