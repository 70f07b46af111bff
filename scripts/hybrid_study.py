"""Measure `hybrid` on every suite, and without each of its parts: `python scripts/hybrid_study.py [tables]`."""

import sys

from jcopt.studies.hybrid_study import main

if __name__ == "__main__":
    sys.exit(main())
