"""Make the official CEC tables for an algorithm: `python scripts/cec_tables.py cec2006 my_file.py:algorithm`."""

import sys

from jcopt.studies.commands import cec_tables

if __name__ == "__main__":
    sys.exit(cec_tables())
