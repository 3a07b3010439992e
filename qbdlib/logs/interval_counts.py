"""Interval reports, in which a row counts the arrivals from its own time until the next row's."""

import re

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError
from qbdlib.logs import advice
from qbdlib.logs.header import Header, words
from qbdlib.logs.timestamps import SECOND, Instants

_MIN_ROWS = 4
_MINUTE = 60 * SECOND
_QUARTER_HOUR = 15 * _MINUTE
_AVERAGED = re.compile(r"\b(aht|att|acht|avg|average|mean)\b")


def _grid_step(instants: Instants) -> int:
    """The interval length if the times form a regular grid, as in a report; otherwise 0.

    Most distinct times must be one step apart, and most must occur equally often.
    """
    times, repeats = np.unique(instants, return_counts=True)
    steps = np.diff(times)
    if not len(steps) or (len(instants) < _MIN_ROWS and (times % _QUARTER_HOUR).any()):
        return 0
    step = int(steps.min())
    is_even = np.mean(steps == step) > 0.5 and not (steps % step).any()
    return step if is_even and np.mean(repeats == np.median(repeats)) > 0.7 else 0


def check_for_report(instants: Instants, header: Header, used: list[int], has_service: bool) -> str | None:
    """Raise if the log is clearly an interval report, and return a warning if it may be one."""
    columns = [k for k in header.numeric_columns() if k not in used and set(header.samples[k]) != {"1"}]
    if not columns or (step := _grid_step(instants)) < SECOND:
        return None
    named = advice.counting_columns(header, columns)
    is_averaged = any(_AVERAGED.search(words(name)) for name in header.names)
    if not named and (step % _MINUTE or len(instants) < _MIN_ROWS):
        return None
    demand = advice.demand_columns(header, named)
    if len(demand) == 1:
        which = f"the column {header.label(demand[0])}"
        option = f"counts={header.label(demand[0])}"
        if not has_service and (service := advice.service_options(header, used + named, is_report=True)):
            option += f" and {service}"
    else:
        which = f"one of the columns {advice.column_labels(header, demand or columns)}"
        option = "counts= to it"
    message = (
        f"the rows are {step / SECOND:g} s apart, so {which} seems to count the arrivals in each interval: "
        f"set {option}; or counts=False if each row is one arrival"
    )
    if named or is_averaged or not has_service:
        raise InvalidModelError(message)
    return f"T{message[1:]}."


def sample_arrivals(
    instants: Instants, counts: Array, max_arrivals: int
) -> tuple[NDArray[np.intp], Instants, float]:
    """Place the counted arrivals uniformly at random within their intervals, with a fixed seed.

    Returns the row of each arrival, its time, and the interval length in seconds.
    """
    steps, repeats = np.unique(np.diff(np.unique(instants)), return_counts=True)
    if not len(steps):
        raise InvalidModelError("counts need at least two intervals, to show how long one is")
    step = int(steps[repeats.argmax()])
    if steps[0] < 0.9 * step or (len(instants) >= _MIN_ROWS and repeats.max() < repeats.sum() / 3):
        raise InvalidModelError(
            f"counts need intervals of one length, but rows are {steps[0] / SECOND:g} s and "
            f"{steps[1] / SECOND:g} s apart"
        )
    if counts.sum() > max_arrivals:
        raise InvalidModelError(
            f"the counts add up to over the limit of {max_arrivals:,} arrivals: split them by time"
        )
    rows = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
    return rows, instants[rows] + np.random.default_rng(0).integers(step, size=len(rows)), step / SECOND
