"""Input validation, and the checks of memory and stability that precede a computation.

The `as_` functions convert a user's input to an array or a number, or raise an error that names the cause.
"""

import datetime
import math
import numbers
import os
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from qbdlib.errors import InvalidModelError, ModelTooLargeError, UnstableQueueError, warn

Array: TypeAlias = NDArray[np.float64]
EPS = float(np.finfo(np.float64).eps)
_INPUT_ROUNDING_TOLERANCE = 256 * EPS  # the rounding error that a few operations may leave in an input
_DATETIME_TYPES = (np.timedelta64, np.datetime64, datetime.timedelta, datetime.date, datetime.time)


def is_masked(x: Any) -> bool:
    """Whether `x` is a masked array. The test avoids numpy.ma, which is slow to import."""
    return isinstance(x, np.ndarray) and hasattr(x, "mask")


def _datetime_error(name: str) -> InvalidModelError:
    return InvalidModelError(
        f"{name} must be numbers in the model's own unit of time, not dates or time spans; for seconds, "
        'take spans / np.timedelta64(1, "s"), or spans.dt.total_seconds() in pandas; for dates, the spans '
        "are times - times.min()"
    )


def as_floats(x: Any, name: str, text: bool = False) -> Array:
    """A float64 copy of `x`, which may hold infinities and NaN. Strings are parsed only with `text`."""
    for part in x if isinstance(x, list | tuple) else [x]:
        if is_masked(part) and part.mask.any():
            raise InvalidModelError(
                f"{name} has masked entries; drop them with .compressed(), or give them values with .filled()"
            )
    try:
        given = np.asarray(x.toarray() if hasattr(x, "toarray") else x)
        kind = given.dtype.kind
        holds_time_objects = kind == "O" and any(isinstance(item, _DATETIME_TYPES) for item in given.flat)
        holds_times = kind in "Mm" or holds_time_objects
        if not holds_times:
            if x is None or kind == "c" or (kind in "SU" and not text):
                raise TypeError
            return np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InvalidModelError(
            f"{name} must hold real numbers, in rows of equal length; got {x!r:.80}"
        ) from None
    except OverflowError:
        raise InvalidModelError(f"{name} holds a number too large for floating point") from None
    raise _datetime_error(name)


def as_array(x: Any, name: str) -> Array:
    """A finite float64 copy of `x`."""
    array = as_floats(x, name)
    if not np.isfinite(array).all():
        _refuse_entry(array, ~np.isfinite(array), name, "not a finite number")
    return array


def as_vector(x: Any, name: str) -> Array:
    """A non-empty vector; a single row or column counts as one."""
    array = as_array(x, name)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise InvalidModelError(f"{name} must be a non-empty vector; its shape is {array.shape}")
    return array.ravel()


def as_sample(x: Any, name: str) -> Array:
    """A vector of non-negative observations, without those that are masked."""
    if is_masked(x) and x.size == max(x.shape, default=1):
        x = x.compressed()
    sample = as_vector(x, name)
    require_nonnegative(sample, name)
    return sample


def as_waiting_times(x: Any, name: str = "t") -> Array:
    """An array of times of any shape, with entries from 0 to inf."""
    waits = as_floats(x, name)
    if not (waits >= 0).all():
        _refuse_entry(waits, ~(waits >= 0), name, "not a time of 0 or more")
    return waits


def as_matrix(x: Any, name: str, shape: tuple[int, int] | None = None) -> Array:
    """A matrix of the given shape, or a square one."""
    array = as_array(x, name)
    given = array.shape
    if array.size == 1:
        array = array.reshape(1, 1)
    if shape is None and (array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0):
        raise InvalidModelError(f"{name} must be a square matrix; its shape is {given}")
    if shape is not None and array.shape != shape:
        raise InvalidModelError(f"{name} must have shape {shape}; its shape is {given}")
    return array


def _as_number(x: Any, name: str) -> float:
    """`x` as one finite real number, even from an array of size 1; else NaN, which fails all comparisons."""
    if type(x) in (int, float) and abs(x) < 1e300:  # the usual case, which skips the slow tests below
        return cast(float, x)
    if isinstance(x, np.ndarray) and x.size == 1:
        x = x.flat[0]
    if isinstance(x, _DATETIME_TYPES):
        raise _datetime_error(name)
    if isinstance(x, bool) or not isinstance(x, numbers.Real | Decimal):
        return math.nan
    try:
        number = float(x)
    except OverflowError:
        raise InvalidModelError(f"{name} is too large for floating point") from None
    if not math.isfinite(number):
        return math.nan
    return int(x) if isinstance(x, numbers.Integral) else number


def as_count(x: Any, name: str, minimum: int = 1) -> int:
    number = _as_number(x, name)
    if not (number >= minimum and number == int(number)):
        raise InvalidModelError(f"{name} must be a whole number, at least {minimum}; got {x!r}")
    return int(number)


def as_positive(x: Any, name: str) -> float:
    number = _as_number(x, name)
    if not number > 0:
        raise InvalidModelError(f"{name} must be a positive, finite number; got {x!r}")
    return float(number)


def as_probability(x: Any, name: str) -> float:
    number = _as_number(x, name)
    if not -_INPUT_ROUNDING_TOLERANCE <= number <= 1 + _INPUT_ROUNDING_TOLERANCE:
        raise InvalidModelError(f"{name} must be a probability, from 0 to 1; got {x!r}")
    return min(max(float(number), 0.0), 1.0)


def as_probabilities(x: Any, name: str) -> Array:
    """An array of any shape, with entries from 0 to 1."""
    array, tolerance = as_array(x, name), entry_tolerance(x)
    outside = (array < -tolerance) | (array > 1 + tolerance)
    if outside.any():
        _refuse_entry(array, outside, name, "not a probability")
    return np.asarray(np.clip(array, 0, 1))


def as_distribution(x: Any, name: str) -> Array:
    """A probability vector, rescaled to sum to exactly 1."""
    vector = nonnegative(as_vector(x, name), name, entry_tolerance(x))
    total = float(vector.sum())
    if abs(total - 1) > row_sum_tolerance(x):
        raise InvalidModelError(f"{name} sums to {total:.12g}, not 1")
    return vector / total


def _refuse_entry(array: Array, bad: NDArray[np.bool_], name: str, reason: str) -> None:
    """Raise an error that gives the position and the value of the first `bad` entry."""
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    position = {1: "entry {} of ", 2: "row {}, column {} of "}.get(array.ndim, "").format(*index)
    raise InvalidModelError(f"{position}{name} is {array[index]:.12g}, which is {reason}")


def require_nonnegative(array: Array, name: str) -> None:
    if array.size and array.min() < 0:
        _refuse_entry(array, array < 0, name, "negative")


def require_positive(array: Array, name: str) -> None:
    if array.min() <= 0:
        _refuse_entry(array, array <= 0, name, "not positive")


def nonnegative(array: Array, name: str, tolerance: Array | float) -> Array:
    """`array` with its rounding errors below 0, such as 1 - .9 - .1, set to 0, up to the `tolerance`."""
    if array.min() >= 0:
        return array
    if (array < -tolerance).any():
        _refuse_entry(array, array < -tolerance, name, "negative")
    return np.maximum(array, 0)


def _single_precision(*given: Any) -> bool:
    for x in given:
        kinds = [x.dtype] if hasattr(x, "dtype") else getattr(x, "dtypes", [])
        if any(kind == np.float32 for kind in kinds):
            return True
    return False


def row_sum_tolerance(*given: Any) -> float:
    """The relative tolerance for a row sum, given the floating-point precision of the input."""
    return 1e-5 if _single_precision(*given) else 1e-10


def entry_tolerance(*given: Any) -> float:
    """The tolerance for one entry, relative to its row: the rounding error of a few operations."""
    return 1e-6 if _single_precision(*given) else _INPUT_ROUNDING_TOLERANCE


def require_row_sums(sums: Array, target: int, tolerance: Array | float, name: str) -> None:
    bad = np.abs(sums - target) > tolerance
    if bad.any():
        row = int(bad.argmax())
        raise InvalidModelError(f"row {row} of {name} sums to {sums[row]:.12g}, not {target}")


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _machine_memory() -> float:
    """The machine's memory in bytes, or the container's limit if that is lower."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return 8e9
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # not in a container with a limit
        return total


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse work that needs more than QBDLIB_MEMORY_GB, by default half of the machine's memory."""
    setting = os.environ.get("QBDLIB_MEMORY_GB")
    if setting is None and n_bytes < 1e8:
        return
    try:
        limit = _machine_memory() / 2 if setting is None else float(setting) * 1e9
    except ValueError:
        raise InvalidModelError(f"QBDLIB_MEMORY_GB must be a number; got {setting!r}") from None
    if n_bytes > limit:
        need = f"about {n_bytes / 1e9:.3g}" if n_bytes < 1e300 else "more than 1e291"
        raise ModelTooLargeError(f"{what} needs {need} GB and the limit is {limit / 1e9:.3g} GB; {advice}")


MAX_STABLE_LOAD = 1 - 16 * EPS
"""A load this high cannot be distinguished from 1 in floating point."""


def require_stable(load: float, what: str, advice: str) -> None:
    """Raise an error if the load is at least 1, to within rounding; warn if it is very close to 1."""
    if load >= MAX_STABLE_LOAD:
        raise UnstableQueueError(
            f"{what} is unstable: its load is {load:.12g}, and must be below 1; {advice}"
        )
    if load > 1 - 1e-10:
        message = f"the load is 1 - {1 - load:.1e}, so rounding alone causes a relative error of "
        warn(message + f"{EPS / (1 - load):.0e} in the results")
