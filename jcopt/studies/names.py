"""Names the files of a report."""

import re

LONGEST_NAME = 60


def slug(text: str) -> str:
    """`text` as part of a file name."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:LONGEST_NAME] or "unnamed"
