"""The same as `jcopt reproduce`."""

import sys

from jcopt.__main__ import run

if __name__ == "__main__":
    run(["reproduce", *sys.argv[1:]])
