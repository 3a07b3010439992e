"""Handing calls to an executor a few at a time, so that a large grid needs little memory."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from qbdlib._parallel.calls import Reply, described, pack

# The longest wait between two calls of `watch`.
_WATCH_SECONDS = 1.0


def dispatch(
    submit: Callable[[bytes], Future[Reply]],
    function: Callable[..., Any],
    calls: Mapping[int, dict[str, Any]],
    watch: Callable[[], int],
) -> Iterator[tuple[int, Future[Reply]]]:
    """Each call's number and finished future. `watch` says how many may be under way, or raises to stop."""
    waiting = list(reversed(list(calls)))
    under_way: dict[Future[Reply], int] = {}
    finished: SimpleQueue[Future[Reply]] = SimpleQueue()
    room = watch()
    while waiting or under_way:
        while waiting and len(under_way) < room:
            number = waiting.pop()
            future = _submitted(submit, function, calls[number])
            under_way[future] = number
            future.add_done_callback(finished.put)
        with suppress(Empty):
            future = finished.get(timeout=_WATCH_SECONDS)
            yield under_way.pop(future), future
        if under_way and finished.empty():
            room = watch()


def _submitted(
    submit: Callable[[bytes], Future[Reply]], function: Callable[..., Any], keywords: dict[str, Any]
) -> Future[Reply]:
    try:
        call = pack(function, keywords)
    except Exception as error:  # what cannot be pickled fails this call alone
        failed: Future[Reply] = Future()
        failed.set_result(Reply(error=described(error)))
        return failed
    return submit(call)
