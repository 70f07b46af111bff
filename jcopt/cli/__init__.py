"""The `jcopt` command. Each subcommand is a module, whose `define` gives a parser its options and its `command`."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from jcopt.cli.exits import FAILED, exit_code
from jcopt.version import __version__

COMMANDS = {
    "run": ("run", "solve a problem for many seeds"),
    "pareto": ("pareto", "find the front of a problem with several objectives"),
    "tables": ("tables", "compare algorithms on a CEC suite"),
    "reproduce": ("reproduce", "regenerate a paper's tables, beside the published figures"),
    "list": ("listing", "list the algorithms and problems"),
}


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(prog="jcopt", description="Constrained global optimisation in JAX.")
    parser.add_argument("--version", action="version", version=f"jcopt {__version__}")
    commands = parser.add_subparsers(required=True, metavar=f"{{{','.join(COMMANDS)}}}")
    for name, (module, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary)
        if name in words[:1]:  # no command waits for the imports of another
            importlib.import_module(f"jcopt.cli.{module}").define(command)
            command.add_argument("--traceback", action="store_true", help="show where an error arose")
            return exit_code(command.parse_intermixed_args(words[1:]))
    parser.parse_args(words)  # which exits, with the help, the version or an error
    return FAILED
