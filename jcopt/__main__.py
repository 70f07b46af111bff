"""The process of `python -m jcopt` and of the `jcopt` command."""

import gc
import sys

from jcopt.cli import main


def run() -> None:
    code = main()
    gc.freeze()  # the process is the command's own and is about to end; a last sweep of JAX's objects takes 0.3 s
    sys.exit(code)


if __name__ == "__main__":
    run()
