"""The `qbdlib` command."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

from qbdlib._version import __version__
from qbdlib.commands import analyze, batch, handouts, init, reproduce
from qbdlib.errors import QbdError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="qbdlib", description="Matrix-analytic queueing theory: a compendium and its solvers."
    )
    parser.add_argument("--version", action="version", version=f"qbdlib {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in reproduce, analyze, batch, handouts, init:
        command = commands.add_parser(
            module.__name__.split(".")[-1], help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    try:
        return int(args.run(args))
    except (QbdError, OSError) as error:
        print(f"qbdlib: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("qbdlib: interrupted", file=sys.stderr)
        return 130
