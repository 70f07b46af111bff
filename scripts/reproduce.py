"""Regenerate the papers' tables: `python scripts/reproduce.py --list` shows them."""

import argparse
import sys
from collections.abc import Sequence

from jcopt.cli import reproduce
from jcopt.cli.exits import exit_code


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser()
    reproduce.define(parser)
    return exit_code(parser.parse_args(argv), prefix="", failed=1)


if __name__ == "__main__":
    sys.exit(main())
