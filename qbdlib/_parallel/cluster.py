"""Function calls on a Dask cluster.

A Dask worker runs each call in a child process, so that it survives a crash or a timeout of the call.
"""

import logging
import math
import os
import secrets
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from qbdlib._parallel.calls import Reply, attempt, dispatch, error_text
from qbdlib._parallel.local import Worker
from qbdlib.errors import QbdError

_CONNECT_SECONDS = 10
# A scheduler that is silent for this long is taken to be dead.
_ANSWER_SECONDS = 30
# Long enough for a dead worker to be restarted. A cluster behind a job scheduler may need
# longer, which the environment variable allows.
_WORKER_WAIT_SECONDS = 30
_WORKER_WAIT_VARIABLE = "QBDLIB_WORKER_WAIT"
# How often the scheduler is asked for its workers.
_WORKER_POLL_SECONDS = 1.0
# Calls sent beyond those that can run, which lets a cluster that adapts to its load see the demand.
_BACKLOG = 1000
# A process waits this long on a Dask worker for the next call of its run, which saves starting another.
_IDLE_SECONDS = 1.0
# These log tracebacks when a scheduler goes away, which is reported here in one line.
_NOISY_LOGGERS = ("distributed.client", "distributed.batched", "distributed.core", "distributed.comm")
# How Dask's get_worker() and get_client() fail outside a Dask worker.
_NEEDS_DASK = ("ValueError: No worker found", "ValueError: No global client found")

# On a Dask worker: the idle processes, by run and thread. Whoever pops one owns it.
_idle_workers: dict[tuple[str, int], tuple[Worker, threading.Timer]] = {}


def _dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise QbdError("a scheduler needs Dask: install qbdlib with its `cluster` extra") from None
    return distributed


def _close_idle_worker(owner: tuple[str, int]) -> None:
    """Close the idle process of this run and thread, if there is one."""
    if idle := _idle_workers.pop(owner, None):
        worker, _ = idle
        worker.close()


def _task(run: str, call: bytes, timeout: float | None) -> Reply:
    """Run one call, from a thread of a Dask worker."""
    host = _dask().get_worker()
    key = host.get_current_task()

    def abandoned() -> bool:
        task = host.state.tasks.get(key)
        return task is None or task.state == "cancelled" or host.status.name in ("closing", "closed")

    owner = run, threading.get_ident()
    worker, timer = _idle_workers.pop(owner, (Worker(), None))
    if timer:
        timer.cancel()
    try:
        reply = worker.call(call, timeout, abandoned)
    finally:
        timer = threading.Timer(_IDLE_SECONDS, _close_idle_worker, [owner])
        _idle_workers[owner] = worker, timer
        timer.start()
    if timeout is None and (reply.error or "").startswith(_NEEDS_DASK):
        return attempt(call)
    return reply


def _worker_wait() -> float:
    text = os.environ.get(_WORKER_WAIT_VARIABLE) or str(_WORKER_WAIT_SECONDS)
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise QbdError(f"{_WORKER_WAIT_VARIABLE} must be a number of seconds; got {text!r}")


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    dask = _dask()
    with ExitStack() as stack:
        for logger in map(logging.getLogger, _NOISY_LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        try:
            client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise QbdError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
        try:
            yield client
        finally:
            with suppress(OSError):  # closing fails if the scheduler is dead
                client.close(timeout=_CONNECT_SECONDS)


class _Cluster:
    """A client that raises QbdError when its scheduler is dead, or has long had no workers."""

    def __init__(self, client: Any, address: str, timeout: float | None) -> None:
        self._client, self._address, self._timeout = client, address, timeout
        self._executor = client.get_executor(pure=False)
        self._run = secrets.token_hex(8)
        self._wait = _worker_wait()
        self._threads = 0
        self._asked = -math.inf
        self._last_had_workers = time.monotonic()

    def _lost(self) -> QbdError:
        return QbdError(f"lost the Dask scheduler at {self._address!r}; start it again, and repeat the run")

    def submit(self, call: bytes) -> Future[Reply]:
        try:
            future: Future[Reply] = self._executor.submit(_task, self._run, call, self._timeout)
        except Exception:
            if self._client.status == "running":
                raise
            raise self._lost() from None
        return future

    def watch(self) -> int:
        """The number of calls that may be pending. Raises QbdError if the cluster cannot run any."""
        if time.monotonic() - self._asked >= _WORKER_POLL_SECONDS:
            self._threads = self._count_threads()
            self._asked = time.monotonic()
            if self._threads:
                self._last_had_workers = self._asked
            elif self._asked - self._last_had_workers >= self._wait:
                raise QbdError(
                    f"the Dask scheduler at {self._address!r} has had no workers for {self._wait:g} s; "
                    f"start one, or set {_WORKER_WAIT_VARIABLE} to the seconds to wait"
                )
        return self._threads + _BACKLOG

    def _count_threads(self) -> int:
        scheduler = self._client.scheduler
        if self._client.status != "running" or scheduler is None:
            raise self._lost()
        try:
            return sum(self._client.sync(scheduler.ncores, callback_timeout=_ANSWER_SECONDS).values())
        except (OSError, RuntimeError):
            raise self._lost() from None

    def reply(self, future: Future[Reply]) -> Reply | None:
        """The reply to a call, or None if Dask dropped it because the workers that held it kept dying."""
        if future.cancelled():
            raise self._lost()
        error = future.exception()
        if error is None:
            return future.result()
        if self._client.status != "running":
            raise self._lost()
        return None if isinstance(error, _dask().KilledWorker) else Reply(error=error_text(error))


def run_on_cluster(
    function: Callable[..., Any], calls: Sequence[dict[str, Any]], address: str, timeout: float | None
) -> Generator[tuple[int, Reply], None, None]:
    with _connected(address) as client:
        cluster = _Cluster(client, address, timeout)
        suspects = []
        for number, future in dispatch(cluster.submit, function, dict(enumerate(calls)), cluster.watch):
            reply = cluster.reply(future)
            if reply is None:
                suspects.append(number)
            else:
                yield number, reply
        # Dask blames every call that a dying worker held, so if there are several, each is retried alone.
        for number in suspects:
            reply = None
            if len(suspects) > 1:
                ((_, future),) = dispatch(cluster.submit, function, {number: calls[number]}, cluster.watch)
                reply = cluster.reply(future)
            yield number, reply or Reply(error="every Dask worker that ran it died")
