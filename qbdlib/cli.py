"""The `qbdlib` command.

While a command runs notebooks, a termination signal is raised as an exception, so that the command can end
its processes and save its work.
"""

import argparse
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import NoReturn

from qbdlib._version import __version__
from qbdlib.commands import analyze, batch, handouts, init, plan, reproduce
from qbdlib.errors import QbdError

# A closing terminal or an impatient user repeats the signal, which must not interrupt the cleanup.
_CLEANUP_SECONDS = 15


class Stopped(KeyboardInterrupt):
    """Raised when the process receives a termination signal."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.signal = signal.Signals(number)


@contextmanager
def signals_as_exceptions() -> Iterator[None]:
    """Raise `Stopped` at SIGINT, SIGTERM or SIGHUP. An ignored signal, as under nohup, stays ignored."""
    raised_at = -math.inf

    def stop(number: int, _: object) -> None:
        nonlocal raised_at
        if time.monotonic() - raised_at > _CLEANUP_SECONDS:
            raised_at = time.monotonic()
            raise Stopped(number)

    numbers = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    stack.callback(signal.signal, number, signal.signal(number, stop))
        yield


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
        name = module.__name__.split(".")[-1]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    out = getattr(args, "out", None)
    if out and (blocking := next(filter(Path.is_file, [out, *out.parents]), None)):
        print(f"qbdlib: --out must be a folder, but {blocking} is a file", file=sys.stderr)
        return 2
    try:
        with signals_as_exceptions() if getattr(args, "runs_notebooks", False) else nullcontext():
            return int(args.run(args))
    except BrokenPipeError:  # the reader, such as head, has closed the pipe
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (QbdError, OSError) as error:
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}"
        else:
            text = str(error)
        print(f"qbdlib: {text}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        cause = stop.signal if isinstance(stop, Stopped) else signal.SIGINT
        text = "interrupted" if cause == signal.SIGINT else f"stopped by {cause.name}"
        with suppress(OSError):  # after SIGHUP there may be no terminal
            print(f"qbdlib: {text}", file=sys.stderr)
        return 128 + cause
