"""Turning a request to stop into an exception, so that a command ends its processes and saves its work."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# A closing terminal or an impatient user repeats the signal, which must not cut the cleaning up short.
_CLEANUP_SECONDS = 15


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__()
        self.signal = signal.Signals(number)


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Raise `Stopped` at SIGINT, SIGTERM or SIGHUP. One that is ignored, as under nohup, stays so."""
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
