"""Runs the programs in examples/, and writes each one's page of the gallery, with its printed output and its plot."""

import argparse
import ast
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLES, GALLERY = sorted((ROOT / "examples").glob("*.py")), ROOT / "docs" / "gallery"


def read(example: Path) -> tuple[str, str, str]:
    """Its title and its description, from the docstring, and the code that follows."""
    source = example.read_text(encoding="utf-8")
    tree = ast.parse(source)
    title, _, description = (ast.get_docstring(tree) or "").partition("\n")
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :])
    return title.rstrip("."), description.strip(), code.strip()


def write_page(example: Path) -> None:
    title, description, code = read(example)
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"MPLBACKEND": "Agg"}
        output = subprocess.check_output([sys.executable, example], cwd=folder, env=environment, text=True)
        shutil.copyfile(min(Path(folder).glob("*.png")), GALLERY / f"{example.stem}.png")
    parts = [
        f"# {title}",
        description,
        f"```python\n{code}\n```",
        f"[This program](../../examples/{example.name}) prints:",
        f"```text\n{output.strip()}\n```",
        f"![{title}]({example.stem}.png)",
    ]
    (GALLERY / f"{example.stem}.md").write_text("\n\n".join(filter(None, parts)) + "\n", encoding="utf-8")


def write_index() -> None:
    entries = sorted((read(example)[0], example.stem) for example in EXAMPLES)
    parts = [
        "# Gallery",
        "Each page is a whole program, with what it printed and drew. `python scripts/gallery.py` runs them again.",
        *(f"## [{title}]({name}.md)\n\n[![{title}]({name}.png)]({name}.md)" for title, name in entries),
    ]
    (GALLERY / "index.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these examples")
    names = parser.parse_args().names
    GALLERY.mkdir(exist_ok=True)
    for example in EXAMPLES:
        if not names or example.stem in names:
            write_page(example)
    write_index()
