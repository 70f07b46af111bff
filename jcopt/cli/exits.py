"""How a command ends: with an exit code, and one line for an error."""

import argparse
import os
import sys
from traceback import walk_tb

from jcopt.modelling.identity.ownership import is_users

FAILED, INTERRUPTED = 2, 130


def exit_code(options: argparse.Namespace) -> int:
    """Runs `options.command`."""
    try:
        return options.command(options) or 0
    except KeyboardInterrupt:
        if advice := getattr(options, "after_interruption", None):
            print(f"interrupted: {advice}", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 1
    except Exception as error:  # a user's code may raise anything
        if options.traceback:
            raise
        kind = "" if isinstance(error, ValueError | TypeError | OSError) else f"{type(error).__name__}: "
        print(f"jcopt: error: {kind}{error}{_place_in_users_code(error)}", file=sys.stderr)
        return FAILED


def _place_in_users_code(error: Exception) -> str:
    places = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in walk_tb(error.__traceback__)
        if is_users(frame.f_code.co_filename) and not frame.f_globals.get("__name__", "").startswith("jcopt.")
    ]
    return places[-1] if places else ""
