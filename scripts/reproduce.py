"""Regenerate the papers' tables: `python scripts/reproduce.py --list` shows them."""

import sys

from jcopt.studies.commands import reproduce

if __name__ == "__main__":
    sys.exit(reproduce())
