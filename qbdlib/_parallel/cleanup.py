"""Termination of all the processes that a job has started.

The job's first process is given a mark: an environment variable with a unique name, which its descendants
inherit. They can therefore be found even if they have left its session, or if their parent has died.

Run as a program, this file is a guard process. It cleans up once the process that started it has ended, even
by SIGKILL. For that reason it imports nothing from qbdlib.
"""

import secrets
import shutil
import subprocess
import sys
import time
from contextlib import suppress

import psutil

# A process may fork while it is being killed, so the search is repeated. The repetitions are limited,
# because a process that is blocked in the operating system cannot be killed.
_MAX_KILL_ROUNDS = 100
_PAUSE_SECONDS = 0.02


def new_mark() -> str:
    return f"QBDLIB_MARK_{secrets.token_hex(8).upper()}"


def _marked(mark: str) -> list[psutil.Process]:
    """The live processes with this mark, and their descendants. All are younger than this process."""
    born = psutil.Process().create_time()
    found = []
    for pid in psutil.pids():
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            if process.create_time() >= born and mark in process.environ():
                found += [process, *process.children(recursive=True)]
    return found


def end_marked(mark: str) -> None:
    """Kill every process that has this mark."""
    for _ in range(_MAX_KILL_ROUNDS):
        processes = _marked(mark)
        if not processes:
            return
        for process in processes:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(_PAUSE_SECONDS)


def clean_up(mark: str, scratch: str) -> None:
    end_marked(mark)
    shutil.rmtree(scratch, ignore_errors=True)


def start_guard(mark: str, scratch: str) -> "subprocess.Popen[bytes]":
    """Start a process that calls `clean_up` when this one ends. Signals to this group do not reach it."""
    return subprocess.Popen(
        [sys.executable, "-P", __file__, mark, scratch],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )


if __name__ == "__main__":
    sys.stdin.read()  # nothing is ever written, so this returns when the other end is closed
    clean_up(*sys.argv[1:])
