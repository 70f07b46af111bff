"""Examine `hybrid`'s results on CEC 2020 that lie far below every entrant's: `python scripts/cec2020_outliers.py`."""

import sys

from jcopt.studies.outliers import main

if __name__ == "__main__":
    sys.exit(main())
