"""One call of a function, packed to cross between processes, and what comes back from it."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle


class Warned(NamedTuple):
    """`text` is "Category: message", on one line. `category` can be raised again with any message."""

    category: type[Warning]
    text: str


class Reply(NamedTuple):
    """A call's value, or else its `error` as text. The value is pickled until `unpack` has seen it."""

    value: Any = None
    error: str | None = None
    warned: tuple[Warned, ...] = ()


def described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def pack(function: Callable[..., Any], keywords: dict[str, Any]) -> bytes:
    return bytes(cloudpickle.dumps((function, keywords)))


def attempt(call: bytes, on_start: Callable[[], None] = lambda: None) -> Reply:
    """Make a packed call. `on_start` runs once its function, and the modules that it needs, are loaded."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            function, keywords = cloudpickle.loads(call)
            on_start()
            value = function(**keywords)
            if isinstance(value, BaseException):
                raise value
            reply = Reply(cloudpickle.dumps(value))
        except BaseException as error:  # sys.exit() too is the failure of this call alone
            reply = Reply(error=described(error))
    return reply._replace(warned=tuple(dict.fromkeys(map(_warned, caught))))


def _warned(caught: warnings.WarningMessage) -> Warned:
    category = caught.category
    text = " ".join(f"{category.__name__}: {caught.message}".split())
    has_own_arguments = inspect.isfunction(category.__init__)
    return Warned(UserWarning if has_own_arguments else category, text)


def unpack(reply: Reply) -> Reply:
    if reply.error:
        return reply
    try:
        return reply._replace(value=cloudpickle.loads(reply.value))
    except Exception as error:
        return reply._replace(value=None, error=described(error))
