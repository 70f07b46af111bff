"""The process of `python -m jcopt` and of the `jcopt` command."""

import contextlib
import gc
import os
import sys
from collections.abc import Sequence

from jcopt.cli import main


def run(argv: Sequence[str] | None = None) -> None:
    code = main(argv)
    if code and _has_lingering_work():  # it is inside a compiler, for which Python would wait
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(code)
    gc.freeze()  # the process is the command's own and is about to end; a last sweep of JAX's objects takes 0.3 s
    sys.exit(code)


def _has_lingering_work() -> bool:
    from jcopt.run.overlap import is_lingering  # `jcopt --version` does not wait for JAX

    return is_lingering()


if __name__ == "__main__":
    run()
