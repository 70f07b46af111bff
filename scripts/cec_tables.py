"""The same as `jcopt tables`."""

import sys

from jcopt.__main__ import run

if __name__ == "__main__":
    run(["tables", *sys.argv[1:]])
