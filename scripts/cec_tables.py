"""Make the official CEC tables for an algorithm: `python scripts/cec_tables.py cec2006 my_file.py:algorithm`."""

import argparse
import sys
from collections.abc import Sequence

from jcopt.cli.exits import exit_code
from jcopt.cli.tables import define_options
from jcopt.studies.competitions.suites import SUITES


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Make a CEC competition's official tables for an algorithm.")
    parser.add_argument("suite", nargs="?", type=str.lower, choices=list(SUITES))
    parser.add_argument("algorithm", nargs="?", default="hybrid", help="a name (default hybrid) or my_file.py:name")
    define_options(parser, ["python", "scripts/cec_tables.py"], compares=False)
    options = parser.parse_args(argv)
    options.algorithms = [options.algorithm]
    return exit_code(options, prefix="", failed=1)


if __name__ == "__main__":
    sys.exit(main())
