"""Calls on this machine."""

import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from qbdlib._parallel.calls import Reply
from qbdlib._parallel.dispatch import dispatch
from qbdlib._parallel.worker import Worker


def run_locally(
    function: Callable[..., Any], calls: Sequence[dict[str, Any]], count: int, timeout: float | None
) -> Generator[tuple[int, Reply], None, None]:
    """Each of `count` threads waits on a worker of its own."""
    workers: dict[int, Worker] = defaultdict(Worker)
    stopped = threading.Event()
    threads = ThreadPoolExecutor(count)

    def run(call: bytes) -> Reply:
        return workers[threading.get_ident()].call(call, timeout, stopped.is_set)

    def submit(call: bytes) -> Future[Reply]:
        return threads.submit(run, call)

    room = 2 * count  # so that a thread which finishes finds its next call waiting
    try:
        for number, future in dispatch(submit, function, dict(enumerate(calls)), lambda: room):
            yield number, future.result()
    finally:
        stopped.set()
        threads.shutdown(cancel_futures=True)
        for worker in workers.values():
            worker.close()
