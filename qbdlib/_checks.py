"""Turning users' input into arrays and numbers, or into an error that names the cause."""

import math
import numbers
import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qbdlib.errors import InvalidModelError, ModelTooLargeError

Array: TypeAlias = NDArray[np.float64]
EPS = float(np.finfo(np.float64).eps)


def as_array(x: Any, name: str) -> Array:
    """A finite float64 copy of `x`."""
    try:
        given = np.asarray(x.toarray() if hasattr(x, "toarray") else x)
        if given.dtype.kind in "cSUMm" or x is None:
            raise TypeError
        array = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        if getattr(getattr(x, "dtype", None), "kind", "") in ("M", "m"):
            raise InvalidModelError(
                f"{name} must be numbers, not dates or time spans; in pandas, take "
                "(times - times.min()).dt.total_seconds() or spans.dt.total_seconds()"
            ) from None
        raise InvalidModelError(
            f"{name} must hold real numbers, in rows of equal length; got {x!r:.80}"
        ) from None
    if not np.isfinite(array).all():
        _refuse(array, ~np.isfinite(array), name, "not a finite number")
    return array


def as_vector(x: Any, name: str) -> Array:
    """A non-empty vector; a single row or column counts as one."""
    array = as_array(x, name)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise InvalidModelError(f"{name} must be a non-empty vector; its shape is {array.shape}")
    return array.ravel()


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


def _is_real(x: Any) -> bool:
    return isinstance(x, numbers.Real) and not isinstance(x, bool) and math.isfinite(x)


def as_count(x: Any, name: str, minimum: int = 1) -> int:
    if not _is_real(x) or x != int(x) or x < minimum:
        raise InvalidModelError(f"{name} must be a whole number, at least {minimum}; got {x!r}")
    return int(x)


def as_positive(x: Any, name: str) -> float:
    if not _is_real(x) or x <= 0:
        raise InvalidModelError(f"{name} must be a positive, finite number; got {x!r}")
    return float(x)


def as_probability(x: Any, name: str) -> float:
    if not _is_real(x) or not 0 <= x <= 1:
        raise InvalidModelError(f"{name} must be a probability, from 0 to 1; got {x!r}")
    return float(x)


def as_distribution(x: Any, name: str) -> Array:
    """A probability vector, rescaled to sum to exactly 1."""
    vector = as_vector(x, name)
    require_nonnegative(vector, name)
    total = float(vector.sum())
    if abs(total - 1) > slack(x):
        raise InvalidModelError(f"{name} sums to {total:.12g}, not 1")
    return vector / total


def _refuse(array: Array, bad: NDArray[np.bool_], name: str, reason: str) -> None:
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    place = {1: "entry {} of ", 2: "row {}, column {} of "}.get(array.ndim, "").format(*index)
    raise InvalidModelError(f"{place}{name} is {array[index]:.12g}, which is {reason}")


def require_nonnegative(array: Array, name: str) -> None:
    if array.size and array.min() < 0:
        _refuse(array, array < 0, name, "negative")


def require_positive(array: Array, name: str) -> None:
    if array.min() <= 0:
        _refuse(array, array <= 0, name, "not positive")


def require_probabilities(array: Array, name: str) -> None:
    if ((array < 0) | (array > 1)).any():
        _refuse(array, (array < 0) | (array > 1), name, "not a probability")


def slack(*given: Any) -> float:
    """The relative error in a row sum that the precision of the input explains."""
    for x in given:
        kinds = getattr(x, "dtypes", [getattr(x, "dtype", None)])
        if any(kind == np.float32 for kind in np.atleast_1d(kinds)):
            return 1e-5
    return 1e-10


def require_row_sums(sums: Array, target: int, allowance: Array | float, name: str) -> None:
    bad = np.abs(sums - target) > allowance
    if bad.any():
        row = int(bad.argmax())
        raise InvalidModelError(f"row {row} of {name} sums to {sums[row]:.12g}, not {target}")


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _machine_memory() -> float:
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
