"""What `jcopt run` and `jcopt pareto` share: their options, and how what they find is kept."""

import argparse
import sys
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

import numpy as np

from jcopt import Front, Result, Status
from jcopt.cli.exits import FAILED, INTERRUPTED
from jcopt.engine.back_ends.choice import DEVICE_HELP, DEVICES
from jcopt.storage.outputs import check_outputs

Found = TypeVar("Found", Result, Front)
PASSED_ON = "budget", "device", "workers", "known", "log", "checkpoint"


def define_search(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", choices=DEVICES, default="auto", help=DEVICE_HELP)
    add("--workers", type=int, help="for a black box: how many processes evaluate it")
    add("--known", metavar="FILE", action="append", help="earlier evaluations: a CSV file, or a saved result or front")
    add("--log", metavar="FILE", help="write each evaluation of a black box to this CSV file as it ends")
    add("--checkpoint", metavar="FILE", help="keep progress in this file, and resume from it")
    add("--save", metavar="FILE", help="save what is found, for jcopt.Result.load or jcopt.Front.load")


def search(
    call: Callable[..., Found],
    options: argparse.Namespace,
    writers: Mapping[str, Callable[[Found, str], None]],
    show: Callable[[Found], str],
) -> int:
    """Makes the call, with the shared options. `writers` are by the option that names their file."""
    paths = {name: path for name in writers if (path := getattr(options, name))}
    sources = [getattr(options, name, "").rpartition(":")[0] for name in ("problem", "algorithm")]
    check_outputs(
        {f"--{name}": getattr(options, name) for name in (*writers, "log", "checkpoint")},
        {"--known": options.known, "the code": [source for source in sources if source.endswith(".py")]},
    )

    def write(found: Found, name: str) -> bool:
        """A file that cannot be written does not cost the others, nor the summary."""
        try:
            writers[name](found, paths[name])
        except (OSError, ValueError) as error:
            print(f"jcopt: error: --{name}: {error}", file=sys.stderr)
            return False
        return True

    try:
        found = call(**{name: getattr(options, name) for name in PASSED_ON})
    except BaseException as error:
        so_far = vars(error).get("jcopt_result", vars(error).get("result"))
        for name, path in paths.items():
            if isinstance(so_far, Result | Front) and write(cast(Found, so_far), name):
                print(f"jcopt: what was found so far is saved in {path}", file=sys.stderr)
        raise
    written = [write(found, name) for name in paths]
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(show(found).encode(encoding, "backslashreplace").decode(encoding))
    if not all(written):
        return FAILED
    return INTERRUPTED if np.any(found.status == Status.INTERRUPTED) else 0
