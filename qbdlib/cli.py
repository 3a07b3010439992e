"""The `qbdlib` command."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import NoReturn

from qbdlib._version import __version__
from qbdlib.commands import analyze, batch, handouts, init, plan, reproduce
from qbdlib.commands._signals import Stopped, stopping_cleanly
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
    for module in reproduce, analyze, plan, batch, handouts, init:
        command = commands.add_parser(
            module.__name__.split(".")[-1], help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    out = getattr(args, "out", None)
    if out and (blocking := next(filter(Path.is_file, [out, *out.parents]), None)):
        print(f"qbdlib: --out must be a folder, but {blocking} is a file", file=sys.stderr)
        return 2
    try:
        with stopping_cleanly() if getattr(args, "runs_notebooks", False) else nullcontext():
            return int(args.run(args))
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (QbdError, OSError) as error:
        text = (
            f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        )
        print(f"qbdlib: {text}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        cause = stop.signal if isinstance(stop, Stopped) else signal.SIGINT
        text = "interrupted" if cause == signal.SIGINT else f"stopped by {cause.name}"
        with suppress(OSError):  # after SIGHUP there may be no terminal
            print(f"qbdlib: {text}", file=sys.stderr)
        return 128 + cause
