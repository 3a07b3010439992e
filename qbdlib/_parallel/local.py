"""Function calls in local worker processes.

Each process runs one call at a time, and is replaced when it dies or times out. The pools of loky and Dask
are not used, because they fail or repeat other calls when a process dies, and cannot stop a running call.
"""

import math
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any

import cloudpickle
from loky.backend import get_context
from loky.backend.utils import kill_process_tree

from qbdlib._parallel.calls import Reply, attempt, dispatch
from qbdlib._parallel.cleanup import clean_up, new_mark, start_guard

# The environment variable that names a folder which is removed with the worker, however that ends.
SCRATCH = "QBDLIB_SCRATCH"
# How often a waiting thread checks the deadline, the process, and whether its call is still wanted.
_POLL_SECONDS = 0.1
# What a worker sends before its reply, when the call's time begins to count.
_STARTED = b""
_STARTING = threading.Lock()


def _serve(connection: Any) -> None:
    """The main loop of a worker process."""
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C reaches the whole group; the parent acts on it
    multiprocessing.current_process().daemon = False  # so that a call may start processes of its own
    with suppress(EOFError, OSError):  # the parent has gone
        while True:
            reply = attempt(connection.recv_bytes(), lambda: connection.send_bytes(_STARTED))
            with suppress(OSError, ValueError, AttributeError):  # a stream may be closed, or None
                sys.stdout.flush()
                sys.stderr.flush()
            connection.send_bytes(cloudpickle.dumps(reply))


def _launch(process: Any) -> None:
    """Start a process, even from a daemon such as a Dask worker, which Python normally forbids."""
    parent = multiprocessing.current_process()
    with _STARTING:
        was_daemon = parent.daemon
        parent.daemon = False
        try:
            process.start()
        finally:
            parent.daemon = was_daemon


def _cause_of_death(code: int | None) -> str:
    if code is not None and code < 0:
        return f"its process died of signal {-code} ({signal.strsignal(-code)})"
    return f"its process died with exit status {code}"


class Worker:
    """A worker process, for use by one thread at a time. The process starts with the first call."""

    def __init__(self) -> None:
        self._process: Any = None
        self._resources = ExitStack()

    def _start(self) -> None:
        mark, scratch = new_mark(), tempfile.mkdtemp(prefix="qbdlib-")
        guard = self._resources.enter_context(start_guard(mark, scratch))
        self._resources.callback(guard.kill)
        self._resources.callback(clean_up, mark, scratch)
        context = get_context("loky")
        self._connection, far_end = context.Pipe()
        self._resources.enter_context(self._connection)
        threads = os.environ.get("OPENBLAS_NUM_THREADS", "1")
        environment = {mark: "1", SCRATCH: scratch, "OPENBLAS_NUM_THREADS": threads}
        process = context.Process(target=_serve, args=(far_end,), env=environment, daemon=True)
        with far_end:
            _launch(process)
        self._process = process

    def close(self) -> None:
        """End the process and all that it started."""
        with self._resources:
            if self._process is not None and self._process.is_alive():
                kill_process_tree(self._process)
        self._process = None

    def call(self, call: bytes, timeout: float | None, abandoned: Callable[[], bool]) -> Reply:
        """The reply to a packed call, which is stopped after `timeout` seconds or once it is `abandoned`."""
        is_fresh = self._process is None
        if is_fresh:
            self._start()
        started = False
        try:
            self._connection.send_bytes(call)
            message = self._receive(None, abandoned)
            started = message == _STARTED
            if started:
                message = self._receive(timeout, abandoned)
            reply: Reply = cloudpickle.loads(message)
            return reply
        except TimeoutError:
            self.close()
            return Reply(error=f"timed out after {timeout:g} s" if timeout else "stopped")
        except (EOFError, OSError):
            process = self._process
            process.join(_POLL_SECONDS)
            self.close()
        if not started and not is_fresh:  # it died between two calls, which is no fault of this one
            return self.call(call, timeout, abandoned)
        return Reply(error=_cause_of_death(process.exitcode))

    def _receive(self, timeout: float | None, abandoned: Callable[[], bool]) -> bytes:
        deadline = time.monotonic() + (timeout or math.inf)
        while not self._connection.poll(_POLL_SECONDS):
            if abandoned() or time.monotonic() > deadline:
                raise TimeoutError
            if not self._process.is_alive():  # a child of it may hold the connection open
                raise EOFError
        return bytes(self._connection.recv_bytes())


def run_locally(
    function: Callable[..., Any], calls: Sequence[dict[str, Any]], count: int, timeout: float | None
) -> Generator[tuple[int, Reply], None, None]:
    """Run the calls in `count` worker processes, each of which is managed by a thread of its own."""
    workers: dict[int, Worker] = defaultdict(Worker)
    stopped = threading.Event()
    threads = ThreadPoolExecutor(count)

    def run(call: bytes) -> Reply:
        return workers[threading.get_ident()].call(call, timeout, stopped.is_set)

    def submit(call: bytes) -> Future[Reply]:
        return threads.submit(run, call)

    max_pending = 2 * count  # so that a thread which finishes finds its next call waiting
    try:
        for number, future in dispatch(submit, function, dict(enumerate(calls)), lambda: max_pending):
            yield number, future.result()
    finally:
        stopped.set()
        threads.shutdown(cancel_futures=True)
        for worker in workers.values():
            worker.close()
