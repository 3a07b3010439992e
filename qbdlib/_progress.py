"""A progress bar for any slow call, at almost no cost to fast ones.

A `watched` function enters its name in a table for as long as it runs. One background thread reads the table,
and draws a bar on standard error for each call that has run for a few seconds. The bar therefore appears even
during a single long matrix product. A loop reports its progress by iterating over `counted`.

Every exported function is marked `watched`, and `Public` does the same for every public method.
"""

import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

from qbdlib.errors import ModelTooLargeError

QUIET_SECONDS = 4.0
_REFRESH_SECONDS = 0.25
_MAX_RUN_SECONDS = 24 * 3600

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def is_silenced() -> bool:
    """Whether bars are hidden. Unless QBDLIB_PROGRESS is set, they show only in a terminal or notebook."""
    setting = os.environ.get("QBDLIB_PROGRESS")
    if setting == "0" or sys.stderr is None:
        return True
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel.")
    in_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return not (setting == "1" or in_notebook or in_terminal)


class _Loop:
    """The progress of a loop over `counted`."""

    def __init__(self, unit: str, total: int | None) -> None:
        self.unit = unit
        self.total = total
        self.done = 0


class _Call:
    """A running `watched` call, and its bar."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.began = time.monotonic()
        self.loop: _Loop | None = None
        self.bar: Any = None

    def draw(self) -> None:
        from tqdm import tqdm

        minutes, seconds = divmod(int(time.monotonic() - self.began), 60)
        layout = f"{self.name} [{minutes:02d}:{seconds:02d}]"
        loop = self.loop or _Loop("", None)
        if loop.total:
            layout += " {percentage:3.0f}%|{bar:20}| {n}/{total} " + loop.unit
        elif loop.done:
            layout += " {n} " + loop.unit
        if self.bar is None:
            self.bar = tqdm(bar_format=self.name, leave=False)
        self.bar.bar_format = layout
        self.bar.total = loop.total
        self.bar.n = loop.done
        self.bar.refresh()


class _Watcher:
    """The running calls, by thread, and the thread that draws their bars, which ends when none is left."""

    def __init__(self) -> None:
        self.calls: dict[int, _Call] = {}
        self._lock = threading.Lock()
        self._awake = False

    def begin(self, name: str) -> None:
        with self._lock:
            self.calls[threading.get_ident()] = _Call(name)
            if self._awake:
                return
            try:
                threading.Thread(target=self._watch, name="qbdlib progress", daemon=True).start()
            except RuntimeError:  # Python is shutting down, or has no threads: work on without a bar
                return
            self._awake = True

    def end(self) -> None:
        with self._lock:
            call = self.calls.pop(threading.get_ident(), None)
            if call and call.bar is not None:
                call.bar.close()

    def _watch(self) -> None:
        while True:
            time.sleep(_REFRESH_SECONDS)
            with self._lock:
                self._awake = False
                if not self.calls:
                    return
                for call in self.calls.values():
                    is_slow = time.monotonic() - call.began > QUIET_SECONDS
                    if is_slow and not is_silenced():
                        call.draw()
                self._awake = True


_watcher = _Watcher()


def _reset_after_fork() -> None:
    """Reset the watcher in a forked process, which has its parent's table and lock but not its threads."""
    global _watcher
    _watcher = _Watcher()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


def is_watching() -> bool:
    """Whether this thread is within a `watched` call."""
    return threading.get_ident() in _watcher.calls


def watched(name: str) -> Callable[[Callable[_Arguments, _Value]], Callable[_Arguments, _Value]]:
    """Show a bar with this name if the function is slow. Of nested calls, only the outermost is shown."""

    def decorate(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
        @functools.wraps(function)
        def run(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Value:
            if is_watching():
                return function(*args, **keywords)
            try:
                _watcher.begin(name)
                return function(*args, **keywords)
            finally:
                _watcher.end()

        run.__dict__["progress_label"] = name
        return run

    return decorate


def counted(items: Iterable[_Value], unit: str, total: int | None = None) -> Iterator[_Value]:
    """The items, counted on the bar of the call under way. Of nested loops, the outermost is counted."""
    call = _watcher.calls.get(threading.get_ident())
    if call is None or call.loop is not None:
        yield from items
        return
    loop = call.loop = _Loop(unit, total)
    try:
        for item in items:
            yield item
            loop.done += 1
    finally:
        call.loop = None


def require_time(seconds: float, what: str, advice: str) -> None:
    """Refuse work that would take more than a day."""
    if seconds > _MAX_RUN_SECONDS:
        raise ModelTooLargeError(f"{what} would take about {seconds / _MAX_RUN_SECONDS:.2g} days; {advice}")
