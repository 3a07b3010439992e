"""Function calls that are pickled to run in another process, their replies, and their dispatch.

Calls are submitted to an executor a few at a time, so that a large grid needs little memory.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import cloudpickle


class CaughtWarning(NamedTuple):
    """A warning from a call. `text` is "Category: message", on one line; `category` takes any message."""

    category: type[Warning]
    text: str


class Reply(NamedTuple):
    """A call's value, or else its `error` as text. The value stays pickled until `unpack` is applied."""

    value: Any = None
    error: str | None = None
    warned: tuple[CaughtWarning, ...] = ()


def error_text(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def pack(function: Callable[..., Any], keywords: dict[str, Any]) -> bytes:
    return bytes(cloudpickle.dumps((function, keywords)))


def attempt(call: bytes, on_start: Callable[[], None] = lambda: None) -> Reply:
    """Run a pickled call. `on_start` runs once its function, and the modules that it needs, are loaded."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            function, keywords = cloudpickle.loads(call)
            on_start()
            value = function(**keywords)
            if isinstance(value, BaseException):
                raise value
            reply = Reply(cloudpickle.dumps(value))
        except BaseException as error:  # even sys.exit() fails only this call
            reply = Reply(error=error_text(error))
    return reply._replace(warned=tuple(dict.fromkeys(map(_caught_warning, caught))))


def _caught_warning(caught: warnings.WarningMessage) -> CaughtWarning:
    category = caught.category
    text = " ".join(f"{category.__name__}: {caught.message}".split())
    has_own_arguments = inspect.isfunction(category.__init__)
    return CaughtWarning(UserWarning if has_own_arguments else category, text)


def unpack(reply: Reply) -> Reply:
    if reply.error:
        return reply
    try:
        return reply._replace(value=cloudpickle.loads(reply.value))
    except Exception as error:
        return reply._replace(value=None, error=error_text(error))


# The longest wait between two calls of `watch`.
_WATCH_SECONDS = 1.0


def dispatch(
    submit: Callable[[bytes], Future[Reply]],
    function: Callable[..., Any],
    calls: Mapping[int, dict[str, Any]],
    watch: Callable[[], int],
) -> Iterator[tuple[int, Future[Reply]]]:
    """Submit the calls, and yield each one's index and future as it finishes.

    `watch` returns the number of calls that may be pending at once, or raises an exception to stop the run.
    """
    waiting = list(reversed(list(calls)))
    pending: dict[Future[Reply], int] = {}
    finished: SimpleQueue[Future[Reply]] = SimpleQueue()
    max_pending = watch()
    while waiting or pending:
        while waiting and len(pending) < max_pending:
            number = waiting.pop()
            future = _submitted(submit, function, calls[number])
            pending[future] = number
            future.add_done_callback(finished.put)
        with suppress(Empty):
            future = finished.get(timeout=_WATCH_SECONDS)
            yield pending.pop(future), future
        if pending and finished.empty():
            max_pending = watch()


def _submitted(
    submit: Callable[[bytes], Future[Reply]], function: Callable[..., Any], keywords: dict[str, Any]
) -> Future[Reply]:
    try:
        call = pack(function, keywords)
    except Exception as error:  # an argument that cannot be pickled fails only this call
        failed: Future[Reply] = Future()
        failed.set_result(Reply(error=error_text(error)))
        return failed
    return submit(call)
