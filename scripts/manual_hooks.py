"""MkDocs hooks that let the pages under docs/ read the same in the repository and on the site."""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

LINK_UPWARDS = re.compile(r"(?<=\]\()\.\./[^)#\s]+")
BORROWED = "repository"  # the site's folder for files from outside docs/


def on_files(files: Files, config: Any) -> Files:
    """Lists the pages that the navigation leaves out, and borrows the files outside docs/ to which pages link."""
    pages, listed = files.documentation_pages(), set(_targets(config.nav))
    unlisted = sorted(page.src_uri for page in pages if page.src_uri not in listed)
    results = [uri for uri in unlisted if uri.startswith("results/")]
    others = [uri for uri in unlisted if not uri.startswith(("results/", "gallery/"))]
    config.nav += [{title: uris} for title, uris in (("More", others), ("Results", results)) if uris]
    links = [(page, link) for page in pages for link in LINK_UPWARDS.findall(page.content_string)]
    for uri, path in dict(filter(None, (_outside(page, link, config) for page, link in links))).items():
        files.append(File.generated(config, uri, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, config: Any, files: Files) -> str:
    def redirect(link: re.Match[str]) -> str:
        borrowed = _outside(page.file, link[0], config)
        return "../" * page.file.src_uri.count("/") + borrowed[0] if borrowed else link[0]

    return LINK_UPWARDS.sub(redirect, markdown)


def _outside(page: File, link: str, config: Any) -> tuple[str, Path] | None:
    """The address on the site and the path of a link's target, if that is a file of the repository outside docs/."""
    docs = Path(config.docs_dir)
    path = Path(os.path.normpath((docs / page.src_uri).parent / link))
    if path.is_relative_to(docs) or not path.is_relative_to(docs.parent) or not path.is_file():
        return None
    return f"{BORROWED}/{path.relative_to(docs.parent).as_posix()}", path


def _targets(nav: Any) -> list[str]:
    if isinstance(nav, str):
        return [nav]
    return [target for item in (nav.values() if isinstance(nav, dict) else nav) for target in _targets(item)]
